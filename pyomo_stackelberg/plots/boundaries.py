"""Where constraints on one or two variables become active, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..problem import Array, Condition, Piecewise, Problem
from ..problem.batch import Batch
from ..problem.scaling import Scaling

_STEPS = np.sinh(np.linspace(-12, 12, 161)) / 10
"""Distances at which a boundary is looked for: dense near the picture, and reaching far from it."""
_HALVINGS = 40
_NUDGES = 4
_TIMES = np.linspace(0.03, 0.97, 9)


def _within(condition: Condition, times: Array) -> Array:
    """Return times that select the pieces of the data, from inside at the end of a window."""
    return np.where(condition.applies(np.nextafter(times, 2)), times, np.nextafter(times, -1))


class Boundaries:
    """Finds the edges of constraints. Variables are given by their position in (x, u, w)."""

    def __init__(self, problem: Problem, strategy: Piecewise, scaling: Scaling) -> None:
        """The leader's constants take their values from `strategy`."""
        self._problem, self._strategy, self._scaling = problem, strategy, scaling
        self._symbols = ca.vertcat(problem.x, problem.u, problem.w)
        self._constants = set(problem.x.numel() + np.flatnonzero(problem.leader.constant))

    def reads(self, expression: ca.SX) -> set[int]:
        """Return the variables in an expression, but for the leader's constants."""
        return set(ca.jacobian_sparsity(expression, self._symbols).get_col()) - self._constants

    def position(self, expression: ca.SX | None) -> int | None:
        """Return the position of an expression that is a plain variable, or else None."""
        plain = expression is not None and expression.is_symbolic()
        return next(iter(self.reads(expression)), None) if plain else None

    def _line(self, function: ca.SX, output: ca.SX, times: Array, within: Array) -> Array | None:
        """Return the slope and offset of `function` in `output` by time, or None if not affine.

        That is judged at a few points near the start, which is enough for a picture.
        """
        p, scaling, count = self._problem, self._scaling, len(times)
        if not self.reads(function) or self.reads(function) != self.reads(output):
            return None
        data, random = p.data(times, within), np.random.default_rng(0)
        low, high = Batch([p.d], [p.follower.lower, p.follower.upper])(data)
        evaluate, pairs = Batch([p.x, p.u, p.w, p.d], [function, output]), []
        for _ in range(_NUDGES):
            x, u, w = (random.uniform(0, 0.2, each.numel()) for each in (p.x, p.u, p.w))
            x = np.tile(scaling.state_offset + scaling.state_unit * x, (count, 1))
            u = self._strategy(times, within) + scaling.input_unit * u * ~p.leader.constant
            pairs.append(np.hstack(evaluate(x, u, low + (high - low) * (0.4 + w), data)).T)
        values, outputs = np.swapaxes(pairs, 0, 1)
        with np.errstate(all="ignore"):
            slopes = (values[1:] - values[0]) / (outputs[1:] - outputs[0])
            line = np.array([slopes[0], values[0] - slopes[0] * outputs[0]])
        return line if np.allclose(slopes, slopes[0], rtol=1e-6, atol=0) else None

    def is_affine(self, function: ca.SX, output: ca.SX) -> bool:
        """Whether the function is a multiple of the output, plus a function of time."""
        return self._line(function, output, _TIMES, _TIMES) is not None

    def _affine_edges(self, condition: Condition, output: ca.SX, times: Array) -> dict[int, Array]:
        applies = condition.applies(times)
        own = times[applies]
        line = self._line(condition.expression, output, own, _within(condition, own))
        if line is None:
            return {}
        edge, sides = np.full(len(times), np.nan), np.zeros(len(times))
        with np.errstate(all="ignore"):
            edge[applies], sides[applies] = 0 - line[1] / line[0], np.sign(line[0])
        return {side: np.where(sides == side, edge, np.nan) for side in (-1, 1) if side in sides}

    def only_on(self, conditions: Sequence[Condition], variables: set[int]) -> list[Condition]:
        """Return the path and end conditions that read some of these variables, and no others."""
        return [
            condition
            for condition in conditions
            if condition.when != "start" and set() < self.reads(condition.expression) <= variables
        ]

    def varies(self, condition: Condition) -> bool:
        return condition.windows is not None or ca.depends_on(condition.expression, self._problem.d)

    def values(self, condition: Condition, times: Array, variables: dict[int, Array]) -> Array:
        """Evaluate a condition on broadcast arrays, with NaN where it does not apply."""
        p = self._problem
        times, *columns = np.broadcast_arrays(times, *variables.values())
        flat, free = times.ravel(), ca.vertcat(*(self._symbols[k] for k in variables))
        # The variables that the condition does not read are left out, to keep the arrays small.
        known = [k - p.x.numel() for k in sorted(self._constants)]
        constants = ca.vertcat(ca.SX(0, 1), *(p.u[k] for k in known))
        (values,) = Batch([free, constants, p.d], [condition.expression])(
            np.column_stack([column.ravel() for column in columns]),
            np.tile(self._strategy(0.0)[known], (len(flat), 1)),
            p.data(flat, _within(condition, flat)),
        )
        return np.where(condition.applies(times), values.reshape(times.shape), np.nan)

    def edges(
        self, condition: Condition, output: ca.SX, times: Array, view: tuple[float, float]
    ) -> dict[int, Array]:
        """Return the lower (-1) and upper (1) bound nearest to the view at each time, or NaN.

        There is none unless the condition is on this variable alone, and linear in a defined one.
        """
        if not self.only_on([condition], self.reads(output)):
            return {}
        if (variable := self.position(output)) is None:
            return self._affine_edges(condition, output, times)
        grid = np.mean(view) + (view[1] - view[0]) * _STEPS
        values = self.values(condition, times[:, None], {variable: grid})
        allowed, forbidden = values <= 0, values > 0
        crossings = {-1: forbidden[:, :-1] & allowed[:, 1:], 1: allowed[:, :-1] & forbidden[:, 1:]}
        edges = {}
        for side, crosses in crossings.items():
            if crosses.any():
                cell = np.where(crosses, np.abs(_STEPS[:-1]), np.inf).argmin(1)
                inside, outside = (grid[cell], grid[cell + 1])[::side]
                for _ in range(_HALVINGS):
                    middle = (inside + outside) / 2
                    holds = self.values(condition, times, {variable: middle}) <= 0
                    inside, outside = np.where(holds, [middle, outside], [inside, middle])
                edges[side] = np.where(crosses.any(1), inside, np.nan)
        return edges
