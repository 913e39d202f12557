"""One case of a sweep, as a worker runs it."""

from __future__ import annotations

import pickle
import threading
import traceback
from collections.abc import Mapping
from dataclasses import dataclass

from ..certify import Status
from ..solving import solve

_ONE_AT_A_TIME = threading.Lock()
"""Pyomo and CasADi keep global state, so the threads of one process take turns."""


@dataclass(frozen=True)
class Failure:
    """Stands in for the Result of a case that raised an error, or whose worker died.

    It is false, its `status` is `SOLVER_FAILED`, its `gap` is inf, and its `response` is None.

    Attributes:
        message: The kind of the error, and its text.
        traceback: Where it was raised. It is empty if the worker died.
        value: It is inf, or -inf in a sweep whose other games maximise.
    """

    message: str
    traceback: str = ""
    value: float = float("inf")

    certified = False
    status = Status.SOLVER_FAILED
    gap = float("inf")
    response = None

    def __bool__(self) -> bool:
        return False

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        return cls(f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error)))


@dataclass(frozen=True)
class Task:
    """One case, pickled already, so that any executor can carry a lambda or a local function."""

    build_and_options: bytes
    case: bytes


def run_task(task: Task, attempt: str = "") -> bytes:
    """Solve one case, and return the pickled Result or Failure.

    Dask reuses the outcome of an equal call, so `attempt` makes a second run differ from the first.
    """
    with _ONE_AT_A_TIME:
        try:
            build, options = pickle.loads(task.build_and_options)
            case = pickle.loads(task.case)
            game = build(**case) if isinstance(case, Mapping) else build(case)
            return pickle.dumps(solve(game, **options))
        except (Exception, SystemExit) as error:
            return pickle.dumps(Failure.of(error))
