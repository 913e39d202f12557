"""A time limit that every long loop looks at."""

from __future__ import annotations

import time
from dataclasses import dataclass, field


class OutOfTime(Exception):
    """The time limit has passed. It never leaves the package."""


@dataclass(frozen=True)
class Deadline:
    at: float | None = None
    """On the clock of `time.monotonic`."""
    _struck: list[bool] = field(default_factory=list, compare=False, repr=False)
    """It is shared with all earlier deadlines that were taken from this one."""

    @classmethod
    def after(cls, seconds: float | None) -> Deadline:
        return cls(None if seconds is None else time.monotonic() + seconds)

    @property
    def passed(self) -> bool:
        """Whoever asks must cut their work short if so."""
        if passed := self.at is not None and time.monotonic() > self.at:
            self._struck[:] = [True]
        return passed

    @property
    def cut_short(self) -> bool:
        """Whether any work has stopped for this deadline, or for a share of it."""
        return bool(self._struck)

    def check(self, needed: float = 0.0) -> None:
        """Raises `OutOfTime` unless the `needed` seconds are left."""
        if self.at is not None and Deadline(self.at - max(needed, 0), self._struck).passed:
            raise OutOfTime

    def share(self, fraction: float) -> Deadline:
        """An earlier deadline, that leaves the rest of the remaining time to others."""
        if self.at is None:
            return self
        now = time.monotonic()
        return Deadline(min(now + fraction * (self.at - now), self.at), self._struck)


UNLIMITED = Deadline()
