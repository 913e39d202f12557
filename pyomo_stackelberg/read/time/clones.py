"""Rules that a clone shares with its original, and that name the original's components.

Cloning copies no function, so the rule of an expanded Arc still holds the original's Ports.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.componentuid import ComponentUID


def rebound_rules(components: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Each initializer whose function names the original, with one that names the clone."""
    for component in components:
        rule = _function(component)
        if rule is not None and (rebound := _Rebinder(component).convert(rule)) is not rule:
            yield component._rule, rebound


def _function(component: Any) -> Any:
    return getattr(getattr(component, "_rule", None), "_fcn", None)


class _Rebinder:
    def __init__(self, component: Any) -> None:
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
        original = item.model()
        if original is None or original is self._model:
            return item
        # Only a model that holds this very rule under the same name is the clone's original.
        twin = ComponentUID(self._component).find_component_on(original)
        if _function(twin) is not _function(self._component):
            return item
        own = self._model if item is original else ComponentUID(item).find_component_on(self._model)
        return item if own is None else own

    def _function(self, function: FunctionType) -> FunctionType:
        cells, scope = function.__closure__ or (), function.__globals__
        new_cells = tuple(map(self._cell, cells))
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

    def _cell(self, cell: CellType) -> CellType:
        with suppress(ValueError):  # The cell may be empty.
            if (new := self.convert(cell.cell_contents)) is not cell.cell_contents:
                return CellType(new)
        return cell


def _names(code: CodeType) -> set[str]:
    inner = (_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)


def _differ(first: Any, second: Any) -> bool:
    return any(a is not b for a, b in zip(first, second, strict=True))
