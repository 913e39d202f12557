"""A game as the proof reads it: in the user's units, with no number rounded any further."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import casadi as ca
import numpy as np

from ..problem import Array, Condition, FollowerInputs, Piecewise, Problem
from ..problem.costs import one_sided_states
from .arithmetic import Cells, Formula, Interval, Model, Numbers, Path, Value
from .roots import Roots


class Unproved(Exception):
    """Raised when a step of the proof fails, first at `time`. It never leaves the package."""

    def __init__(self, reason: str, time: float = 0.0) -> None:
        super().__init__(reason)
        self.time = time


def require(holds: Array, cells: Cells, reason: str) -> None:
    """Raise `Unproved` unless `holds`, whose first axis runs over the cells, is true throughout."""
    failed = ~holds.reshape(len(cells), holds.size // len(cells)).all(1)
    if failed.any():
        raise Unproved(reason, float(cells.low[failed.argmax()]))


class ExactGame:
    """A game with symbols for its numbers, and with the follower's w and v scaled to [-1, 1].

    Variables are named by their position in (x, u, w, v, d).
    """

    def __init__(self, problem: Problem, shifts: Mapping[int, float] | None = None) -> None:
        """`shifts` replaces fractional powers that touch zero, as `Roots.shifted` describes."""
        self.problem = p = Roots(problem).shifted(shifts) if shifts else problem
        self.shifts = shifts or {}
        data = Path.of(p.data)
        # The reader's data have the error of their fit. Those of the shifts are 0.5 +- 0.5.
        radius = np.full(data.model.shape, 0.5)
        radius[:, : problem.d.numel()] = 0 if problem.data_error is None else problem.data_error
        self.data = Path(data.breaks, Model(data.model.coefficients, radius))
        groups = p.x, p.u, p.w, p.v, p.d
        self.variables, self.numbers = ca.vertcat(*groups), Numbers()
        positions = np.split(
            np.arange(self.variables.numel()), np.cumsum([g.numel() for g in groups])
        )
        self.x, self.u, self.w, self.v, self.d = (tuple(each.tolist()) for each in positions[:-1])
        self.moved = tuple(p.moved_states())
        self.still = tuple(i for i in self.x if i not in self.moved)
        self.varying = self.w + self.d + tuple(np.compress(~p.leader.constant, self.u).tolist())
        """The inputs and data that may change with time."""
        self.sides = one_sided_states(p)
        """The cost states that nothing depends on, each with the side that a tube bounds."""
        self._boxes = ca.vertcat(self._from_unit(p.follower), self._from_unit(p.follower_constants))
        self.rate, self.start = self.exact(p.rate), self.exact(p.start)
        self.expression = cache(lambda condition: self.exact(condition.expression))
        self.value = cache(lambda condition: self.formula(self.expression(condition)))

    def _from_unit(self, inputs: FollowerInputs) -> ca.SX:
        low, high = (
            self.numbers.hidden(ca.SX(side), self.variables)
            for side in (inputs.lower, inputs.upper)
        )
        return low + (high - low) * (1 + inputs.symbols) / 2

    def exact(self, expressions: ca.SX) -> ca.SX:
        """Return the expressions with symbols for their numbers, and in the scaled w and v."""
        hidden = self.numbers.hidden(ca.SX(expressions), self.variables)
        return ca.substitute(hidden, self.symbols(self.w + self.v), self._boxes)

    def symbols(self, positions: Sequence[int]) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *(self.variables[k] for k in positions))

    def reads(self, expressions: ca.SX, among: Sequence[int]) -> tuple[int, ...]:
        """Return the positions in `among` on which the expressions depend by their structure."""
        if not among:
            return ()
        columns = ca.jacobian_sparsity(expressions, self.symbols(among)).get_col()
        return tuple(among[k] for k in sorted(set(columns)))

    def formula(self, expressions: ca.SX) -> Formula:
        return Formula(expressions, self.variables, self.numbers)


def applies_on(condition: Condition, cells: Cells) -> Array:
    """Return whether each cell lies wholly in one of the condition's windows.

    An instant at the end of a window takes its data from the next piece. A rule is still a valid
    cut there, since the reader makes it zero outside its windows.
    """
    spans = np.reshape(((0, 1),) if condition.windows is None else condition.windows, (-1, 2))
    inside = (spans[:, 0] <= cells.low[:, None]) & (cells.high[:, None] <= spans[:, 1])
    return np.asarray(inside.any(1))


@dataclass(frozen=True, eq=False)
class Known:
    """The variables that are enclosed as functions of time. `on` gives zero for the others."""

    game: ExactGame
    strategy: Piecewise
    parts: tuple[tuple[tuple[int, ...], Path], ...]

    @classmethod
    def under(cls, game: ExactGame, strategy: Piecewise) -> Known:
        return cls(game, strategy, ((game.u, Path.of(strategy)), (game.d, game.data)))

    def replying(self, constants: Array, inputs: Piecewise) -> Known:
        """Return these with a reply of the follower, whose inputs are constant on each piece."""
        if inputs.degree or not (np.abs(np.append(constants, inputs.coefficients)) <= 1).all():
            raise Unproved("the reply leaves the follower's bounds")
        fixed = Path.of(Piecewise.constant(constants))
        return self.including(self.game.w, Path.of(inputs)).including(self.game.v, fixed)

    def including(self, positions: tuple[int, ...], path: Path) -> Known:
        return replace(self, parts=(*self.parts, (positions, path)))

    def holds(self, positions: Sequence[int]) -> bool:
        return set(positions) <= {k for own, _ in self.parts for k in own}

    @property
    def breaks(self) -> Array:
        return np.unique(np.concatenate([path.breaks for _, path in self.parts]))

    def on(self, cells: Cells) -> list[Value]:
        """Enclose every variable on these cells, in the order of `ExactGame.variables`."""
        values: list[Value] = [Interval.of(0.0)] * self.game.variables.numel()
        for positions, path in self.parts:
            if not positions:
                continue
            model, source = path.on(cells), path.model
            # Steps stay exact, so that an input on the edge of a function's domain is inside it.
            steps = np.abs(source.coefficients[..., 1:]).sum((0, 2)) + source.radius.sum(0) == 0
            levels = source.mean[path.pieces_of(cells)]
            for k, position in enumerate(positions):
                values[position] = Interval.of(levels[:, k]) if steps[k] else model[:, k]
        return values


def ranges(values: Sequence[Value]) -> list[Interval]:
    return [value if isinstance(value, Interval) else value.range for value in values]
