"""A list of everything in a user's model, with the members that differ only in time together."""

from __future__ import annotations

from collections import Counter
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port

from ...errors import ModelError
from .discretisation import discretises_time
from .families import Family, Hold, is_active
from .faults import Fault, Faults, component_of, listed
from .names import Locator, as_tuple, member_name
from .size_limits import MAX_MEMBERS, MAX_ROWS, MAX_STATES, too_large
from .time_sets import find_time_sets, is_discretised

ASSIGNABLE = (pyo.Var, pyo.Param, pyo.Expression, pyo.Constraint, pyo.Block)
_VARIABLES = (pyo.Var, DerivativeVar)
_VALUES = (pyo.Param, pyo.Expression)
_INERT = (
    *(pyo.Set, pyo.SetOf, pyo.RangeSet, ContinuousSet, pyo.Suffix, Port),
    *(pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction, Integral),
)


def note_unknown_type(component: Any, faults: Faults) -> None:
    known = (*_VARIABLES, *_VALUES, *_INERT, pyo.Constraint, pyo.Objective, pyo.Block)
    if component.ctype not in known and component.active:
        kind = f"of type {component.ctype.__name__}, which a game cannot hold."
        remedy = "Rewrite that with Vars and Constraints, or deactivate or delete it."
        if component.ctype is Arc:
            remedy = 'Call TransformationFactory("network.expand_arcs").apply_to(m) first.'
        faults.add(Fault("{} is " + kind, "{} are " + kind, remedy), component.name)


class Inventory:
    """Walks the model once, and refuses what no game can contain."""

    def __init__(self, model: Any, interpolation: str | None = None) -> None:
        _check_model(model)
        self.model, self.interpolation = model, interpolation
        self.time_sets = find_time_sets(model)
        self.time = self.time_sets[0]
        self.points: list[float] = sorted({time for each in self.time_sets for time in each})
        self.discretised = any(map(is_discretised, self.time_sets))
        self.locate = Locator(self.time_sets)
        self.is_time = self.locate.is_time
        self.faults = Faults()
        self.variables: dict[str, Family] = {}
        self.scalars: dict[str, Any] = {}
        """The variables that are not indexed by time."""
        self.constraints: dict[str, Family] = {}
        self.blocks: dict[str, Family] = {}
        self.plain_constraints: list[Any] = []
        """The active rows that are not indexed by time."""
        self.objectives: list[Any] = []
        self.anchors: list[Any] = []
        """Every component that is indexed by time, active or not, since a rule may use it."""
        self.lists: list[Any] = []
        self.timeless: list[Any] = []
        """All other components that a rule could assign to."""
        self.notes: list[str] = []
        """How parts of the model were read, where a user may expect otherwise."""
        self.warnings: list[str] = []
        """The same for parts that have less effect on the game than they seem to."""
        self.holds: dict[str, Hold] = {}
        self.interpolated: dict[str, None] = {}
        self._on_subsets: list[Any] = []
        """The Constraints that are indexed by a set made from time, which only a hold may be."""
        self._coordinates: list[Any] = []
        self._member_counts: Counter[str] = Counter()
        self._member_count = 0
        self._bearers: dict[str, Any] = {}
        with self.faults:
            self._visit(model.model(), None, (), None)
        self._note_sets()
        self.derivatives = self._pair_derivatives()
        """The name of each variable's derivative, where one is declared."""
        if len(self.objectives) > 1:
            names = listed(objective.name for objective in self.objectives)
            raise ModelError(f"Several objectives are active ({names}). Deactivate all but one.")

    @property
    def horizon(self) -> tuple[float, float]:
        return self.points[0], self.points[-1]

    @property
    def own_points(self) -> list[float]:
        """The time points that the user chose, rather than a discretisation."""
        chosen = (time for each in self.time_sets if not is_discretised(each) for time in each)
        return sorted({*self.horizon, *chosen})

    def is_total(self, expression: Any) -> bool:
        """Whether a named expression is an Integral over time, rather than a sum over a grid."""
        component = expression.parent_component()
        return isinstance(component, Integral) and self.is_time(component.get_continuousset())

    def add_hold(self, name: str, hold: Hold, rows: list[Any]) -> None:
        """Its free pieces become scalars, in place of these rows."""
        self.holds[name] = hold
        self.scalars |= {each.name: each.member for each in hold.pieces if not each.member.fixed}
        gone = set(map(id, rows))
        self.plain_constraints = [row for row in self.plain_constraints if id(row) not in gone]
        count = sum(piece.low < piece.high for piece in hold.pieces)
        self.notes.append(
            f"{hold.label} holds {name} constant on {count} piece{'s' * (count > 1)}."
        )

    def refuse_subsets_of_time(self) -> None:
        """Call this once the holds are known."""
        left = {id(row.parent_component()) for row in self.plain_constraints}
        with self.faults:
            for component in self._on_subsets:
                if id(component) in left or not len(component):
                    self._note_subset(component)

    def _note_subset(self, component: Any) -> None:
        time = self.time.name
        fault = f"indexed by a set made from {time}, which holds only its present points."
        remedy = f"Index by {time} itself, and return Constraint.Skip where a rule does not apply."
        self.faults.add(Fault("{} is " + fault, "{} are " + fault, remedy), component.name)

    def _note_sets(self) -> None:
        if len(self.time_sets) > 1:
            self.notes.append(
                f"{listed(each.name for each in self.time_sets)} are all read as time."
            )
        self.notes += [
            f"{each.name} is not time, and keeps its discretisation at {len(each)} points."
            for each in self._coordinates
            if is_discretised(each)
        ]

    @property
    def finite_elements(self) -> list[float]:
        """The ends of the elements, if the user discretised the model."""
        return list(self.time.get_finite_elements()) if self.discretised else []

    def _visit(self, block: Any, above: Family | None, route: tuple[Any, ...], time: Any) -> None:
        playing = self.is_playing(block if above is None else above.anchor.parent_block())
        for component in block.component_objects(descend_into=False):
            if playing:
                note_unknown_type(component, self.faults)
            if component.is_reference():
                if playing:
                    self._check_reference(component)
                continue
            if component.ctype is ContinuousSet and not self.is_time(component):
                self._coordinates.append(component)
            position = self.locate.position(component)
            if position is not None and above is None:
                self.anchors.append(component)
            if component.ctype in _INERT:
                continue
            if position is None and above is None and isinstance(component, ASSIGNABLE):
                self.timeless.append(component)
            # Inside a block that is indexed by time, a row may be active at other times.
            counts = playing and (component.active or above is not None)
            if component.ctype in (pyo.Constraint, pyo.Objective) and (
                not counts
                or (self.discretised and discretises_time(component, self.locate, self.time_sets))
            ):
                continue
            self._check_index(component, above)
            if component.ctype in _VALUES:
                continue
            if index := self.locate.time_index(component):
                self._add_families(component, *index)
            else:
                for place, data in component.items():
                    self._add_member(data, above, (*route, (component.local_name, place)), time)
            if isinstance(component, pyo.ConstraintList) and above is None:
                self.lists.append(component)

    def is_playing(self, block: Any) -> bool:
        """Variables may live anywhere, but rows count only in active parts of the given block."""
        while block is not None and block.active:
            if block is self.model:
                return True
            block = block.parent_block()
        return False

    def _check_reference(self, reference: Any) -> None:
        """Its members are read where they live, so they have to count there."""
        if reference.ctype in (pyo.Constraint, pyo.Objective, pyo.Block) and reference.active:
            for member in reference.values():
                if member.active and not self.is_playing(member.parent_block()):
                    raise ModelError(
                        f"The Reference {reference.name} brings in {member.name} from outside the "
                        "active model. Declare that on the model, or delete the Reference."
                    )

    def _check_index(self, component: Any, above: Family | None) -> None:
        if component.is_indexed():
            subsets = component.index_set().subsets(expand_all_set_operators=True)
            timed = any(map(self.is_time, subsets))
            if timed and above is not None:
                raise ModelError(
                    f"{component.name} is indexed by time inside a block that is indexed by "
                    "time, which couples two times. Remove one of the two indices."
                )
            if timed and self.locate.position(component) is None:
                if component.ctype is pyo.Constraint:
                    self._on_subsets.append(component)
                else:
                    self._note_subset(component)
        if component.ctype not in _VALUES:
            timed = self.locate.position(component) is not None
            count = len(component.index_set() if timed else component)
            self._member_count += count
            self._member_counts[component.local_name] += count
            if self._member_count > MAX_MEMBERS:
                remedy = (
                    "Pass the model before time is discretised."
                    if self.discretised
                    else "Make it smaller."
                )
                what = "variables and rows, counting each time point"
                raise too_large(MAX_MEMBERS, what, self._member_counts, remedy)

    def _table(self, component: Any) -> dict[str, Family]:
        if component.ctype in _VARIABLES:
            return self.variables
        return self.constraints if component.ctype is pyo.Constraint else self.blocks

    def _add_families(self, component: Any, position: int, time_set: Any) -> None:
        if component.ctype is pyo.Objective:
            raise ModelError(
                f"The objective {component.name} is indexed by time. Use one objective, at the "
                "final time or with an Integral."
            )
        table = self._table(component)
        for index in component.index_set():
            name, time = self.locate.entry(component, index)
            parts = as_tuple(index)
            rest = parts[:position] + parts[position + 1 :]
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
        component = data.parent_component()
        if isinstance(data, BlockData):
            self._visit(data, above, route if above else (), time)
        elif component.ctype is pyo.Objective:
            if is_active(data):
                self.objectives.append(data)
        elif component.ctype not in (*_VARIABLES, pyo.Constraint):
            return
        elif above is not None:
            name = self._claim(self.locate(data)[0], (id(above), route))
            family = Family(name, above.anchor, above.position, above.time, above.rest, route)
            self._table(component).setdefault(name, family).members[time] = data
        elif component.ctype in _VARIABLES:
            self.scalars[self._claim(self.locate(data)[0], id(data))] = data
        elif data.active:
            self._claim(self.locate(data)[0], id(data))
            self.plain_constraints.append(data)
        self._check_row_count()

    def _claim(self, name: str, bearer: Any) -> str:
        """From here on a name stands for its bearer, so two with one name would be merged."""
        if self._bearers.setdefault(name, bearer) != bearer:
            raise ModelError(
                f"Two parts of the model are both called {name}. Rename one, or index them by "
                "values that print differently."
            )
        return name

    def _check_row_count(self) -> None:
        tables = (self.variables, self.scalars, self.constraints, self.plain_constraints)
        if sum(map(len, tables)) > MAX_ROWS:
            names = [*self.variables, *self.scalars, *self.constraints]
            names += map(member_name, self.plain_constraints)
            remedy = "Make it smaller, and index rows that hold at all times by the ContinuousSet."
            counts = Counter(map(component_of, names))
            raise too_large(
                MAX_ROWS, "variables and constraints", counts, self._coarser() or remedy
            )

    def _coarser(self) -> str:
        grids = [f"{each.name} ({len(each)} points)" for each in self._coordinates]
        return f"Discretise {listed(grids)} more coarsely." if grids else ""

    def _is_rate(self, family: Family) -> bool:
        if not isinstance(family.anchor, DerivativeVar):
            return False
        in_time = set(map(self.is_time, family.anchor.get_continuousset_list()))
        if len(in_time) > 1:
            raise ModelError(
                f"{family.anchor.name} is a derivative in time and in another coordinate. Declare "
                "it as the derivative in the coordinate of a derivative in time."
            )
        return in_time.pop()

    def check_state_count(self, counts: Counter[str]) -> None:
        """`counts` says how many states each cause gives."""
        if counts.total() > MAX_STATES:
            remedy = "A tube has an equation for each pair of states, so have fewer of these."
            raise too_large(MAX_STATES, "states", counts, f"{remedy} {self._coarser()}".strip())

    def _pair_derivatives(self) -> dict[str, str]:
        declared = list(filter(self._is_rate, self.variables.values()))
        pairs: dict[str, str] = {}
        for family in sorted(declared, key=lambda f: len(f.anchor.get_continuousset_list())):
            base, index = family.anchor.get_state_var(), family.index(self.points[0])
            found = self.locate(base[index]) if base.is_reference() else None
            name = (found or self.locate.entry(base, index))[0]
            for _ in family.anchor.get_continuousset_list()[1:]:
                if name not in pairs:
                    raise ModelError(
                        f"{family.name} is a higher derivative, and {name} has no initial slope. "
                        f"Declare the DerivativeVar of {name} too, and fix its initial value."
                    )
                name = pairs[name]
            if name in pairs:
                raise ModelError(
                    f"{family.name} and {pairs[name]} are both the derivative of {name}. Keep one."
                )
            pairs[name] = family.name
        return pairs

    def label(self, name: str, time: float | None) -> str:
        """What the user calls a variable or constraint at one time."""
        family = self.variables.get(name) or self.constraints.get(name)
        if family is None or time is None:
            return name
        if time in family.members:
            return member_name(family.members[time])
        return f"{name} at t = {time:g}"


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
