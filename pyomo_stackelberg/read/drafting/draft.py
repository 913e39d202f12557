"""The game while it is being put together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca

from ...problem.implicit import ImplicitBlock
from ...problem.moments import changed_outputs
from ...problem.piecewise import Array
from ..equations.data_table import DataTable
from ..equations.symbolic import column, symbols_in
from ..model.faults import component_of
from ..model.players import Choice


@dataclass(eq=False)
class State:
    name: str
    symbol: ca.SX
    rate: ca.SX
    """With respect to the user's time."""
    start: ca.SX
    cause: str = ""
    """What it comes from, to say if the states are too many."""


@dataclass(frozen=True, eq=False)
class Input:
    choice: Choice
    symbol: ca.SX

    @property
    def timed(self) -> bool:
        return self.choice.kind == "timed"


@dataclass(eq=False)
class Requirement:
    """`expression <= 0`, or `expression == 0`."""

    name: str
    expression: ca.SX
    allowance: ca.SX
    """The rounding error of the expression, which numbers put into it would hide."""
    on_path: bool
    followers: bool
    equality: bool = False
    keeps_owner: bool = False
    """It comes from states or the leader's inputs, even if only the follower's are left in it."""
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
    """Each state that stands for another at a time inside the horizon, with that and the time."""
    root_pins: list[RootPin] = field(default_factory=list)
    moments: list[dict[str, ca.SX]] = field(default_factory=list)
    """Outputs for single instants. `moment_kinds` has the place here for each such time."""
    moment_kinds: dict[float, int] = field(default_factory=dict)
    earlier_data: set[int] = field(default_factory=set)
    """The data in them that are taken from just before the instant."""

    def add_state(self, name: str, rate: ca.SX, start: ca.SX, cause: str = "") -> ca.SX:
        self.states.append(State(name, ca.SX.sym(name), rate, start, cause or component_of(name)))
        return self.states[-1].symbol

    def rewrite(self, change: Callable[[ca.SX], ca.SX]) -> None:
        """Applies an elementwise change to all expressions at once."""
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
    return symbols_in(column(item.symbol for item in items))
