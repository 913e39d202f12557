"""A list of everything in a user's model, with the members that differ only in time together."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Port

from ...errors import ModelError
from .names import Locator, as_tuple, member_name, time_position
from .size_limits import MAX_MEMBERS, MAX_ROWS, check_size, check_state_count

ASSIGNABLE = (pyo.Var, pyo.Param, pyo.Expression, pyo.Constraint, pyo.Block)
_VARIABLES = (pyo.Var, DerivativeVar)
_VALUES = (pyo.Param, pyo.Expression)
_INERT = (
    *(pyo.Set, pyo.SetOf, pyo.RangeSet, ContinuousSet, pyo.Suffix, Port),
    *(pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction, Integral),
)


@dataclass(eq=False)
class Family:
    """One variable, constraint or block through time."""

    name: str
    anchor: Any
    """The component that is indexed by time: the family's own, or a block above it."""
    position: int
    rest: tuple[Any, ...]
    """The anchor's index without time."""
    route: tuple[tuple[str, Any], ...] = ()
    """The local names and indices that lead down from such a block."""
    members: dict[float, Any] = field(default_factory=dict)
    """What the model holds at its own time points."""

    def index(self, time: Any) -> Any:
        if not self.rest:
            return time
        return (*self.rest[: self.position], time, *self.rest[self.position :])


def is_fixed_throughout(family: Family) -> bool:
    return len(family.members) > 1 and all(member.fixed for member in family.members.values())


def is_active(data: Any) -> bool:
    while data is not None:
        if not data.active:
            return False
        data = data.parent_block()
    return True


def refuse_unknown_type(component: Any) -> None:
    known = (*_VARIABLES, *_VALUES, *_INERT, pyo.Constraint, pyo.Objective, pyo.Block)
    if component.ctype not in known and component.active:
        raise ModelError(
            f"{component.name} is of type {component.ctype.__name__}, which a game cannot hold. "
            "Rewrite it with Vars and Constraints, or deactivate or delete it."
        )


class Inventory:
    """Walks the model once, and refuses what no game can contain."""

    def __init__(self, model: Any) -> None:
        _check_model(model)
        self.model = model
        self.time = _time_set(model)
        self.points: list[float] = list(self.time)
        self.discretised = "scheme" in self.time.get_discretization_info()
        self.locate = Locator()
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
        self._member_count = 0
        self._bearers: dict[str, Any] = {}
        self._visit(model.model(), None, (), None)
        self.derivatives = self._pair_derivatives()
        """The name of each variable's derivative, where one is declared."""
        if len(self.objectives) > 1:
            names = ", ".join(objective.name for objective in self.objectives[:3])
            raise ModelError(f"Several objectives are active ({names}). Deactivate all but one.")

    @property
    def horizon(self) -> tuple[float, float]:
        return self.points[0], self.points[-1]

    @property
    def own_points(self) -> list[float]:
        """The time points that the user chose, rather than a discretisation."""
        return list(self.horizon) if self.discretised else self.points

    def _visit(self, block: Any, above: Family | None, route: tuple[Any, ...], time: Any) -> None:
        playing = self.is_playing(block if above is None else above.anchor.parent_block())
        for component in block.component_objects(descend_into=False):
            if playing:
                refuse_unknown_type(component)
            if component.is_reference():
                if playing:
                    self._check_reference(component)
                continue
            position = time_position(component)
            if position is not None and above is None:
                self.anchors.append(component)
            if component.ctype in _INERT:
                continue
            if position is None and above is None and isinstance(component, ASSIGNABLE):
                self.timeless.append(component)
            # Inside a block that is indexed by time, a row may be active at other times.
            counts = playing and (component.active or above is not None)
            if component.ctype in (pyo.Constraint, pyo.Objective) and (
                not counts or self._is_discretisation(component)
            ):
                continue
            self._check_index(component, above)
            if component.ctype in _VALUES:
                continue
            if position is not None:
                self._add_families(component, position)
            else:
                for index, data in component.items():
                    self._add_member(data, above, (*route, (component.local_name, index)), time)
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

    def _is_discretisation(self, constraint: Any) -> bool:
        if not self.discretised:
            return False
        if isinstance(constraint, pyo.ConstraintList):
            stem, found, _ = constraint.local_name.partition("_interpolation_constraints")
            return bool(found) and isinstance(constraint.parent_block().component(stem), pyo.Var)
        # Not by its name, which a row of the user's may have as well.
        rule = getattr(getattr(constraint, "rule", None), "_fcn", None)
        return getattr(rule, "__module__", "") == "pyomo.dae.misc"

    def _check_index(self, component: Any, above: Family | None) -> None:
        if component.is_indexed():
            subsets = component.index_set().subsets(expand_all_set_operators=True)
            timed = any(subset is self.time for subset in subsets)
            if timed and above is not None:
                raise ModelError(
                    f"{component.name} is indexed by time inside a block that is indexed by "
                    "time, which couples two times. Remove one of the two indices."
                )
            if timed and time_position(component) is None:
                raise ModelError(
                    f"{component.name} is indexed by a set made from {self.time.name}, which "
                    f"holds only its present points. Index it by {self.time.name} itself, and "
                    "return Constraint.Skip at times when a rule does not apply."
                )
        if component.ctype not in _VALUES:
            timed = time_position(component) is not None
            self._member_count += len(component.index_set() if timed else component)
            remedy = "Pass the model before it is discretised, or make it smaller."
            check_size(self._member_count, MAX_MEMBERS, "variables and rows", remedy)

    def _table(self, component: Any) -> dict[str, Family]:
        if component.ctype in _VARIABLES:
            return self.variables
        return self.constraints if component.ctype is pyo.Constraint else self.blocks

    def _add_families(self, component: Any, position: int) -> None:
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
                table[name] = Family(name, component, position, rest)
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
            family = Family(name, above.anchor, above.position, above.rest, route)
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
        remedy = "Make it smaller, and index rows that hold at all times by the ContinuousSet."
        check_size(sum(map(len, tables)), MAX_ROWS, "variables and constraints", remedy)

    def _pair_derivatives(self) -> dict[str, str]:
        declared = [f for f in self.variables.values() if isinstance(f.anchor, DerivativeVar)]
        check_state_count(len(declared))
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


def _time_set(model: Any) -> Any:
    sets = list(model.model().component_objects(ContinuousSet, descend_into=True))
    if not sets:
        raise ModelError(
            f"The model {model.name} has no ContinuousSet. Declare time as a "
            "pyomo.dae.ContinuousSet, and the dynamics with DerivativeVar."
        )
    if len(sets) > 1:
        raise ModelError(
            f"The model has several ContinuousSets ({', '.join(s.name for s in sets[:3])}). Keep "
            "one for time, shared by all blocks; discretise other coordinates with a Set."
        )
    if not -float("inf") < sets[0].first() < sets[0].last() < float("inf"):
        raise ModelError(f"The ContinuousSet {sets[0].name} is infinite. Give it finite bounds.")
    return sets[0]
