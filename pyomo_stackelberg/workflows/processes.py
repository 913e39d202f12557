"""Local worker processes, each of which can die without harm to the others.

A ProcessPoolExecutor loses all its work when one process dies, and runs the user's script again in
each process that it spawns. These workers are plain interpreters that read tasks from a pipe.
"""

from __future__ import annotations

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from .cases import Failure, Task, run_task

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_SECONDS_TO_STOP = 5
# The pipes are moved aside before any import, so that nothing a model prints or reads meets them.
_START = f"""
import os, sys
tasks, answers = os.dup(0), os.dup(1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
del sys.argv[1:]
try:
    from {__name__} import serve
    serve(tasks, answers)
except (KeyboardInterrupt, EOFError, BrokenPipeError):
    pass
"""


def serve(task_pipe: int, answer_pipe: int) -> None:
    """Answer tasks until the pipe is closed. This is what a worker process runs."""
    # Stopping as on Ctrl-C also ends a running IPOPT and removes its files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Each outcome is reported by the parent, where it does not break up the progress bar.
    logging.getLogger("pyomo_stackelberg").addHandler(logging.NullHandler())
    with open(task_pipe, "rb") as tasks, open(answer_pipe, "wb") as answers:
        while True:
            pickle.dump(run_task(pickle.load(tasks)), answers)
            answers.flush()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalWorkers:
    """Each of `count` threads feeds one process, and starts another if that one dies."""

    def __init__(self, count: int) -> None:
        self._threads = ThreadPoolExecutor(count)
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock, self._closed = threading.Lock(), False

    def submit(self, task: Task) -> Future[bytes]:
        return self._threads.submit(self._run, task)

    def _own_process(self) -> subprocess.Popen[bytes]:
        thread = threading.get_ident()
        with self._lock:
            if self._closed:
                raise RuntimeError("The sweep has ended.")
            if thread not in self._processes:
                self._processes[thread] = subprocess.Popen(
                    [sys.executable, "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | _ONE_THREAD,
                )
            return self._processes[thread]

    def _run(self, task: Task) -> bytes:
        process = self._own_process()
        assert process.stdin and process.stdout
        try:
            pickle.dump(task, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with self._lock:
                del self._processes[threading.get_ident()]
            _reap(process)
            return pickle.dumps(Failure(f"The worker died with exit code {process.returncode}."))

    def close(self) -> None:
        """End every process, also in the middle of a task."""
        with self._lock:
            self._closed, processes = True, list(self._processes.values())
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in processes:
            process.terminate()
        for process in processes:
            _wait_or_kill(process)
        self._threads.shutdown()
        for process in processes:
            _reap(process)


def _wait_or_kill(process: subprocess.Popen[bytes]) -> None:
    try:
        process.wait(_SECONDS_TO_STOP)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _reap(process: subprocess.Popen[bytes]) -> None:
    _wait_or_kill(process)
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()
