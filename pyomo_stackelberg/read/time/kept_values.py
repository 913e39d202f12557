"""Rules that assign to another component, as `m.rate[t] = sin(t)` in a Block's rule does.

The model holds only what they assigned at its points, and of a scalar only the last value. Running
such a rule again would read another model than the user's, and change theirs.
"""

from __future__ import annotations

from collections.abc import Iterable
from operator import is_
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.expression import ExpressionData

from ...errors import ModelError
from .parameters import same_value

_VARIABLE_SLOTS = ("_value", "_fixed", "_lb", "_ub", "_domain")
_SLOTS = {
    pyo.Param: ("_value",),
    pyo.Expression: ExpressionData.__slots__,  # its one slot has another name in Pyomo 6.9
    pyo.Constraint: ("_active", "_expr"),
    pyo.Block: ("_active",),
}


class Snapshot:
    """What some components hold, to be put back if a rule changes it."""

    def __init__(self, components: Iterable[Any] = ()) -> None:
        self._members: list[Any] = []
        self._slots: list[str] = []
        self._values: list[Any] = []
        self._sparse: list[tuple[Any, int]] = []
        """The mutable Params that store a default only when it is first used, with their sizes."""
        for component in components:
            self.add_component(component)

    def add_component(self, component: Any) -> None:
        if component.ctype is pyo.Param:
            if not component.mutable:
                return
            indices = component.index_set()
            if not indices.isfinite() or len(component._data) < len(indices):
                self._sparse.append((component, len(component._data)))
        for member in component._data.values():
            self.add(member)

    def add(self, member: Any) -> None:
        is_variable = isinstance(member.parent_component(), pyo.Var)
        for slot in _VARIABLE_SLOTS if is_variable else _SLOTS.get(member.ctype, ()):
            self._members.append(member)
            self._slots.append(slot)
            self._values.append(getattr(member, slot))

    def restore(self) -> list[Any]:
        """Put all back, and return the components that had changed in more than a first guess."""
        changed = [param for param, size in self._sparse if _drop_new_members(param, size)]
        if all(map(is_, map(getattr, self._members, self._slots), self._values)):
            return changed
        entries = list(zip(self._members, self._slots, self._values, strict=True))
        for member, slot, old in reversed(entries):
            new = getattr(member, slot)
            setattr(member, slot, old)
            is_guess = slot == "_value" and not getattr(member, "fixed", True)
            if not is_guess and not _is_same(old, new):
                changed.append(member.parent_component())
        return changed


def _drop_new_members(param: Any, size: int) -> bool:
    """Drop the members beyond `size`, and return whether any of them differed from its default."""
    differs = False
    while len(param._data) > size:
        index, member = param._data.popitem()
        held = member._value
        default = param._getitem_when_not_present(index)._value
        del param._data[index]
        member._value = default
        differs |= not _is_same(held, default)
    return differs


def _is_same(old: Any, new: Any) -> bool:
    plain = all(type(item) in (int, float) for item in (old, new))
    return old is new or (plain and same_value(old, new))


def assignment_error(rule: str, name: str) -> ModelError:
    return ModelError(
        f"{f'The rule of {rule}' if rule else 'A rule'} assigns to {name}, and the model keeps "
        f"only what it assigned at its own time points. Give {name} a rule of its own, and "
        "assign nothing in other rules."
    )
