"""Parts of a Block that IDAES builds only when they are first asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo

from ..model.names import without_time


def layouts_of(
    members: dict[Any, Any], position: int
) -> dict[tuple[Any, ...], dict[tuple[Any, ...], None]]:
    """Return the routes to all that a Block's members hold at any point, by index without time."""
    layouts: dict[tuple[Any, ...], dict[tuple[Any, ...], None]] = {}
    for index, block in members.items():
        routes = layouts.setdefault(without_time(index, position), {})
        routes.update(dict.fromkeys(_routes(block)))
    return layouts


def _routes(block: Any) -> Iterator[tuple[Any, ...]]:
    for component in block.component_objects(descend_into=False):
        yield (component.local_name,)
        if component.ctype is pyo.Block and not component.is_reference():
            for index, inner in component.items():
                yield from (((component.local_name, index), *rest) for rest in _routes(inner))


def build_block(
    build: Callable[[Any], Any], position: int, layouts: dict[Any, Any], index: Any
) -> Any:
    """Build a member, and ask it for each part that the model's own members have."""
    member = build(index)
    for *steps, name in layouts.get(without_time(index, position), ()):
        with suppress(AttributeError, KeyError):
            block = member
            for step, place in steps:
                block = getattr(block, step)._data[place]
            if block.component(name) is None and not name.startswith("_"):
                getattr(block, name)
    return member
