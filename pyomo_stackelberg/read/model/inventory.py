"""A list of everything in a user's model, with the members that differ only in time together."""

from __future__ import annotations

from collections import Counter
from typing import Any

from pyomo.dae import Integral

from .families import Family, Hold
from .faults import Fault, Faults, listed
from .names import Locator, member_name
from .size_limits import MAX_STATES, too_large
from .time_sets import all_points, find_time_sets, is_discretised


class Inventory:
    """The model's variables, constraints and blocks by name, and notes on how they were read.

    `take_inventory` fills it. Whatever is indexed by time is listed as a Family.
    """

    def __init__(self, model: Any, interpolation: str | None) -> None:
        self.model, self.interpolation = model, interpolation
        self.time_sets = find_time_sets(model)
        self.time = self.time_sets[0]
        self.points: list[float] = all_points(self.time_sets)
        self.discretised = any(map(is_discretised, self.time_sets))
        self.locate = Locator(self.time_sets)
        self.is_time = self.locate.is_time
        self.faults = Faults()
        self.variables: dict[str, Family] = {}
        self.scalars: dict[str, Any] = {}
        """The variables that are not indexed by time, and the free pieces of held inputs."""
        self.constraints: dict[str, Family] = {}
        self.blocks: dict[str, Family] = {}
        self.plain_constraints: list[Any] = []
        """The active rows that are not indexed by time."""
        self.objectives: list[Any] = []
        self.anchors: list[Any] = []
        """Every component that is indexed by time, active or not, since a rule may use it."""
        self.lists: list[Any] = []
        """The ConstraintLists, to which a rule must not add rows."""
        self.timeless: list[Any] = []
        """The components without a time index that a rule could assign to."""
        self.notes: list[str] = []
        """How parts of the model were read, where a user may expect otherwise."""
        self.warnings: list[str] = []
        """Notes that are also logged, since the user may well have meant something else."""
        self.holds: dict[str, Hold] = {}
        self.interpolated: dict[str, None] = {}
        """The names of the data that `interpolation` was applied to, in order."""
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
        """The time points that the user chose, without those that a discretisation added."""
        chosen = (time for each in self.time_sets if not is_discretised(each) for time in each)
        return sorted({*self.horizon, *chosen})

    def is_total(self, expression: Any) -> bool:
        """Return whether a named expression is an Integral over time, not over a coordinate."""
        component = expression.parent_component()
        return isinstance(component, Integral) and self.is_time(component.get_continuousset())

    def add_hold(self, name: str, hold: Hold, rows: list[Any]) -> None:
        """Record that an input is held. Its free pieces become scalars, and replace `rows`."""
        self.holds[name] = hold
        self.scalars |= {each.name: each.member for each in hold.pieces if not each.member.fixed}
        gone = set(map(id, rows))
        self.plain_constraints = [row for row in self.plain_constraints if id(row) not in gone]
        count = sum(piece.low < piece.high for piece in hold.pieces)
        self.notes.append(
            f"{hold.label} holds {name} constant on {count} piece{'s' * (count > 1)}."
        )

    def refuse_subsets_of_time(self) -> None:
        """Refuse each Constraint over a subset of time that has not turned out to be a hold."""
        left = {id(row.parent_component()) for row in self.plain_constraints}
        with self.faults:
            for component in self.on_subsets:
                if id(component) in left or not len(component):
                    self.note_subset(component)

    def note_subset(self, component: Any) -> None:
        """Record the fault of a component that is indexed by a subset of the time points."""
        time = self.time.name
        fault = f"indexed by a set made from {time}, which holds only its present points."
        remedy = f"Index by {time} itself, and return Constraint.Skip where a rule does not apply."
        self.faults.add(Fault("{} is " + fault, "{} are " + fault, remedy), component.name)

    @property
    def finite_elements(self) -> list[float]:
        """The ends of the finite elements, or nothing if the user did not discretise time."""
        return list(self.time.get_finite_elements()) if self.discretised else []

    def is_playing(self, block: Any) -> bool:
        """Return whether a block is an active part of the game's model, so that its rows count.

        Variables may live anywhere, also outside that model.
        """
        while block is not None and block.active:
            if block is self.model:
                return True
            block = block.parent_block()
        return False

    def grid_advice(self) -> str:
        """Return the advice to coarsen the coordinates' grids, or "" if there are none."""
        grids = [f"{each.name} ({len(each)} points)" for each in self.coordinates]
        return f"Discretise {listed(grids)} more coarsely." if grids else ""

    def check_state_count(self, counts: Counter[str]) -> None:
        """Refuse too many states. `counts` has their number for each cause."""
        if counts.total() > MAX_STATES:
            remedy = "A tube has an equation for each pair of states, so have fewer of these."
            raise too_large(MAX_STATES, "states", counts, f"{remedy} {self.grid_advice()}".strip())

    def label(self, name: str, time: float | None) -> str:
        """Return the user's name for a variable or constraint at one time."""
        family = self.variables.get(name) or self.constraints.get(name)
        if family is None or time is None:
            return name
        if time in family.members:
            return member_name(family.members[time])
        return f"{name} at t = {time:g}"
