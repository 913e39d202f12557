"""Names of a user's components, with time taken out: `x[1, 0.5]` is "x[1,:]" at time 0.5."""

from __future__ import annotations

import re
from typing import Any

from pyomo.core.base.block import Block
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.component_namer import name_repr
from pyomo.core.base.expression import Expression
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import Var, VarData
from pyomo.dae import ContinuousSet

from ...errors import ModelError
from .time_sets import find_time_sets


def as_tuple(index: Any) -> tuple[Any, ...]:
    if index is None:
        return ()
    return index if isinstance(index, tuple) else (index,)


def without_time(index: Any, position: int) -> tuple[Any, ...]:
    """Return the parts of an index other than the time, which stands at `position`."""
    parts = as_tuple(index)
    return parts[:position] + parts[position + 1 :]


def _subscript(parts: list[str]) -> str:
    return f"[{','.join(parts)}]" if parts else ""


def member_name(data: Any) -> str:
    """Return `data.name`, which Pyomo cannot compute while a Probe has set the members aside."""
    component = data.parent_component()
    block = component.parent_block()
    prefix = "" if block is None or block.parent_block() is None else member_name(block) + "."
    index = as_tuple(data._index) if component.is_indexed() else ()
    return prefix + component.local_name + _subscript([name_repr(part) for part in index])


def as_code(component: Any, index: Any = None) -> str:
    """Return Python code for a member of a model `m`. A slice is written as a colon."""
    block = component.parent_block()
    is_top = block is None or block.parent_block() is None
    prefix = "m" if is_top else member_code(block)
    parts = [":" if isinstance(part, slice) else repr(part) for part in as_tuple(index)]
    return f"{prefix}.{component.local_name}" + (f"[{', '.join(parts)}]" if parts else "")


def member_code(data: Any) -> str:
    component = data.parent_component()
    return as_code(component, data._index if component.is_indexed() else None)


class Locator:
    """Splits a component's member into a name and a time, and caches the names."""

    def __init__(self, time_sets: list[Any] | None = None) -> None:
        self._time_sets = time_sets
        # Each entry holds its component, so that the id stays in use.
        self._known: dict[int, tuple[Any, str, int | None, dict[Any, str]]] = {}

    def is_time(self, coordinate: Any) -> bool:
        if self._time_sets is None:
            if coordinate.model() is None:  # Its model has been freed.
                return True
            self._time_sets = find_time_sets(coordinate.model())
        return any(coordinate is each for each in self._time_sets)

    def time_index(self, component: Any) -> tuple[int, Any] | None:
        """Return the position of time in a flattened index and its set, or None without time."""
        subsets = list(component.index_set().subsets()) if component.is_indexed() else []
        continuous = (k for k, each in enumerate(subsets) if isinstance(each, ContinuousSet))
        places = [k for k in continuous if self.is_time(subsets[k])]
        if not places:
            return None
        if len(places) > 1:
            raise ModelError(
                f"{component.name} is indexed by more than one time. Index it by time once, and "
                "give any other coordinate a set of its own."
            )
        sizes = [subset.dimen for subset in subsets[: places[0]]]
        if None in sizes:
            raise ModelError(
                f"{component.name} is indexed by a set of varying dimension before time. "
                "Put time first, or give that set one dimension."
            )
        return sum(size if isinstance(size, int) else 1 for size in sizes), subsets[places[0]]

    def position(self, component: Any) -> int | None:
        found = self.time_index(component)
        return None if found is None else found[0]

    def __call__(self, data: Any) -> tuple[str, Any]:
        """Return a member's name without time, and its time, which is None if it has none."""
        component = data.parent_component()
        return self.entry(component, data._index if component.is_indexed() else None)

    def entry(self, component: Any, index: Any) -> tuple[str, Any]:
        """Return the name and time for an index, whether or not it has a member."""
        time, known = None, self._known.get(id(component))
        if known is None:
            block, prefix = component.parent_block(), ""
            if block is not None and block.parent_block() is not None:
                prefix, time = self(block)
                prefix += "."
            known = (component, prefix + component.local_name, self.position(component), {})
            if time is None:
                self._known[id(component)] = known
        _, stem, position, names = known
        rest = as_tuple(index)
        if position is not None:
            time, rest = rest[position], without_time(rest, position)
        if rest not in names:
            parts = [name_repr(part) for part in rest]
            if position is not None and (rest or isinstance(component, Block)):
                parts.insert(position, ":")
            names[rest] = stem + _subscript(parts)
        return names[rest], time


def members_of(key: Any) -> list[Any]:
    """Return the members of a component, slice or Reference. A member gives itself."""
    if isinstance(key, IndexedComponent_slice):
        return [member for item in key for member in members_of(item)]
    if isinstance(key, Component) and key.is_indexed():
        return list(key.values())
    if isinstance(key, (Component, ComponentData)):
        return [key]
    raise TypeError(f"{key!r} is not a Pyomo component, a slice of one, or a member of one.")


def names_of(key: Any) -> list[str]:
    """Return the name of each variable or Expression that a key covers."""
    if isinstance(key, str):
        return [re.sub(r"\[:\]$", "", re.sub(r",\s+(?=(?:[^']*'[^']*')*[^']*$)", ",", key))]
    if isinstance(key, Var) and not key.is_constructed():
        return [key.name]
    locate = Locator()
    found: dict[str, list[Any]] = {}
    for member in members_of(key):
        if not isinstance(member, VarData) and member.ctype is not Expression:
            raise TypeError(f"{member.name} is not a variable.")
        found.setdefault(locate(member)[0], []).append(member)
    return [name if len(group) > 1 else member_name(group[0]) for name, group in found.items()]


def name_of(key: Any) -> str:
    """Return the name under which a Var, slice, Reference, member or string stands in a Problem."""
    names = names_of(key)
    if not names:
        raise KeyError("The key matches no variable. Check its indices.")
    if len(names) > 1:
        raise KeyError(
            f"The key covers {len(names)} variables. Pick one, such as {names[0]} or {names[1]}."
        )
    return names[0]
