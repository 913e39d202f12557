"""Which ContinuousSets are time. Any other is a coordinate that the user has discretised."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from ...errors import ModelError
from .faults import listed

_TIME_NAMES = ("t", "time")


def is_discretised(coordinate: Any) -> bool:
    return "scheme" in coordinate.get_discretization_info()


def find_time_sets(model: Any) -> list[Any]:
    """Return the ContinuousSets that are time.

    These are the sets that are called t or time or are not discretised, and any other over the same
    horizon that shares no component with them.
    """
    sets = list(model.model().component_objects(ContinuousSet, descend_into=True))
    if not sets:
        raise ModelError(
            f"The model {model.name} has no ContinuousSet. Declare time as a "
            "pyomo.dae.ContinuousSet, and the dynamics with DerivativeVar."
        )
    if len(sets) > 1:
        sets = _among(sets, set(_index_groups(model.model(), frozenset())))
    if not -math.inf < sets[0].first() < sets[0].last() < math.inf:
        raise ModelError(f"The ContinuousSet {sets[0].name} is infinite. Give it finite bounds.")
    return sets


def all_points(sets: list[Any]) -> list[float]:
    """Return the points of all time sets, in order.

    One that some set lacks is made a float, since only a float passes for a time between that
    set's own points.
    """
    counts = Counter(time for each in sets for time in each)
    return sorted(time if count == len(sets) else float(time) for time, count in counts.items())


def doubtful_times(sets: list[Any]) -> Iterator[str]:
    """Yield an assumption for each set that is read as time only because it spans the horizon."""
    for each in sets if len(sets) > 1 else ():
        if is_discretised(each) and not _is_named(each):
            yield (
                f"{each.name} is taken to be time, since it spans the horizon and shares no "
                "component with another time set. Its discretisation is ignored."
            )


def _is_named(coordinate: Any) -> bool:
    return coordinate.local_name.strip("_").lower() in _TIME_NAMES


def _index_groups(block: Any, above: frozenset[int]) -> Iterator[frozenset[int]]:
    """Yield, for each component, the ids of the ContinuousSets that index it or its blocks."""
    for component in block.component_objects(descend_into=False):
        if component.is_reference():
            continue
        subsets = component.index_set().subsets(True) if component.is_indexed() else ()
        own = above | {id(each) for each in subsets if isinstance(each, ContinuousSet)}
        yield own
        for inner in component.values() if component.ctype is pyo.Block else ():
            yield from _index_groups(inner, own)


def _among(sets: list[Any], groups: set[frozenset[int]]) -> list[Any]:
    """Return those of several sets that are time. `groups` comes from `_index_groups`."""
    sets = [each for each in sets if any(id(each) in group for group in groups)] or sets[:1]

    def crossed(chosen: list[Any]) -> list[Any]:
        """Return those of the chosen sets that index a component together with another."""
        pairs = [p for p in combinations(chosen, 2) if any({*map(id, p)} <= g for g in groups)]
        return [each for each in chosen if any(each is one for pair in pairs for one in pair)]

    named = {id(each) for each in sets if _is_named(each)}
    times = [each for each in sets if id(each) in named or not is_discretised(each)] or sets
    if rivals := crossed(times):
        raise _ambiguous(rivals, named)
    if len({_span(each) for each in times}) > 1:
        spans = ", ".join("{} from {:g} to {:g}".format(each.name, *_span(each)) for each in times)
        raise ModelError(
            f"The model has several ContinuousSets with different ends: {spans}. Give all that "
            "are time one horizon, scaling time if need be, and discretise the others."
        )
    alike = [each for each in sets if _span(each) == _span(times[0])]
    others = {id(each) for each in crossed(alike)} - {id(each) for each in times}
    return [each for each in alike if id(each) not in others]


def _span(coordinate: Any) -> tuple[float, float]:
    return coordinate.first(), coordinate.last()


def _ambiguous(rivals: list[Any], named: set[int]) -> ModelError:
    subject = f"The model has several ContinuousSets ({listed(each.name for each in rivals)})"
    space = [each for each in rivals if id(each) not in named and not is_discretised(each)]
    if not space:
        return ModelError(
            f"{subject}, and any of them could be time. Call time alone t or time, or make the "
            "Game before time is discretised."
        )
    return ModelError(
        f"{subject}, and only time may stay continuous. Discretise each of the others, as in "
        f'TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.{space[-1].name}, '
        "nfe=10)."
    )
