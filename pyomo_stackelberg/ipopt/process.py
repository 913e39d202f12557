"""Running a solver as a child process that never outlives the call."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from .outcome import SolverError

VERSION_TIMEOUT = 10.0

_versions: dict[tuple[Path, int, int], str] = {}


@dataclass(frozen=True)
class Finished:
    """A child's exit status, None if it was stopped at the deadline, and all that it printed."""

    status: int | None
    log: str

    def describe(self) -> str:
        """Return how the child ended, with some of its output, for an error message."""
        if self.status is None:
            ending = "did not answer in time"
        elif self.status < 0:
            ending = f"was killed by signal {-self.status}"
        else:
            ending = f"exited with status {self.status}"
        lines = [line[:200] for line in self.log.splitlines() if line.strip()]
        # A refused option is named at the top of the log, a crash at the bottom.
        shown = lines if len(lines) <= 12 else [*lines[:6], "...", *lines[-6:]]
        return "\n    ".join([f"{ending}. It printed:", *shown]) if lines else f"{ending}."


def run(
    command: Sequence[str | Path],
    environment: Mapping[str, str],
    *,
    deadline: float | None,
    folder: Path | None = None,
    tee: bool = False,
) -> Finished:
    """Run `command` until it ends or the deadline on `time.monotonic()` passes."""
    try:
        child = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=True,  # a group of its own, so that a wrapper's children die too
        )
    except OSError as error:
        raise SolverError(
            f"{command[0]} cannot be run ({error.strerror}). "
            "It must be an executable file built for this machine."
        ) from error
    lines: list[str] = []
    reader = threading.Thread(target=_collect, args=(child.stdout, lines, tee), daemon=True)
    status = None
    try:
        reader.start()
        with contextlib.suppress(subprocess.TimeoutExpired):
            status = child.wait(None if deadline is None else deadline - time.monotonic())
    finally:
        _kill(child)
    reader.join(timeout=5)
    return Finished(status, "".join(lines))


def read_version(executable: Path, environment: Mapping[str, str]) -> str:
    """Return the first line that `executable -v` prints. It is cached until the file changes."""
    try:
        file = executable.stat()
    except OSError as error:
        raise SolverError(f"{executable} cannot be run ({error.strerror}).") from error
    key = (executable, file.st_mtime_ns, file.st_ctime_ns)
    if key not in _versions:
        finished = run([executable, "-v"], environment, deadline=time.monotonic() + VERSION_TIMEOUT)
        if finished.status != 0:
            raise SolverError(f"`{executable} -v` {finished.describe()}")
        if not finished.log.strip():
            raise SolverError(f"`{executable} -v` printed no version, so it is not IPOPT.")
        _versions[key] = finished.log.strip().splitlines()[0]
    return _versions[key]


def _collect(stream: IO[str], lines: list[str], tee: bool) -> None:
    with stream:
        for line in stream:
            lines.append(line)
            if tee:
                sys.stdout.write(line)
                sys.stdout.flush()


def _kill(child: subprocess.Popen[str]) -> None:
    if sys.platform == "win32":
        child.kill()
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
    child.wait()
