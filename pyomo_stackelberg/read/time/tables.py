"""Data that are given only at the time points, and what the user says they are between them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import Any

from ...errors import ModelError
from ..model.families import Family
from ..model.faults import Fault
from ..model.inventory import Inventory
from ..tracing.stand_in import value_of

_OPTION = 'Pass interpolation="linear", "previous" or "next" to the Game, or'


def table_fault(one: str, several: str, remedy: str) -> Fault:
    return Fault(one, several, f"{_OPTION} {remedy}")


def interpolant(
    inventory: Inventory, name: str, values: dict[float, Any], fault: Fault
) -> Callable[[Any], Any]:
    """A function of time that can be traced. Without the option, the fault is noted instead."""
    how = inventory.interpolation
    if how is None or len(values) < 2:
        inventory.faults.add(fault, name)
        return lambda time: next(iter(values.values()), 1.0)
    inventory.interpolated.append(name)
    pairs = sorted(values.items())
    # A point within a level stretch would only add a piece.
    kept = [
        pair
        for k, pair in enumerate(pairs)
        if k in (0, len(pairs) - 1) or not pairs[k - 1][1] == pair[1] == pairs[k + 1][1]
    ]
    times, levels = ([pair[k] for pair in kept] for k in (0, 1))

    def value(time: Any) -> Any:
        if time < times[0] or time > times[-1]:
            raise ModelError(
                f"{name} has values only from t = {times[0]:g} to {times[-1]:g}, and is used at "
                f"t = {value_of(time):g}. Give it values at both ends of that span."
            )
        if how == "next":
            return levels[bisect_left(times, time)]
        k = bisect_right(times, time) - 1
        if how == "previous" or k == len(times) - 1 or levels[k] == levels[k + 1]:
            return levels[k]
        return levels[k] + (levels[k + 1] - levels[k]) / (times[k + 1] - times[k]) * (
            time - times[k]
        )

    return value


def fails_between_points(rule: Callable[[float], Any], family: Family) -> bool:
    """Whether a rule is a table in disguise, as `lambda m, t: data[t]` is.

    One that fails in another way is followed, and refused if it is read there.
    """
    first, second = family.points[:2]
    between = _error_of(rule, first + 0.382 * (second - first))
    return isinstance(between, LookupError) and not any(_error_of(rule, t) for t in family.points)


def _error_of(rule: Callable[[float], Any], time: float) -> Exception | None:
    try:
        rule(time)
    except Exception as error:
        return error
    return None
