"""A time limit that every long loop looks at."""

from __future__ import annotations

import time
from dataclasses import dataclass


class OutOfTime(Exception):
    """The time limit has passed. It never leaves the package."""


@dataclass(frozen=True)
class Deadline:
    at: float | None = None
    """On the clock of `time.monotonic`."""

    @classmethod
    def after(cls, seconds: float | None) -> Deadline:
        return cls(None if seconds is None else time.monotonic() + seconds)

    @property
    def passed(self) -> bool:
        return self.at is not None and time.monotonic() > self.at

    def check(self) -> None:
        if self.passed:
            raise OutOfTime

    def share(self, fraction: float) -> Deadline:
        """An earlier deadline, that leaves the rest of the remaining time to others."""
        return self if self.at is None else Deadline.after(fraction * (self.at - time.monotonic()))


UNLIMITED = Deadline()
