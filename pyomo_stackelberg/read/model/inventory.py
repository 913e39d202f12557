"""A list of everything in a user's model, with the members that differ only in time together."""

from __future__ import annotations

from collections import Counter
from typing import Any

from pyomo.dae import Integral

from .families import Family, Hold
from .faults import Fault, Faults, listed
from .names import Locator, member_name
from .size_limits import MAX_STATES, too_large
from .time_sets import find_time_sets, is_discretised


class Inventory:
    """Walks the model once, and refuses what no game can contain."""

    def __init__(self, model: Any, interpolation: str | None = None) -> None:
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
        self.on_subsets: list[Any] = []
        """The Constraints that are indexed by a set made from time, which only a hold may be."""
        self.coordinates: list[Any] = []
        """The ContinuousSets that are not time."""
        self.derivatives: dict[str, str] = {}
        """The name of each variable's derivative in time, where one is declared."""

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
            for component in self.on_subsets:
                if id(component) in left or not len(component):
                    self.note_subset(component)

    def note_subset(self, component: Any) -> None:
        time = self.time.name
        fault = f"indexed by a set made from {time}, which holds only its present points."
        remedy = f"Index by {time} itself, and return Constraint.Skip where a rule does not apply."
        self.faults.add(Fault("{} is " + fault, "{} are " + fault, remedy), component.name)

    @property
    def finite_elements(self) -> list[float]:
        """The ends of the elements, if the user discretised the model."""
        return list(self.time.get_finite_elements()) if self.discretised else []

    def is_playing(self, block: Any) -> bool:
        """Variables may live anywhere, but rows count only in active parts of the given block."""
        while block is not None and block.active:
            if block is self.model:
                return True
            block = block.parent_block()
        return False

    def grid_advice(self) -> str:
        grids = [f"{each.name} ({len(each)} points)" for each in self.coordinates]
        return f"Discretise {listed(grids)} more coarsely." if grids else ""

    def check_state_count(self, counts: Counter[str]) -> None:
        """`counts` says how many states each cause gives."""
        if counts.total() > MAX_STATES:
            remedy = "A tube has an equation for each pair of states, so have fewer of these."
            raise too_large(MAX_STATES, "states", counts, f"{remedy} {self.grid_advice()}".strip())

    def label(self, name: str, time: float | None) -> str:
        """What the user calls a variable or constraint at one time."""
        family = self.variables.get(name) or self.constraints.get(name)
        if family is None or time is None:
            return name
        if time in family.members:
            return member_name(family.members[time])
        return f"{name} at t = {time:g}"
