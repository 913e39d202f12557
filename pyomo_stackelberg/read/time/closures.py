"""A copy of a rule in which some of the objects that it names are replaced."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

from pyomo.core.base.component import Component, ComponentData

Convert = Callable[[str, Any], Any]
"""A function from a name and the object that it stands for, to that object or its replacement."""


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
