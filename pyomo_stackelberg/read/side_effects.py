"""Rules that bound or fix another component's variable, as `m.x[t].setub(1)` in a Block does.

That reaches the model's points like any edit, and is read from there. So it has to be the same
at all times.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from ..errors import ModelError
from .canonical import number_of
from .inventory import Inventory
from .parameters import same_value
from .slivers import tolerance_at
from .stand_in import StandIn

Settings = dict[str, Any]


class SideEffects:
    """Looks only at the runs on a stand-in for time, since those visit every branch."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory
        self._watched: list[tuple[Any, tuple[Any, ...]]] = []
        self._runs: dict[str, list[dict[str, Settings]]] = defaultdict(list)

    def forget(self) -> None:
        self._watched.clear()

    def watch(self, variable: Any) -> None:
        self._watched.append((variable, _state(variable)))

    def note(self, rule: str, time: Any) -> None:
        """Call this after a rule has run. What it does at a point is in the model already."""
        if isinstance(time, StandIn):
            points = self._inventory.points
            nearest = min(points, key=lambda point: abs(time.number - point))
            if abs(time.number - nearest) <= tolerance_at(nearest, points[-1] - points[0]):
                return
        changed = {}
        for place, (variable, before) in enumerate(self._watched):
            now = _state(variable)
            if any(old is not new for old, new in zip(before, now, strict=True)):
                self._watched[place] = variable, now
                changed[self._inventory.locate(variable)[0]] = _settings(variable, before, now)
        self._runs[rule].append(changed)

    def refuse_uneven(self) -> None:
        for rule, runs in self._runs.items():
            for name in sorted({name for run in runs for name in run}):
                if not all(name in run and self._is_held(name, run[name]) for run in runs):
                    raise ModelError(
                        f"The rule of {rule} bounds or fixes {name}, and not alike at all times. "
                        f"Declare {name} with bounds=rule, or state that as a Constraint."
                    )

    def _is_held(self, name: str, settings: Settings) -> bool:
        family = self._inventory.variables.get(name)
        members = list(family.members.values()) if family else []
        # As for a loop, which often leaves out the first point.
        members = members[1:] if len(members) >= 5 else members
        return all(
            not isinstance(value, StandIn) and same_value(value, _setting(member, key))
            for member in members
            for key, value in settings.items()
        )


def _state(variable: Any) -> tuple[Any, ...]:
    return variable._lb, variable._ub, variable._domain, variable._fixed


def _settings(variable: Any, before: tuple[Any, ...], now: tuple[Any, ...]) -> Settings:
    lower, upper, domain, fixed = (old is not new for old, new in zip(before, now, strict=True))
    valued = fixed and variable.value is not None
    keys = {"lower": lower or domain, "upper": upper or domain, "fixed": fixed, "value": valued}
    return {key: _setting(variable, key) for key, changed in keys.items() if changed}


def _setting(variable: Any, key: str) -> Any:
    value = getattr(variable, key)
    return None if value is None else number_of(value)
