"""Refuses rules that remember earlier calls, and so are no function of time.

Two runs that differ at one time show such a memory. Runs that agree prove nothing, and are never
used to decide what a rule means.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise

from ...errors import ModelError
from ..forms.canonical import EQUAL, Parts
from ..forms.form import equivalent, resembles
from .evaluation import Evaluator
from .paths import Paths
from .source import Source, by_block

_NOISE = 1e-6
"""The relative difference that a sampled rule may show, as a warm-started solver in it does."""


def refuse_memory(
    evaluator: Evaluator, paths: Paths, odd_points: Mapping[Source, Collection[float]]
) -> None:
    """Raise if the rules differ when run backwards in time, and then forwards as Pyomo runs them.

    `odd_points` has the times at which a source's row is not that of its path.
    """
    sources = [each for each in paths.of if each in paths.traces or odd_points.get(each)]
    marks = {*evaluator.inventory.horizon}.union(
        *odd_points.values(), *map(paths.switches_of, paths.traces)
    )
    inner = {0.618 * low + 0.382 * high for low, high in pairwise(sorted(marks))} - marks
    times = sorted(marks | inner)
    backwards = dict(_runs(evaluator, sources, reversed(times)))
    for group in by_block(sources):
        for (source, time), parts in _runs(evaluator, group, times):
            sampled = paths.is_sampled(source)
            if time in inner and _differ(parts, backwards.get((source, time), parts), sampled):
                raise ModelError(
                    f"{source.subject} depends on the order in which rules are called: at "
                    f"t = {time:.6g} it is not the same after an earlier time as after a later "
                    "one. Compute its numbers from time alone, and keep nothing between calls."
                )


def _runs(
    evaluator: Evaluator, sources: list[Source], times: Iterable[float]
) -> Iterator[tuple[tuple[Source, float], Parts]]:
    for time in times if sources else ():
        evaluator.on_path(time)
        for source in sources:
            # A rule may be undefined at an instant, and any other failure has shown by now.
            with suppress(Exception):
                parts = source.along(time)
                yield (source, time), parts


def _differ(first: Parts, second: Parts, sampled: bool) -> bool:
    return first.keys() != second.keys() or not all(
        resembles(form, second[part], _NOISE) if sampled else equivalent(form, second[part])
        for part, form in first.items()
    )


def changed_first_rows(paths: Paths, start: float) -> Iterator[str]:
    """Yield an assumption for each first row that has its rule's variables but differs from it.

    That may be an edit, or come from data that changed since, as a switch that stays set does.
    """
    for source, own in paths.of.items():
        edited = (start, EQUAL) in source.edited and paths.limits(own.get(EQUAL), start)
        if edited and source.at_points[start][EQUAL].names() == own[EQUAL].form.names():
            yield (
                f"{source.name} at t = {start:g} is not what its rule gives now. That row is "
                "taken to hold for this instant alone, and the rule as it is now after it."
            )
