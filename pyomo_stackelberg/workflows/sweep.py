"""`sweep`: solve many games side by side."""

from __future__ import annotations

import logging
import math
import pickle
import uuid
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..options import OptionArguments, Options
from ..read import Game
from ..results import Result
from .cases import Failure, Task, run_task
from .processes import LocalWorkers, usable_cores
from .table import Sweep

if TYPE_CHECKING:
    from typing_extensions import Unpack

logger = logging.getLogger(__name__)

Answers = Generator[tuple[int, bytes | BaseException], None, None]
"""The position of each case as it ends, with its pickled outcome or the executor's error."""


def sweep(
    build: Callable[..., Game],
    cases: Iterable[Any],
    executor: Any = None,
    *,
    progress: bool = True,
    workers: int | None = None,
    **options: Unpack[OptionArguments],
) -> Sweep:
    """Solve the game of each case. A case that fails, or kills its worker, loses no other.

    Args:
        build: Returns a Game. It may be a lambda, or be defined in a script or a notebook.
        cases: Each is a mapping of keyword arguments for `build`, or else its one argument.
        executor: A `concurrent.futures.Executor` or a Dask client, which is left running.
            The default is local processes.
        progress: Whether to show a progress bar.
        workers: The number of local processes. The default is one for each core.
        **options: Those of `solve`, for every case.

    Returns:
        A sequence with an entry for each case, in order: its Result, or a Failure if it raised an
        error or its worker died.

    Raises:
        TypeError: `build`, `cases` or `executor` is of the wrong kind, an option is unknown, or
            `build` refers to something that cannot be pickled, such as a pyomo.dae model.
        ValueError: `workers` or an option has a bad value.

    Examples:
        >>> from pyomo_stackelberg.models import pendulum
        >>> cases = [{"disturbance": 0.01}, {"disturbance": 0.02}]
        >>> study = ps.sweep(pendulum.build, cases, workers=1, progress=False, starts=1)
        >>> study[0].value < study[1].value
        True
    """
    import cloudpickle
    from tqdm.auto import tqdm

    _check(build, cases, workers)
    Options.of(options)
    executor, cases = _as_executor(executor), list(cases)
    try:
        shared = cloudpickle.dumps((build, options))
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"build and the options cannot be sent to the workers: {error}. If they refer to a "
            "Pyomo model, make it inside build, and give its components by name."
        ) from error
    tasks: dict[int, Task] = {}
    outcomes: dict[int, Result | Failure] = {}
    for index, case in enumerate(cases):
        try:
            tasks[index] = Task(shared, cloudpickle.dumps(case))
        except Exception as error:
            outcomes[index] = Failure.of(error)
    count = workers or usable_cores()
    answers = _locally(tasks, count) if executor is None else _elsewhere(tasks, executor, count)
    bar = tqdm(total=len(cases), initial=len(outcomes), unit="game", disable=not progress)
    with bar, closing(answers):
        for index, answer in answers:
            outcomes[index] = (
                pickle.loads(answer) if isinstance(answer, bytes) else Failure.of(answer)
            )
            bar.update()
    ordered = _with_worst_values([outcomes[index] for index in range(len(cases))])
    for index, outcome in enumerate(ordered):
        if not outcome.certified:
            logger.warning("Case %d is not certified. %s", index, outcome.message)
    return Sweep(cases, ordered)


def _check(build: Any, cases: Any, workers: Any) -> None:
    if not callable(build):
        raise TypeError(f"build must be a function that returns a Game, not {build!r}.")
    if isinstance(cases, str | Mapping):
        raise TypeError("cases must list the cases, as in [{'mass': 1}, {'mass': 2}] or [1, 2].")
    if workers is not None and not (isinstance(workers, int) and workers > 0):
        raise ValueError(f"workers must be a positive whole number, not {workers!r}.")


def _as_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client's own futures are of another kind
        return executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor or a Dask client, not {executor!r}.")
    return executor


def _gathered(tasks: Mapping[int, Task], submit: Callable[[Task], Future[bytes]]) -> Answers:
    futures: dict[Future[bytes], int] = {}
    try:
        for index, task in tasks.items():
            try:
                futures[submit(task)] = index
            except BrokenExecutor as error:
                yield index, error
        for future in as_completed(futures):
            try:
                answer: bytes | BaseException = future.result()
            except Exception as error:
                answer = error
            yield futures.pop(future), answer
    finally:
        for future in futures:
            future.cancel()


def _locally(tasks: Mapping[int, Task], count: int) -> Answers:
    with closing(LocalWorkers(count)) as workers:
        yield from _gathered(tasks, workers.submit)


def _elsewhere(tasks: Mapping[int, Task], executor: Executor, local_count: int) -> Answers:
    """Run the tasks on the user's executor, and again those that were lost with a dying worker."""

    def submit(task: Task) -> Future[bytes]:
        return executor.submit(run_task, task, uuid.uuid4().hex)

    lost: dict[int, BaseException] = {}
    with closing(_gathered(tasks, submit)) as answers:
        for index, answer in answers:
            if isinstance(answer, bytes):
                yield index, answer
            else:
                lost[index] = answer
    if any(isinstance(error, BrokenExecutor) for error in lost.values()):
        logger.warning("The executor broke. Its last %d cases run in local processes.", len(lost))
        yield from _locally({index: tasks[index] for index in sorted(lost)}, local_count)
    elif len(lost) > 1:
        for index in sorted(lost):
            yield from _gathered({index: tasks[index]}, submit)
    else:
        yield from lost.items()


def _with_worst_values(outcomes: list[Result | Failure]) -> list[Result | Failure]:
    """Give failed cases the value -inf if the games maximise, so that they do not look best."""
    if {each._record.problem.sense for each in outcomes if isinstance(each, Result)} != {-1}:
        return outcomes
    return [
        replace(each, value=-math.inf) if isinstance(each, Failure) else each for each in outcomes
    ]
