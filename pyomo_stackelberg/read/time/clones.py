"""Rules that a clone shares with its original, and that name the original's components.

Cloning copies no function, so the rule of an expanded Arc still holds the original's Ports.
"""

from __future__ import annotations

from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.componentuid import ComponentUID
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.objective import Objective
from pyomo.network import Arc
from pyomo.network.port import PortData

_ENDS = ("port1", "port2")
"""The names by which Pyomo's rule for an Arc holds its Ports."""


def initializer_of(component: Any) -> Any:
    """Return Pyomo's wrapper of a component's rule, or None. Its name differs between versions."""
    own = getattr(component, "__dict__", {})
    is_row = isinstance(component, (Constraint, Objective))
    return own.get("_rule", own.get("rule") if is_row else None)


def rule_of(component: Any) -> Any:
    return getattr(initializer_of(component), "_fcn", None)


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
