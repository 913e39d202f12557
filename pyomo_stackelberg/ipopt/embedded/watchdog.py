"""Stopping the IPOPT inside CasADi between iterations, at a deadline or on Ctrl-C."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any

import casadi as ca


class Watchdog(ca.Callback):
    """An `iteration_callback` for `nlpsol` that asks IPOPT to stop."""

    def __init__(self) -> None:
        super().__init__()
        self._deadline: float | None = None
        self._interruption: BaseException | None = None
        self.stopped_it = False
        self.construct("watchdog", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)  # the iterate is not needed, and copying it takes time

    def eval(self, arguments: Any) -> list[int]:
        late = self._deadline is not None and time.monotonic() >= self._deadline
        self.stopped_it = late or self._interruption is not None
        return [int(self.stopped_it)]

    @contextlib.contextmanager
    def watching(self, deadline: float | None) -> Iterator[None]:
        """Stop at `deadline`, and raise a KeyboardInterrupt once CasADi has returned.

        Raised inside CasADi it would be swallowed, and come back as a failed solve.
        """
        self._deadline, self._interruption, self.stopped_it = deadline, None, False
        handler = signal.getsignal(signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            yield
            return

        def postpone(number: int, frame: FrameType | None) -> None:
            try:
                handler(number, frame)
            except BaseException as interruption:
                self._interruption = interruption

        signal.signal(signal.SIGINT, postpone)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)
            if self._interruption is not None:
                raise self._interruption
