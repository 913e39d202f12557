"""Builds a model's members afresh at any time, from the user's own rules.

A clone would break rules that name the outer model, and discretising would round the times and
hide failed rules. So the rules run on the user's model itself, while everything that is indexed
by time has its members set aside. Everything is put back afterwards.
"""

from __future__ import annotations

import logging
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from ...errors import ModelError
from ..model.component_types import ASSIGNABLE
from ..model.families import Family
from ..model.inventory import Inventory
from ..model.names import as_tuple
from ..tracing.callers import AllTimes
from ..tracing.hints import OpaqueTime
from ..tracing.stand_in import StandIn, value_of
from .kept_values import Snapshot, assignment_error
from .on_demand import build_block, layouts_of
from .parameters import TimedParameter
from .rebinding import Counterparts, initializer_of, is_component, rebound, rule_of
from .side_effects import SideEffects
from .tables import as_table, attached_tables

MODEL_LOCK = threading.RLock()
"""Whatever looks at a user's model holds this, since another thread may be probing the model."""


@contextmanager
def _replaced(target: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute for the length of the block. A method is shadowed on this one instance."""
    is_method = callable(getattr(type(target), name, None))
    original = getattr(target, name)
    setattr(target, name, value)
    try:
        yield
    finally:
        if is_method:
            delattr(target, name)
        else:
            setattr(target, name, original)


def _is_between(time: Any, first: float, last: float) -> bool:
    """Return whether a time is in the horizon. That is a traced branch unless it is `t` itself."""
    plain = isinstance(time, StandIn) and time.node.operation == "time"
    return bool(first <= (value_of(time) if plain else time) <= last)


def _neighbour(points: list[float], time: Any, step: int = 1) -> float:
    """Return the point after or before any time. It replaces a set's `next`, which `prev` calls."""
    place = bisect_right(points, time) if step > 0 else bisect_left(points, time) - 1
    if abs(step) != 1 or not 0 <= place < len(points):
        raise IndexError(step)
    return points[place]


class _EveryTime(AllTimes):
    """A ContinuousSet's points, but with every time of the horizon counting as a member."""

    def __init__(self, points: dict[Any, Any]) -> None:
        super().__init__(points)
        self._first, self._last = min(points), max(points)

    def __contains__(self, time: Any) -> bool:
        if isinstance(time, (float, StandIn)):
            return _is_between(time, self._first, self._last)
        return isinstance(time, OpaqueTime) or super().__contains__(time)


class _Scratch(AllTimes):
    """The members built during one probe. It answers `in` and `len` as the real ones would."""

    def __init__(self, component: Any, position: int, horizon: tuple[float, float]) -> None:
        super().__init__()
        self.real = component._data
        self.is_asked = False
        """Whether any rule has asked for a member."""
        self.position = position
        self._horizon = horizon
        self._sparse = component.ctype is pyo.Param and (
            component._rule is None or component._rule.contains_indices()
        )

    def at_time(self, index: Any, time: Any) -> Any:
        parts = list(as_tuple(index))
        parts[self.position] = time
        return tuple(parts) if len(parts) > 1 else time

    def has_time(self, time: float) -> bool:
        return any(as_tuple(index)[self.position] == time for index in self)

    def __contains__(self, index: Any) -> bool:
        if super().__contains__(index) or index in self.real:
            return True
        if self._sparse or len(as_tuple(index)) <= self.position:
            return False
        time = as_tuple(index)[self.position]
        within = isinstance(time, OpaqueTime) or (
            isinstance(time, (float, StandIn)) and _is_between(time, *self._horizon)
        )
        return within and self.at_time(index, self._horizon[0]) in self.real

    def __len__(self) -> int:
        return len(self.real)

    def indices(self, now: Any) -> Iterator[Any]:
        """Return the real indices and those at time `now`, so that a slice like `x[:, t]` works."""
        extra = [] if now is None else [self.at_time(index, now) for index in self.real]
        return iter(dict.fromkeys([*self.real, *extra]))


class Probe:
    """Builds members at any time. Use `with probe.open():`, then `move_to` and `member`."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory
        self._scratch: dict[int, _Scratch] = {}
        self._used: list[_Scratch] = []
        self.now: Any = None
        self._building: list[str] = []
        self.side_effects = SideEffects(inventory)
        self._timeless, self._current = Snapshot(inventory.timeless), Snapshot()
        self._assignments: list[tuple[str, str]] = []
        """Each rule that assigned to a component, if it is known, with that component."""
        self._points = set(inventory.points)
        self._counterparts = Counterparts(inventory.model.model())
        self._tables: dict[int, Any] = {}

    @contextmanager
    def open(self, neighbours: bool = False) -> Iterator[None]:
        """Set the model's members aside for the length of the block, and then restore them.

        With `neighbours`, a time between the points has a previous and a next one.
        """
        inventory = self._inventory
        with MODEL_LOCK, ExitStack() as stack:

            def replace(target: Any, name: str, value: Any) -> None:
                stack.enter_context(_replaced(target, name, value))

            # Pyomo logs each failed rule, but a failure here is expected or becomes a ModelError.
            for name in ("pyomo.core", "pyomo.common.numeric_types"):
                replace(logging.getLogger(name), "disabled", True)
            for each in inventory.time_sets:
                if neighbours:
                    replace(each, "next", partial(_neighbour, list(each)))
                replace(each, "_values", _EveryTime(each._values))
            for component in inventory.lists:
                replace(component, "add", partial(_refuse_side_effect, component.name))
            for component in inventory.anchors:
                if (rule := self.rebound(component, rule_of(component))) is not rule_of(component):
                    replace(initializer_of(component), "_fcn", rule)
            for block, name, table in attached_tables(inventory):
                replace(block, name, table)
            for component in inventory.anchors:
                self._set_aside(component, replace)
            try:
                yield
            finally:
                self._undo_assignments("")
                # An assignment is reported first, since any other error may be its consequence.
                if self._assignments:
                    raise assignment_error(*max(self._assignments, key=lambda pair: bool(pair[0])))

    def _set_aside(self, component: Any, replace: Callable[[Any, str, Any], None]) -> None:
        """Make the component build each member that it is asked for, in `_Scratch`."""
        position = self._inventory.locate.position(component) or 0
        scratch = _Scratch(component, position, self._inventory.horizon)
        self._scratch[id(component)] = scratch
        build = partial(self._build, component.name, scratch, self._builder(component, scratch))
        replace(component, "_getitem_when_not_present", build)
        replace(component, "keys", lambda *_, **__: scratch.indices(self.now))
        replace(component, "_data", scratch)
        if component.ctype in (pyo.Param, pyo.Expression, pyo.Constraint):
            replace(component, "_setitem_when_not_present", partial(self._assign, component))

    def rebound(self, component: Any, rule: Any) -> Any:
        """Return a rule that uses this model's own components, and dicts that interpolate."""

        def convert(name: str, item: Any) -> Any:
            if is_component(item):
                return self._counterparts.of(item, name, component)
            if type(item) is not dict:
                return item
            if id(item) not in self._tables:
                self._tables[id(item)] = as_table(self._inventory, name, item)
            return self._tables[id(item)]

        return rebound(rule, convert)

    def _undo_assignments(self, rule: str) -> None:
        """Undo and record what a rule assigned.

        The error waits until the probe closes, since a caller may pass over a rule that fails.
        """
        changed = (*self._current.restore(), *self._timeless.restore())
        self._assignments += [(rule, component.name) for component in changed]

    def _assign(self, component: Any, index: Any, *value: Any) -> Any:
        """Replace `component[index] = value`, which the component's own builder uses too."""
        if self.building() == component.name:
            return type(component)._setitem_when_not_present(component, index, *value)
        if component.ctype is pyo.Constraint:
            self._assignments.append((self.building(), component.name))
            raise assignment_error(self.building(), component.name)
        member = component[index]
        member.set_value(*value)
        return member

    def building(self) -> str:
        """Return the name of the innermost component that is being built, or "" if none is."""
        return self._building[-1] if self._building else ""

    def move_to(self, time: Any) -> None:
        # What was built at one point is kept for the next visit, since Blocks are slow to build.
        keeps = self._is_point(self.now) and self._is_point(time)
        if keeps:
            self._assignments += [("", component.name) for component in self._current.restore()]
        else:
            self._undo_assignments("")
        self.now, self._current = time, Snapshot()
        self.side_effects.forget()
        while self._used and not keeps:
            self._used.pop().clear()

    def _is_point(self, time: Any) -> bool:
        return not isinstance(time, (OpaqueTime, StandIn)) and time in self._points

    def member(self, family: Family, time: Any) -> Any:
        """Return the member that the rules build at this time, or None if they build none."""
        anchor, index = family.anchor, family.index(time)
        if anchor.ctype is pyo.Constraint:
            if anchor.rule is None or anchor.rule.contains_indices():
                return None
            self._used.append(self._scratch[id(anchor)])
            relation = anchor.rule(anchor.parent_block(), index)
            self.note_side_effects(family.name)
            return type(anchor)._setitem_when_not_present(anchor, index, relation)
        data = anchor[index]
        for name, place in family.route:
            component = data.component(name)
            if component is None or place not in component:
                return None
            data = component[place]
        return data

    def members_in_use(self, anchor: Any) -> dict[Any, Any]:
        """Return the model's own members of a component, or none if no rule has asked for one."""
        scratch = self._scratch[id(anchor)]
        return dict(scratch.real) if scratch.is_asked else {}

    def visits_new_points(self, rule: Callable[[], Any], time_set: Any) -> bool:
        """Return whether a rule would use anything at a new time point, if the set had one more."""
        *earlier, last = time_set
        extra = 0.618 * earlier[-1] + 0.382 * last
        self.move_to(extra)
        longer = partial(iter, [*earlier, extra, last])
        muted = _replaced(self._inventory.faults, "muted", True)
        # What counts is whether it got as far as the new point, not how it ended.
        with _replaced(time_set, "_iter_impl", longer), muted, suppress(Exception):
            rule()
        # A rule that is not indexed by time ran once, and what it assigned is in the model.
        self._current.restore()
        self._timeless.restore()
        return any(scratch.has_time(extra) for scratch in self._used)

    def _build(
        self, name: str, scratch: _Scratch, builder: Callable[[Any], Any], index: Any
    ) -> Any:
        self._used.append(scratch)
        self._building.append(name)
        scratch.is_asked = True
        try:
            member = builder(index)
        except BaseException:
            scratch.pop(index, None)
            raise
        finally:
            self._building.pop()
        if isinstance(member, BlockData):
            self.note_side_effects(self._inventory.locate(member)[0])
            self._watch_parts(member)
        elif getattr(member, "ctype", None) is pyo.Expression:
            self.note_side_effects(name)
        if isinstance(member, (VarData, ConstraintData, BlockData)):
            self.side_effects.watch(member)
        elif isinstance(member, ComponentData):
            self._current.add(member)
        return member

    def _watch_parts(self, block: BlockData) -> None:
        for component in block.component_objects():
            if isinstance(component, (pyo.Param, pyo.Expression)) and not component.is_reference():
                self._current.add_component(component)
            elif isinstance(component, ASSIGNABLE) and not component.is_reference():
                for member in component._data.values():
                    self.side_effects.watch(member)

    def note_side_effects(self, name: str) -> None:
        """Record what the rule of `name`, which has just run, did to other components."""
        if isinstance(self.now, (OpaqueTime, StandIn)):
            self._undo_assignments(name)
            self.side_effects.note(name, self.now)

    def _builder(self, component: Any, scratch: _Scratch) -> Callable[[Any], Any]:
        if component.ctype is pyo.Param:
            return TimedParameter(component, self._inventory, scratch.real).member
        if isinstance(component, pyo.Var):
            return partial(_build_variable, component, scratch.real)
        if component.ctype is pyo.Block:
            build, position = component._getitem_when_not_present, scratch.position
            return partial(build_block, build, position, layouts_of(scratch.real, position))
        return component._getitem_when_not_present


def _build_variable(component: Any, real: dict[Any, Any], index: Any) -> Any:
    # Starting values are no part of the game, and their rule may well fail at a new time.
    initial, component._rule_init = component._rule_init, None
    try:
        data = type(component)._getitem_when_not_present(component, index)
    finally:
        component._rule_init = initial
    if index in real:
        data._value, data._fixed = real[index].value, real[index].fixed
    return data


def _refuse_side_effect(name: str, relation: Any) -> None:
    raise ModelError(
        f"A rule that is indexed by time adds rows to {name}. Return each row from the rule of "
        "a Constraint instead."
    )
