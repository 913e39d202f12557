"""A game as CasADi expressions, free of Pyomo and of how the user spelled it.

Time runs over [0, 1]. The symbols are

    x   states; the user's come first, then any that the reader added
    u   the leader's inputs, those that are constant in time included
    w   the follower's inputs that vary in time
    v   the follower's constants; they enter only `start` and the start rules, so a constant
        that is needed later is carried by a state of its own
    d   data: every number that varies in time
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from .implicit import ImplicitBlock
from .moments import Moments
from .piecewise import Array, Piecewise
from .tape import SYMBOLIC, Tape, holds_implicit

When = Literal["start", "path", "end"]


@dataclass(frozen=True, eq=False)
class Condition:
    """The scalar inequality `expression <= 0`.

    A path condition reads (x, u, w, d). Outside its windows the reader makes the expression zero,
    and in a scaled problem it is -1 there. An end condition reads x at the final time
    and the constants in u. A start condition reads v and the constants in u, and only the
    follower has them.
    """

    name: str
    expression: ca.SX
    when: When = "path"
    equality: bool = False
    """Whether it is one half of an equality, so that no back-off can be kept from it."""
    unit: float = 1.0
    """The amount that 1 stands for in the user's own inequality, once the problem is scaled."""
    windows: tuple[tuple[float, float], ...] | None = None
    """The spans of time in which a path condition applies, or None if it always does."""

    def applies(self, times: ArrayLike) -> Array:
        """Return whether it applies at each time. The ends of a window belong to it."""
        spans = np.reshape(((0, 1),) if self.windows is None else self.windows, (-1, 2))
        column = np.asarray(times, float)[..., None]
        return np.asarray(((spans[:, 0] <= column) & (column <= spans[:, 1])).any(-1))


def taken_as_defined(names: str) -> str:
    """Return the assumption for variables that are not proved to have a value."""
    return (
        f"These variables are taken to have a value at all times: {names}. Each holds a root, "
        "logarithm or quotient that is not shown to be defined."
    )


def windows_of(breaks: Array, applies: Array) -> tuple[tuple[float, float], ...] | None:
    """Return the windows made of the pieces on which `applies` is true, or None for all of them."""
    if applies.all():
        return None
    ends = breaks[np.flatnonzero(np.diff(applies, prepend=False, append=False))].tolist()
    return tuple(zip(ends[::2], ends[1::2], strict=True))


@dataclass(frozen=True, eq=False)
class LeaderInputs:
    symbols: ca.SX
    names: tuple[str, ...]
    lower: Array
    """The bounds hold at all times, and may be infinite. Those that vary are also conditions."""
    upper: Array
    constant: Array
    """Whether each input is constant in time, as a design variable or an initial value is."""
    guess: Array
    """The value that the user's variable holds, or NaN."""
    pieces: dict[str, tuple[str, float, float]] = field(default_factory=dict)
    """For each constant that is one piece of a held input: that input, and the user's times."""


@dataclass(frozen=True, eq=False)
class FollowerInputs:
    """Variables in a finite box. Whatever else limits them is a follower rule."""

    symbols: ca.SX
    names: tuple[str, ...]
    lower: ca.SX
    """The bounds are expressions of d for w, and numbers for v."""
    upper: ca.SX


@dataclass(frozen=True, eq=False)
class Feedback:
    """Each of `inputs` is its feedforward plus gains @ (measured - reference)."""

    inputs: tuple[str, ...]
    measured: tuple[str, ...]
    gains: Piecewise
    """The gain matrix, row by row. Each row belongs to one input."""
    reference: Piecewise


@dataclass(frozen=True, eq=False)
class Invariants:
    """How a game's rates and payoff were rewritten, to read some states as sums of others."""

    written_rate: ca.SX
    """The rate as the user wrote it, which equals `rate` on every trajectory."""
    projection: Array
    """The matrix that gives those sums from x. It leaves the states of a trajectory as they are."""


@dataclass(frozen=True, eq=False)
class NamedExpression:
    """A function of the user's variables, and of data that vary in time."""

    variables: tuple[tuple[str, float | None], ...]
    """Each variable's name, with the user's time at which it is taken, or None for the present."""
    symbols: ca.SX
    """The symbols of the variables, and then those of the data."""
    value: ca.SX
    data: Piecewise
    data_error: Array
    sampled: bool = False
    """Whether the data could only be sampled, so that their error is an estimate."""
    moments: Mapping[float, NamedExpression] = field(default_factory=dict)
    """The Expression at each time in [0, 1] at which it jumps or has a value of its own."""


@dataclass(frozen=True, eq=False)
class Glossary:
    """What a model says beyond the game itself. Only look-ups and plots read it."""

    units: Mapping[str, str] = field(default_factory=dict)
    """The units of the variables and Expressions that have any."""
    time_unit: str = ""
    objective: tuple[str, ...] = ()
    """The variables that the objective is written in."""
    constraints: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The variables that each constraint is written in, by its name."""
    expressions: Mapping[str, NamedExpression] = field(default_factory=dict)
    unread: Mapping[str, str] = field(default_factory=dict)
    """For each of the model's other Expressions, why it could not be read."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The leader minimises the largest `payoff` that the follower can reach within its rules."""

    horizon: tuple[float, float]
    """The user's times that 0 and 1 stand for."""
    knots: Array
    """Times that every mesh contains: 0, 1, the user's own points, and jumps in the data."""
    x: ca.SX
    state_names: tuple[str, ...]
    user_states: int
    leader: LeaderInputs
    follower: FollowerInputs
    follower_constants: FollowerInputs
    d: ca.SX
    data: Piecewise
    rate: ca.SX
    """The derivative of x with respect to time in [0, 1], from (x, u, w, d)."""
    start: ca.SX
    """The state at time 0, from v and the constants in u."""
    payoff: ca.SX
    """The user's objective times `sense`, from x at time 1 and the constants in u."""
    sense: int
    """It is 1 where the user minimises, -1 where they maximise, and 0 without an objective."""
    limits: tuple[Condition, ...]
    """The leader's constraints, which must hold against every legal reply."""
    rules: tuple[Condition, ...]
    """The follower's constraints, which say which replies are legal."""
    outputs: dict[str, ca.SX]
    """Each of the user's variables by name, in the user's units, from (x, u, w, d).

    The follower's constants are not among them.
    """
    assumptions: tuple[str, ...] = ()
    """What the reader had to take on trust, as sentences that name the component."""
    data_error: Array | None = None
    """A bound on how far `data` is from the user's own, by piece and component. None is zero."""
    elements: Array = field(default_factory=lambda: np.zeros(0))
    """The ends of the user's finite elements, if they discretised. It only guides the search."""
    feedback: Feedback | None = None
    """The law that closed the loop. All expressions already hold it."""
    glossary: Glossary = field(default_factory=Glossary)
    invariants: Invariants | None = None
    final_outputs: tuple[str, ...] = ()
    """The outputs that are one number, and read x at time 1 whenever they are asked for."""
    moments: Moments = field(default_factory=Moments)
    """The values that replace `outputs` at single instants. They are never scaled."""

    @property
    def u(self) -> ca.SX:
        return self.leader.symbols

    @property
    def w(self) -> ca.SX:
        return self.follower.symbols

    @property
    def v(self) -> ca.SX:
        return self.follower_constants.symbols

    @property
    def follower_acts(self) -> bool:
        return bool(self.w.numel() + self.v.numel())

    def moved_states(self) -> list[int]:
        """Return the states that the follower can influence."""
        return self.influenced(self.w, self.v)

    def projected(self, expressions: ca.SX) -> ca.SX:
        """Return equal expressions that read the invariants, in which the tubes are narrow."""
        if self.invariants is None:
            return expressions
        return ca.substitute(expressions, self.x, ca.sparsify(self.invariants.projection) @ self.x)

    def rules_read_leader(self) -> bool:
        """Return whether the strategy has a say in which replies are legal."""
        led = ca.vertcat(self.u, *(self.x[i] for i in self.influenced(self.u, self.u)))
        return any(ca.jacobian_sparsity(rule.expression, led).nnz() for rule in self.rules)

    def looks_back(self, condition: Condition) -> bool:
        """Return whether an end condition reads earlier times, which hidden states carry to it."""
        hidden = ca.vertcat(ca.SX(0, 1), *self.x.elements()[self.user_states :])
        return condition.when == "end" and ca.depends_on(condition.expression, hidden)

    def influenced(self, in_rate: ca.SX, in_start: ca.SX) -> list[int]:
        """Return the states that these symbols of the rate, and of the start, can influence."""
        moved = {
            *ca.jacobian_sparsity(self.rate, in_rate).row(),
            *ca.jacobian_sparsity(self.start, in_start).row(),
        }
        links = list(zip(*ca.jacobian_sparsity(self.rate, self.x).get_triplet(), strict=True))
        while reached := {row for row, column in links if column in moved} - moved:
            moved |= reached
        return sorted(moved)

    def algebraic_roots(self) -> dict[ImplicitBlock, ca.SX]:
        """Return the operands of the root of each block of implicit equations among the outputs."""
        outputs = ca.vertcat(ca.SX(0, 1), *self.outputs.values())
        if not holds_implicit(outputs):
            return {}
        symbols = ca.vertcat(self.x, self.u, self.w, self.v, self.d)
        tape, found = Tape.record(symbols, outputs), {}
        for name, place in zip(self.outputs, tape.results, strict=True):
            kind, block, *rest = tape.steps[place]
            if kind == "implicit" and block.unknowns[rest[0]] == name:
                operands = Tape(tape.steps, rest[1:]).replay(symbols.elements(), SYMBOLIC)
                found[block] = ca.vertcat(*map(ca.SX, operands))
        return found

    def user_time(self, time: ArrayLike) -> Array:
        begin, end = self.horizon
        return begin + (end - begin) * np.asarray(time, float)
