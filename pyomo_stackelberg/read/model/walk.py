"""Walks a model once to fill its Inventory, and refuses what no game can contain."""

from __future__ import annotations

from collections import Counter
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.dae import ContinuousSet

from ...errors import ModelError
from .component_types import ASSIGNABLE, INERT, VALUES, VARIABLES, note_unknown_type
from .derivatives import pair_derivatives
from .discretisation import discretises_time
from .families import Family, is_active
from .faults import component_of, listed
from .inventory import Inventory
from .names import member_name, without_time
from .size_limits import MAX_MEMBERS, MAX_ROWS, too_large
from .time_sets import is_discretised


def take_inventory(model: Any, interpolation: str | None = None) -> Inventory:
    """Return the inventory of a model, or raise `ModelError` if it cannot be a game."""
    _check_model(model)
    inventory = Inventory(model, interpolation)
    _Walk(inventory).run()
    inventory.derivatives = pair_derivatives(inventory)
    if len(inventory.objectives) > 1:
        names = listed(objective.name for objective in inventory.objectives)
        raise ModelError(f"Several objectives are active ({names}). Deactivate all but one.")
    return inventory


def _check_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(
            f"A game needs a Pyomo model, not a {type(model).__name__}. Pass a ConcreteModel."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(
            f"The model {model.name} is abstract. Call create_instance(), and pass the instance "
            "and the instance's own variables."
        )
    if not is_active(model):
        raise ModelError(f"The model {model.name} is deactivated. Activate it.")


class _Walk:
    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory
        self._member_counts: Counter[str] = Counter()
        self._member_count = 0
        self._bearers: dict[str, Any] = {}

    def run(self) -> None:
        with self._inventory.faults:
            self._visit(self._inventory.model.model(), None, (), None)
        self._note_sets()

    def _note_sets(self) -> None:
        inventory = self._inventory
        if len(inventory.time_sets) > 1:
            inventory.notes.append(
                f"{listed(each.name for each in inventory.time_sets)} are all read as time."
            )
        inventory.notes += [
            f"{each.name} is not time, and keeps its discretisation at {len(each)} points."
            for each in inventory.coordinates
            if is_discretised(each)
        ]

    def _visit(self, block: Any, above: Family | None, route: tuple[Any, ...], time: Any) -> None:
        """Add a block's components to the inventory.

        Inside a Block that is indexed by time, `above` is that Block's family, `route` leads from
        it to `block`, and `time` is its time.
        """
        inventory = self._inventory
        playing = inventory.is_playing(block if above is None else above.anchor.parent_block())
        for component in block.component_objects(descend_into=False):
            if playing:
                note_unknown_type(component, inventory.faults)
            if component.is_reference():
                if playing:
                    self._check_reference(component)
                continue
            if component.ctype is ContinuousSet and not inventory.is_time(component):
                inventory.coordinates.append(component)
            time_index = inventory.locate.time_index(component)
            if time_index and above is None:
                inventory.anchors.append(component)
            if component.ctype in INERT:
                continue
            if not time_index and above is None and isinstance(component, ASSIGNABLE):
                inventory.timeless.append(component)
            # Inside a block that is indexed by time, a row may be active at other times.
            counts = playing and (component.active or above is not None)
            if component.ctype in (pyo.Constraint, pyo.Objective) and (
                not counts
                or (
                    inventory.discretised
                    and discretises_time(component, inventory.locate, inventory.time_sets)
                )
            ):
                continue
            self._check_index(component, above, by_time=bool(time_index))
            if component.ctype in VALUES:
                continue
            if time_index:
                self._add_families(component, *time_index)
            else:
                for place, data in component.items():
                    self._add_member(data, above, (*route, (component.local_name, place)), time)
            if isinstance(component, pyo.ConstraintList) and above is None:
                inventory.lists.append(component)

    def _check_reference(self, reference: Any) -> None:
        """Refuse a Reference to rows outside the active model, since rows are read in place."""
        inventory = self._inventory
        if reference.ctype in (pyo.Constraint, pyo.Objective, pyo.Block) and reference.active:
            for member in reference.values():
                if member.active and not inventory.is_playing(member.parent_block()):
                    raise ModelError(
                        f"The Reference {reference.name} brings in {member.name} from outside the "
                        "active model. Declare that on the model, or delete the Reference."
                    )

    def _check_index(self, component: Any, above: Family | None, by_time: bool) -> None:
        """Refuse an index that uses time in a way that cannot be read, or too many members."""
        inventory = self._inventory
        if component.is_indexed():
            subsets = component.index_set().subsets(expand_all_set_operators=True)
            timed = any(map(inventory.is_time, subsets))
            if timed and above is not None:
                raise ModelError(
                    f"{component.name} is indexed by time inside a block that is indexed by "
                    "time, which couples two times. Remove one of the two indices."
                )
            if timed and not by_time:
                if component.ctype is pyo.Constraint:
                    inventory.on_subsets.append(component)
                else:
                    inventory.note_subset(component)
        if component.ctype not in VALUES:
            count = len(component.index_set() if by_time else component)
            self._member_count += count
            self._member_counts[component.local_name] += count
            if self._member_count > MAX_MEMBERS:
                remedy = (
                    "Pass the model before time is discretised."
                    if inventory.discretised
                    else "Make it smaller."
                )
                what = "variables and rows, counting each time point"
                raise too_large(MAX_MEMBERS, what, self._member_counts, remedy)

    def _table(self, component: Any) -> dict[str, Family]:
        inventory = self._inventory
        if component.ctype in VARIABLES:
            return inventory.variables
        return inventory.constraints if component.ctype is pyo.Constraint else inventory.blocks

    def _add_families(self, component: Any, position: int, time_set: Any) -> None:
        inventory = self._inventory
        if component.ctype is pyo.Objective:
            raise ModelError(
                f"The objective {component.name} is indexed by time. Use one objective, at the "
                "final time or with an Integral."
            )
        table = self._table(component)
        for index in component.index_set():
            name, time = inventory.locate.entry(component, index)
            rest = without_time(index, position)
            self._claim(name, (id(component), rest))
            if name not in table:
                table[name] = Family(name, component, position, time_set, rest)
                self._check_row_count()
            data = component._data.get(index)
            if data is not None:
                table[name].members[time] = data
                if isinstance(data, BlockData):
                    self._visit(data, table[name], (), time)

    def _add_member(
        self, data: Any, above: Family | None, route: tuple[Any, ...], time: Any
    ) -> None:
        inventory = self._inventory
        component = data.parent_component()
        if isinstance(data, BlockData):
            self._visit(data, above, route if above else (), time)
        elif component.ctype is pyo.Objective:
            if is_active(data):
                inventory.objectives.append(data)
        elif component.ctype not in (*VARIABLES, pyo.Constraint):
            return
        elif above is not None:
            name = self._claim(inventory.locate(data)[0], (id(above), route))
            self._table(component).setdefault(name, above.part(name, route)).members[time] = data
        elif component.ctype in VARIABLES:
            inventory.scalars[self._claim(inventory.locate(data)[0], id(data))] = data
        elif data.active:
            self._claim(inventory.locate(data)[0], id(data))
            inventory.plain_constraints.append(data)
        self._check_row_count()

    def _claim(self, name: str, bearer: Any) -> str:
        """Return `name`, unless it already stands for another part, with which it would merge."""
        if self._bearers.setdefault(name, bearer) != bearer:
            raise ModelError(
                f"Two parts of the model are both called {name}. Rename one, or index them by "
                "values that print differently."
            )
        return name

    def _check_row_count(self) -> None:
        inventory = self._inventory
        tables = (
            inventory.variables,
            inventory.scalars,
            inventory.constraints,
            inventory.plain_constraints,
        )
        if sum(map(len, tables)) > MAX_ROWS:
            names = [*inventory.variables, *inventory.scalars, *inventory.constraints]
            names += map(member_name, inventory.plain_constraints)
            remedy = "Make it smaller, and index rows that hold at all times by the ContinuousSet."
            counts = Counter(map(component_of, names))
            raise too_large(
                MAX_ROWS, "variables and constraints", counts, inventory.grid_advice() or remedy
            )
