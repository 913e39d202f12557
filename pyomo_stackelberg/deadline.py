"""A time limit that every long loop looks at."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


class OutOfTime(Exception):
    """Raised when the time limit has passed. It never leaves the package."""


@dataclass(frozen=True)
class Deadline:
    at: float | None = None
    """The time on the clock of `time.monotonic`, or None for no limit."""
    _struck: list[bool] = field(default_factory=list, compare=False, repr=False)
    """It is not empty once work was cut short. All shares of a deadline hold the same list."""

    @classmethod
    def after(cls, seconds: float | None) -> Deadline:
        return cls(None if seconds is None else time.monotonic() + seconds)

    @property
    def passed(self) -> bool:
        """Whether time is up. A caller that is told so must stop, since `cut_short` records it."""
        if passed := self.at is not None and time.monotonic() > self.at:
            self._struck[:] = [True]
        return passed

    @property
    def cut_short(self) -> bool:
        """Whether any work has stopped for this deadline, or for a share of it."""
        return bool(self._struck)

    def check(self, needed: float = 0.0) -> None:
        """Raise `OutOfTime` unless the `needed` seconds are left."""
        if self.at is not None and Deadline(self.at - max(needed, 0), self._struck).passed:
            raise OutOfTime

    def share(self, fraction: float) -> Deadline:
        """Return an earlier deadline, which leaves the rest of the remaining time to others."""
        if self.at is None:
            return self
        now = time.monotonic()
        return Deadline(min(now + fraction * (self.at - now), self.at), self._struck)

    def extended(self, seconds: float) -> Deadline:
        """Return a later deadline. Work that stops for it does not count in `cut_short`."""
        return Deadline(None if self.at is None else self.at + seconds)


UNLIMITED = Deadline()

RUNNING: ContextVar[Deadline] = ContextVar("deadline", default=UNLIMITED)
"""The reader and the checker's arithmetic look at this, since no deadline is passed to them."""


@contextmanager
def running_until(deadline: Deadline) -> Iterator[None]:
    token = RUNNING.set(deadline)
    try:
        yield
    finally:
        RUNNING.reset(token)
