"""The value of a Param that is indexed by time, between the model's own time points."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import pyomo.environ as pyo

from ..model.families import Family
from ..model.inventory import Inventory
from ..model.names import as_tuple, without_time
from ..tracing.branches import Branches, Tracer
from .tables import fails_between_points, interpolant, table_fault


def same_value(first: Any, second: Any) -> bool:
    if first == second:
        return True
    if not all(isinstance(item, (int, float)) for item in (first, second)):
        return False
    return abs(first - second) <= 4e-15 * min(abs(first), abs(second))


def is_uniform(values: Iterable[Any]) -> bool:
    first, *others = values
    return all(same_value(first, other) for other in others)


def hides_variation(rule: Callable[[float], Any], points: list[float]) -> bool:
    """Return whether a rule may vary, though it has one value at all the points.

    Then equal values at the points that differ from the rule's may be either a deliberate
    constant, or left over from before the rule's own data changed.
    """
    at_points = [rule(time) for time in points]
    if not is_uniform(at_points):
        return False
    trace = Branches(lambda time: {None: rule(time)}, Tracer((points[0], points[-1])))
    inside = [branch.numbers[None] for branch in trace.found] + list(map(rule, trace.instants()))
    return not trace.is_exact or not is_uniform(at_points + inside)


class TimedParameter:
    """A Param at any time: its rule if the stored values agree with it, and else those values."""

    def __init__(self, param: Any, inventory: Inventory, stored: dict[Any, Any]) -> None:
        self._param, self._inventory, self._stored = param, inventory, stored
        self._position, self._time = inventory.locate.time_index(param) or (0, inventory.time)
        self._carried: dict[tuple[Any, ...], Callable[[Any], Any] | None] = {}
        self._from_table = param._rule is not None and param._rule.contains_indices()
        self._has_initial_rule = param._rule is not None and not self._from_table
        self._has_rule = self._has_initial_rule or param.default() is not pyo.Param.NoValue

    def member(self, index: Any) -> Any:
        if index in self._stored:
            return self._stored[index]
        rest = without_time(index, self._position)
        if rest not in self._carried:
            name = self._inventory.locate.entry(self._param, index)[0]
            family = Family(name, self._param, self._position, self._time, rest)
            self._carried[rest] = self._decide(family)
        if (carried := self._carried[rest]) is None:
            return self._by_rule(index)
        return self._holding(index, carried(as_tuple(index)[self._position]))

    def _holding(self, index: Any, value: Any) -> Any:
        param = self._param
        return param._setitem_when_not_present(index, value) if param.mutable else value

    def _by_rule(self, index: Any) -> Any:
        param = self._param
        if self._has_initial_rule:
            return self._holding(index, param._rule(param.parent_block(), index))
        return type(param)._getitem_when_not_present(param, index)

    def _decide(self, family: Family) -> Callable[[Any], Any] | None:
        """Return the function of time that the stored values stand for, or None for the rule."""
        points = family.points

        def by_rule(time: float) -> Any:
            value = pyo.value(self._by_rule(family.index(time)))
            self._param._data.pop(family.index(time), None)
            return value

        members = {time: self._stored.get(family.index(time)) for time in points}
        values = {t: pyo.value(m, exception=False) for t, m in members.items() if m is not None}
        stored = {time: value for time, value in values.items() if value is not None}
        edits = [t for t in stored if not (self._has_rule and same_value(stored[t], by_rule(t)))]
        if self._has_rule and not edits and not fails_between_points(by_rule, family):
            return None
        if len(stored) == len(points) and is_uniform(stored.values()):
            edited = len(edits) > 1 and self._param.mutable and not self._from_table
            if not self._has_rule or (edited and not hides_variation(by_rule, points)):
                return lambda time: stored[points[0]]
        if self._has_rule:
            stored = {time: stored[time] if time in stored else by_rule(time) for time in points}
        points_of = f"values at the points of {self._time.name} that do not say what"
        fault = table_fault(
            f"The Param {{}} has {points_of} it is between them.",
            f"The Params {{}} have {points_of} they are between them.",
            "give each a function of time, such as default=lambda m, t: np.interp(t, ts, xs).",
        )
        return interpolant(self._inventory, family.name, stored, fault)
