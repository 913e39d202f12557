"""Which rows the user declared to be the follower's."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from ...errors import ModelError
from ..model.inventory import Inventory
from ..model.players import checked_members
from .collection import Row


class FollowerConstraints:
    def __init__(self, inventory: Inventory, items: tuple[Any, ...]) -> None:
        self._inventory = inventory
        self._times: dict[str, set[Any]] = defaultdict(set)
        self._whole = {id(item) for item in items}
        self._touched: set[int] = set()
        self._singled_out = {id(item) for item in items if isinstance(item, ComponentData)}
        for item in items:
            for member in checked_members(
                item, "follower_constraints", inventory, (ConstraintData, VarData)
            ):
                name, time = inventory.locate(member)
                self._times[name].add(time)
                self._touched.add(id(member.parent_component()))

    def holds(self, row: Row) -> bool:
        """Return whether the row is the follower's, or refuse one that is so only in part."""
        inventory, times = self._inventory, self._times.get(row.component, set())
        family = inventory.constraints.get(row.component) or inventory.variables.get(row.component)
        if row.kind == "fix":
            return False
        if family is None:
            return bool(times)
        # A window may hold just one point, and naming that member does not name the window.
        alone = len(family.members) == 1 and id(*family.members.values()) in self._singled_out
        covered = times and times >= family.members.keys() and (not alone or bool(family.route))
        if id(family.anchor) in self._whole or covered:
            return True
        if row.time is not None:
            return row.time in times
        if times or (not family.members and id(family.anchor) in self._touched):
            raise _partly_declared(row)
        return False

    def check_alike(self, loops: dict[Row, list[Row]]) -> None:
        """Refuse a loop over time whose rows have different owners, since they become one row."""
        for path_row, rows in loops.items():
            if len(set(map(self.holds, rows))) > 1:
                raise _partly_declared(path_row)


def _partly_declared(row: Row) -> ModelError:
    return ModelError(
        f"follower_constraints holds only a part of {row.label}, which does not say whose it is "
        "between the time points. Pass all of it, or split it into two Constraints."
    )
