"""Copies of a rule in which some of the objects that it names are replaced.

Cloning a model copies no function, so a clone's rule may still name the original's components, as
that of an expanded Arc holds the original's Ports. `Counterparts` finds the clone's own.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.componentuid import ComponentUID
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.objective import Objective
from pyomo.network import Arc
from pyomo.network.port import PortData

Convert = Callable[[str, Any], Any]
"""A function from a name and the object that it stands for, to that object or its replacement."""
_ENDS = ("port1", "port2")
"""The names by which Pyomo's rule for an Arc holds its Ports."""


def initializer_of(component: Any) -> Any:
    """Return Pyomo's wrapper of a component's rule, or None. Its name differs between versions."""
    own = getattr(component, "__dict__", {})
    is_row = isinstance(component, (Constraint, Objective))
    return own.get("_rule", own.get("rule") if is_row else None)


def rule_of(component: Any) -> Any:
    return getattr(initializer_of(component), "_fcn", None)


def is_component(item: Any) -> bool:
    return issubclass(type(item), (Component, ComponentData))


def rebound(item: Any, convert: Convert, name: str = "", within: tuple[Any, ...] = ()) -> Any:
    """Return a copy of `item` with the replacements of `convert`, or `item` if it needs none."""
    if any(item is outer for outer in within):
        return item

    def inner(own: str, part: Any) -> Any:
        return rebound(part, convert, own, (*within, item))

    kind = type(item)
    if kind is FunctionType:
        return _function(item, inner)
    if kind is MethodType:
        owner = inner("self", item.__self__)
        return item if owner is item.__self__ else MethodType(item.__func__, owner)
    if kind in (list, tuple) and item and is_component(item[0]):
        entries = [inner(name, entry) for entry in item]
        return kind(entries) if _differ(entries, item) else item
    return convert(name, item)


def _function(function: FunctionType, convert: Convert) -> FunctionType:
    code, scope = function.__code__, function.__globals__
    cells, defaults = function.__closure__ or (), function.__defaults__ or ()
    new_cells = tuple(_cell(*pair, convert) for pair in zip(code.co_freevars, cells, strict=True))
    new_defaults = tuple(convert("", default) for default in defaults)
    changed = {}
    for name in names_in(code) & scope.keys():
        # Of the functions that it calls, only those of its own module are followed.
        is_own = type(scope[name]) is not FunctionType or scope[name].__globals__ is scope
        if is_own and (new := convert(name, scope[name])) is not scope[name]:
            changed[name] = new
    if not (changed or _differ(new_cells, cells) or _differ(new_defaults, defaults)):
        return function
    copy = FunctionType(code, scope | changed if changed else scope, None, new_defaults, new_cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _cell(name: str, cell: CellType, convert: Convert) -> CellType:
    with suppress(ValueError):  # The cell may be empty.
        if (new := convert(name, cell.cell_contents)) is not cell.cell_contents:
            return CellType(new)
    return cell


def names_in(code: CodeType) -> set[str]:
    """Return the globals and attributes that the code names, with those of its inner functions."""
    inner = (names_in(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)


def _differ(first: Any, second: Any) -> bool:
    return any(a is not b for a, b in zip(first, second, strict=True))


def _rules_in(item: Any) -> set[int]:
    parts = item.component_objects(descend_into=False) if isinstance(item, BlockData) else ()
    return {id(rule) for rule in map(rule_of, (item, *parts)) if rule is not None}


class Counterparts:
    """Finds a clone's own components for those of its original."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._remains: dict[int, Any] = {}

    def of(self, item: Any, name: str, user: Any) -> Any:
        """Return the clone's own component for `item`, which the rule of `user` calls `name`."""
        top = item
        while top.parent_block() is not None:
            top = top.parent_block()
        if top is self._model:
            return item
        if name in _ENDS and isinstance(item, PortData) and (arc := _arc_of(user)) is not None:
            return arc.ports[_ENDS.index(name)]
        own = self._copy_of(top, user) if isinstance(top, Component) else None
        if own is not None and item is not top:
            own = ComponentUID(item, context=top).find_component_on(own)
        return item if own is None else own

    def _copy_of(self, top: Any, user: Any) -> Any:
        """Return the clone's copy of `top`: the original, or a part that outlived it. Or None."""
        if top._parent is None:
            # Only a model that holds this very rule under the same name is the original.
            twin = ComponentUID(user).find_component_on(top) if isinstance(top, BlockData) else None
            return self._model if rule_of(twin) is rule_of(user) else None
        if id(top) not in self._remains:
            alike = [
                each
                for each in self._model.component_objects(top.ctype)
                if each.local_name == top.local_name and _rules_in(top) <= _rules_in(each)
            ]
            self._remains[id(top)] = alike[0] if len(alike) == 1 else None
        return self._remains[id(top)]


def _arc_of(constraint: Any) -> Any:
    """Return the Arc that was expanded into a constraint, or None.

    The Ports of an original that has been freed have no names to go by.
    """
    block = constraint.parent_block()
    above = block.parent_block()
    arcs = () if above is None else above.component_data_objects(Arc, descend_into=False)
    return next((arc for arc in arcs if arc.expanded_block is block), None)
