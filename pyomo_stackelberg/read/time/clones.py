"""Rules that a clone shares with its original, and that name the original's components.

Cloning copies no function, so the rule of an expanded Arc still holds the original's Ports.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.componentuid import ComponentUID
from pyomo.network import Arc
from pyomo.network.port import PortData

_ENDS = ("port1", "port2")
"""What Pyomo's rule for an Arc calls its Ports."""


def rebound_rules(components: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Each initializer whose function names the original, with one that names the clone."""
    remains: dict[int, Any] = {}
    for component in components:
        rule = _function(component)
        if (
            rule is not None
            and (rebound := _Rebinder(component, remains).convert(rule)) is not rule
        ):
            yield component._rule, rebound


def _function(component: Any) -> Any:
    return getattr(getattr(component, "_rule", None), "_fcn", None)


def _rules_in(item: Any) -> set[int]:
    parts = item.component_objects(descend_into=False) if isinstance(item, BlockData) else ()
    return {id(rule) for rule in map(_function, (item, *parts)) if rule is not None}


class _Rebinder:
    def __init__(self, component: Any, remains: dict[int, Any]) -> None:
        self._remains = remains
        self._component, self._model = component, component.model()
        self._seen: set[int] = set()

    def convert(self, item: Any) -> Any:
        """The item itself, unless it reaches a component of the original."""
        kind = type(item)
        if issubclass(kind, (Component, ComponentData)):
            return self._counterpart(item)
        if id(item) in self._seen:
            return item
        self._seen.add(id(item))
        try:
            return self._container(item, kind)
        finally:
            self._seen.remove(id(item))

    def _container(self, item: Any, kind: type) -> Any:
        if kind is FunctionType:
            return self._function(item)
        if kind is MethodType:
            owner = self.convert(item.__self__)
            return item if owner is item.__self__ else MethodType(item.__func__, owner)
        if kind in (list, tuple) and any(
            isinstance(x, (Component, ComponentData)) for x in item[:1]
        ):
            entries = list(map(self.convert, item))
            return kind(entries) if _differ(entries, item) else item
        return item

    def _counterpart(self, item: Any) -> Any:
        top = item
        while top.parent_block() is not None:
            top = top.parent_block()
        own = None if top is self._model else self._copy_of(top)
        if own is not None and item is not top:
            own = ComponentUID(item, context=top).find_component_on(own)
        return item if own is None else own

    def _copy_of(self, top: Any) -> Any:
        """Of the original, or of what is left of it once the rest has been freed."""
        if not isinstance(top, Component):
            return None
        if top._parent is None:
            # Only a model that holds this very rule under the same name is the original.
            twin = isinstance(top, BlockData) and ComponentUID(self._component).find_component_on(
                top
            )
            return self._model if _function(twin) is _function(self._component) else None
        if id(top) not in self._remains:
            alike = [
                each
                for each in self._model.component_objects(top.ctype)
                if each.local_name == top.local_name and _rules_in(top) <= _rules_in(each)
            ]
            self._remains[id(top)] = alike[0] if len(alike) == 1 else None
        return self._remains[id(top)]

    def _function(self, function: FunctionType) -> FunctionType:
        cells, scope = function.__closure__ or (), function.__globals__
        new_cells = tuple(map(self._cell, function.__code__.co_freevars, cells))
        named = {name: scope[name] for name in _names(function.__code__) if name in scope}
        changed = {
            name: new
            for name, old in named.items()
            if issubclass(type(old), (Component, ComponentData))
            and (new := self.convert(old)) is not old
        }
        defaults = tuple(map(self.convert, function.__defaults__ or ()))
        if not (
            changed or _differ(new_cells, cells) or _differ(defaults, function.__defaults__ or ())
        ):
            return function
        copy = FunctionType(
            function.__code__, scope | changed, function.__name__, defaults, new_cells
        )
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy

    def _cell(self, name: str, cell: CellType) -> CellType:
        with suppress(ValueError):  # The cell may be empty.
            old = cell.cell_contents
            is_end = name in _ENDS and issubclass(type(old), PortData)
            new = self._end_of_arc(name, old) if is_end else self.convert(old)
            if new is not old:
                return CellType(new)
        return cell

    def _end_of_arc(self, name: str, port: Any) -> Any:
        """By the Arc rather than by name, since the original may have been freed with its names."""
        block = self._component.parent_block()
        if port.model() is not self._model and block.parent_block() is not None:
            for arc in block.parent_block().component_data_objects(Arc, descend_into=False):
                if arc.expanded_block is block:
                    return arc.ports[_ENDS.index(name)]
        return self.convert(port)


def _names(code: CodeType) -> set[str]:
    inner = (_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)


def _differ(first: Any, second: Any) -> bool:
    return any(a is not b for a, b in zip(first, second, strict=True))
