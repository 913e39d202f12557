"""The game while it is being put together."""

from __future__ import annotations

from collections.abc import Callable, Set
from dataclasses import dataclass, field

import casadi as ca

from ...problem.description import taken_as_defined
from ...problem.implicit import ImplicitBlock
from ...problem.moments import changed_outputs
from ...problem.piecewise import Array
from ...problem.tape import Tape
from ..equations.data_table import DataTable
from ..equations.symbolic import column, symbols_in
from ..model.faults import component_of, listed
from ..model.players import Choice


@dataclass(eq=False)
class State:
    name: str
    symbol: ca.SX
    rate: ca.SX
    """The derivative with respect to the user's time."""
    start: ca.SX
    cause: str
    """What the state comes from, which a refusal of too many states names."""


@dataclass(frozen=True, eq=False)
class Input:
    choice: Choice
    symbol: ca.SX

    @property
    def timed(self) -> bool:
        return self.choice.kind == "timed"


@dataclass(eq=False)
class Requirement:
    """A constraint `expression <= 0` or `expression == 0`, before it becomes a Condition."""

    name: str
    expression: ca.SX
    allowance: ca.SX
    """The expression's rounding error, kept apart since substituting numbers would hide it."""
    on_path: bool
    followers: bool
    """Whether the follower must keep it. Otherwise the leader must ensure it."""
    equality: bool = False
    keeps_owner: bool = False
    """Whether it keeps its owner even if substitution leaves only the follower's variables."""
    applies: Array | None = None
    """The pieces on which it holds, unless that is all of them. Elsewhere it is zero."""
    remedy: str = ""
    """What to advise if a game cannot hold it, where the usual advice does not fit."""


@dataclass(frozen=True, eq=False)
class RootPin:
    """The values that initial conditions give to a root, as `T[0].fix(300)` does."""

    block: ImplicitBlock
    operands: ca.SX
    values: ca.SX

    def changed(self, change: Callable[[ca.SX], ca.SX]) -> RootPin:
        return RootPin(self.block, change(self.operands), change(self.values))


@dataclass
class Draft:
    data: DataTable
    leader: list[Input]
    follower: list[Input]
    states: list[State] = field(default_factory=list)
    user_states: int = 0
    requirements: list[Requirement] = field(default_factory=list)
    payoff: ca.SX = field(default_factory=lambda: ca.SX(0))
    outputs: dict[str, ca.SX] = field(default_factory=dict)
    knots: set[float] = field(default_factory=set)
    assumptions: list[str] = field(default_factory=list)
    samples: dict[State, tuple[State, float]] = field(default_factory=dict)
    """Maps each added state that stores a state's value at an inner time to that state and time."""
    root_pins: list[RootPin] = field(default_factory=list)
    moments: list[dict[str, ca.SX]] = field(default_factory=list)
    """The outputs at single instants. `moment_kinds` maps each such time to its entry."""
    moment_kinds: dict[float, int] = field(default_factory=dict)
    earlier_data: set[int] = field(default_factory=set)
    """The data symbols in `moments` that take their value from just before the instant."""

    @property
    def inputs(self) -> list[Input]:
        return self.leader + self.follower

    @property
    def timed_inputs(self) -> list[Input]:
        return [item for item in self.inputs if item.timed]

    def add_state(self, name: str, rate: ca.SX, start: ca.SX, cause: str = "") -> ca.SX:
        self.states.append(State(name, ca.SX.sym(name), rate, start, cause or component_of(name)))
        return self.states[-1].symbol

    def drop_outputs(self, reading: Set[int]) -> None:
        """Drop the outputs that read these symbols. The proof cannot then show that they exist."""
        names = [name for name, value in self.outputs.items() if symbols_in(value) & reading]
        dropped = column(self.outputs.pop(name) for name in names)
        held = Tape.record(column(ca.symvar(dropped)), dropped).partial_steps() if names else []
        if doubtful := [name for name, steps in zip(names, held, strict=True) if steps]:
            self.assumptions.append(taken_as_defined(listed(doubtful)))

    def rewrite(self, change: Callable[[ca.SX], ca.SX]) -> None:
        """Apply an elementwise change to all expressions at once."""
        changed = iter(ca.vertsplit(change(self.expressions())))
        for state in self.states:
            state.rate, state.start = next(changed), next(changed)
        for requirement in self.requirements:
            requirement.expression, requirement.allowance = next(changed), next(changed)
        self.payoff = next(changed)
        self.outputs = dict(zip(self.outputs, changed, strict=True))
        self.moments = [changed_outputs(each, change) for each in self.moments]

    def expressions(self) -> ca.SX:
        pairs = [(state.rate, state.start) for state in self.states]
        pairs += [(item.expression, item.allowance) for item in self.requirements]
        items = [item for pair in pairs for item in pair]
        return ca.densify(column([*items, self.payoff, *self.outputs.values()]))


def identities(items: list[Input] | list[State]) -> set[int]:
    """Return the hashes of the items' symbols, as `symbols_in` gives them."""
    return symbols_in(column(item.symbol for item in items))
