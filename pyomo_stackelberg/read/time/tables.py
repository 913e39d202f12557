"""Data that are given only at the time points, and what the user says they are between them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from numbers import Real
from typing import Any

from ...errors import ModelError
from ..model.families import Family
from ..model.faults import Fault
from ..model.inventory import Inventory
from ..tracing.hints import OpaqueTime
from ..tracing.stand_in import StandIn, value_of

_OPTION = 'Pass interpolation="linear", "previous" or "next" to the Game, or'


def table_fault(one: str, several: str, remedy: str) -> Fault:
    return Fault(one, several, f"{_OPTION} {remedy}")


def interpolant(
    inventory: Inventory, name: str, values: dict[float, Any], fault: Fault
) -> Callable[[Any], Any]:
    """Return the interpolant of `values`, as a function of time that can be traced.

    If the Game has no `interpolation`, calling the function notes `fault`.
    """

    def unknown(time: Any) -> Any:
        inventory.faults.add(fault, name)
        return next(iter(values.values()), 1.0)

    if inventory.interpolation is None or len(values) < 2:
        return unknown
    return _between(inventory, name, values)


def _between(inventory: Inventory, name: str, values: dict[float, Any]) -> Callable[[Any], Any]:
    how = inventory.interpolation
    pairs = sorted(values.items())
    # A point within a level stretch would only add a piece.
    kept = [
        pair
        for k, pair in enumerate(pairs)
        if k in (0, len(pairs) - 1) or not pairs[k - 1][1] == pair[1] == pairs[k + 1][1]
    ]
    times, levels = ([pair[k] for pair in kept] for k in (0, 1))

    def value(time: Any) -> Any:
        if not inventory.faults.muted:
            inventory.interpolated[name] = None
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
        slope = (levels[k + 1] - levels[k]) / (times[k + 1] - times[k])
        return levels[k] + slope * (time - times[k])

    return value


class _Table(dict[Any, Any]):
    """A copy of a user's dict of times, which also answers between them."""

    def __init__(self, values: dict[Any, Any], between: Callable[[Any], Any]) -> None:
        super().__init__(values)
        self._between = between

    def __getitem__(self, key: Any) -> Any:
        is_time = isinstance(key, (float, StandIn, OpaqueTime))
        return self._between(key) if is_time and key not in self else super().__getitem__(key)


def as_table(inventory: Inventory, name: str, item: Any, depth: int = 2) -> Any:
    """Return a dict from times to numbers, or a dict of such, as one that interpolates.

    Any other item is returned as it is.
    """
    if inventory.interpolation is None or type(item) is not dict or not depth:
        return item
    numbers = (*item, *item.values()) if item.keys() >= {*inventory.horizon} else ()
    if numbers and all(isinstance(each, Real) for each in numbers):
        return _Table(item, _between(inventory, name or "a dict", item))
    inner = {
        key: as_table(inventory, f"{name}[{key!r}]", each, depth - 1)
        for key, each in item.items()
        if type(each) is dict
    }
    return item | inner if any(each is not item[key] for key, each in inner.items()) else item


def attached_tables(inventory: Inventory) -> list[tuple[Any, str, Any]]:
    """Return the block, the name and the interpolating copy of each dict that a block holds."""
    blocks = {id(block): block for block in (each.parent_block() for each in inventory.anchors)}
    return [
        (block, name, table)
        for block in blocks.values()
        for name, item in vars(block).items()
        if not name.startswith("_") and (table := as_table(inventory, name, item)) is not item
    ]


def fails_between_points(rule: Callable[[float], Any], family: Family) -> bool:
    """Return whether a rule is a table in disguise, as `lambda m, t: data[t]` is.

    A rule that fails in another way is followed, and refused if it is read where it fails.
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
