"""Rules that bound, fix or deactivate another's member, as `m.x[t].setub(1)` in a Block does.

Such a change reaches the model's points like any edit, and is read from there. That is right only
if the change is the same at all times, so any other is refused.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from ...errors import ModelError
from ..forms.canonical import number_of
from ..model.inventory import Inventory
from ..tracing.stand_in import StandIn
from .parameters import is_uniform, same_value
from .slivers import tolerance_at

Settings = dict[str, Any]


class SideEffects:
    """Collects what rules change in their runs on a stand-in for time, which visit every branch."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory
        self._watched: list[tuple[Any, tuple[Any, ...]]] = []
        self._runs: dict[str, list[dict[str, Settings]]] = defaultdict(list)

    def forget(self) -> None:
        self._watched.clear()

    def watch(self, member: Any) -> None:
        self._watched.append((member, _state(member)))

    def note(self, rule: str, time: Any) -> None:
        """Record what a rule has just changed, except at a point, where the model shows it."""
        if isinstance(time, StandIn):
            points = self._inventory.points
            nearest = min(points, key=lambda point: abs(time.number - point))
            if abs(time.number - nearest) <= tolerance_at(nearest, points[-1] - points[0]):
                return
        changed = {}
        for place, (member, before) in enumerate(self._watched):
            now = _state(member)
            if any(old is not new for old, new in zip(before, now, strict=True)):
                self._watched[place] = member, now
                changed[self._inventory.locate(member)[0]] = _settings(member, before, now)
        self._runs[rule].append(changed)

    def refuse_uneven(self) -> None:
        for rule, runs in self._runs.items():
            for name in sorted({name for run in runs for name in run}):
                settings = [run.get(name) for run in runs]
                if self._is_guess(name, settings):
                    continue
                if not all(each is not None and self._is_held(name, each) for each in settings):
                    raise _uneven(rule, name, is_variable=name in self._inventory.variables)

    def _members(self, name: str) -> list[Any]:
        inventory = self._inventory
        tables = (inventory.variables, inventory.constraints, inventory.blocks)
        return next(([*table[name].members.values()] for table in tables if name in table), [])

    def _is_guess(self, name: str, settings: list[Settings | None]) -> bool:
        """Return whether a rule only assigns values: to a free variable, or one for all times."""
        if any(each and each.keys() != {"value"} for each in settings):
            return False
        if not all(member.fixed for member in self._members(name)):
            return True
        values = [each["value"] for each in settings if each]
        traced = any(isinstance(value, StandIn) for value in values)
        return len(values) == len(settings) and not traced and is_uniform(values)

    def _is_held(self, name: str, settings: Settings) -> bool:
        """Return whether the model's own members all have these settings."""
        members = self._members(name)
        # The first point may differ, as it may for an edit in a loop, which often skips it.
        members = members[1:] if len(members) >= 5 else members
        return all(
            not isinstance(value, StandIn) and same_value(value, _setting(member, key))
            for member in members
            for key, value in settings.items()
            if key != "value" or member.fixed
        )


def _uneven(rule: str, name: str, is_variable: bool) -> ModelError:
    if is_variable:
        return ModelError(
            f"The rule of {rule} bounds or fixes {name}, and not alike at all times. "
            f"Declare {name} with bounds=rule, or state that as a Constraint."
        )
    return ModelError(
        f"The rule of {rule} deactivates or replaces {name}, and not alike at all times. Let the "
        f"rule of {name} itself say where and how it holds."
    )


def _state(member: Any) -> tuple[Any, ...]:
    if isinstance(member, VarData):
        return member._lb, member._ub, member._domain, member._fixed, member._value
    return member._active, member._expr if isinstance(member, ConstraintData) else None


def _settings(member: Any, before: tuple[Any, ...], now: tuple[Any, ...]) -> Settings:
    changes = [old is not new for old, new in zip(before, now, strict=True)]
    if not isinstance(member, VarData):
        # A replaced row gets NaN, which equals nothing, so that it is always refused.
        return {"active": math.nan if changes[1] else _setting(member, "active")}
    lower, upper, domain, fixed, value = changes
    valued = (fixed or value) and member.value is not None
    keys = {"lower": lower or domain, "upper": upper or domain, "fixed": fixed, "value": valued}
    return {key: _setting(member, key) for key, changed in keys.items() if changed}


def _setting(member: Any, key: str) -> Any:
    value = getattr(member, key)
    return None if value is None else number_of(value)
