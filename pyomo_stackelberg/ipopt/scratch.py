"""A temporary folder that is removed even if the process is told to terminate."""

from __future__ import annotations

import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Terminated(BaseException):
    """Unwinds the stack, so that a child is killed and its folder removed."""


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a temporary folder. SIGTERM and SIGHUP end the process only once it is removed.

    Python lets only the main thread catch signals. A program's own handlers are left alone.
    """
    received: list[int] = []
    in_use = False

    def postpone(number: int, frame: FrameType | None) -> None:
        nonlocal in_use
        received.append(number)
        if in_use:
            in_use = False
            raise _Terminated

    in_main = threading.current_thread() is threading.main_thread()
    caught = [each for each in _ENDINGS if in_main and signal.getsignal(each) is signal.SIG_DFL]
    for number in caught:
        signal.signal(number, postpone)
    try:
        with tempfile.TemporaryDirectory(prefix="pyomo_stackelberg_") as name:
            try:
                in_use = True
                if received:
                    raise _Terminated
                yield Path(name)
            finally:
                in_use = False
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
