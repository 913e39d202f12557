"""The units of a model's variables, of its Expressions and of time, as text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from ..model.inventory import Inventory


def _members(inventory: Inventory) -> dict[str, Any]:
    families = inventory.variables.items()
    timed = {name: next(iter(each.members.values())) for name, each in families if each.members}
    return timed | inventory.scalars


def _text(expression: Any) -> str:
    try:
        units = str(pyo.units.get_units(expression))
    except (UnitsError, TypeError, ValueError):  # Pyomo lets a model's units be inconsistent.
        return ""
    return "" if units in ("None", "dimensionless") else units


def read_units(inventory: Inventory, expressions: Mapping[str, Any]) -> dict[str, str]:
    # Asking for an Expression's units imports pint, which a model without units may not have.
    measured = {n: each for n, each in _members(inventory).items() if each.get_units() is not None}
    named = measured | dict(expressions) if measured else {}
    return {name: text for name, member in named.items() if (text := _text(member))}


def time_unit(inventory: Inventory) -> str:
    """Return the unit of time, as a state's over its derivative's. A ContinuousSet has none."""
    members = _members(inventory)
    found = set()
    for pair in inventory.derivatives.items():
        state, rate = (members[name].get_units() if name in members else None for name in pair)
        if state is not None and rate is not None:
            found.add(_text(state / rate))
    found.discard("")
    return found.pop() if len(found) == 1 else ""
