"""Where constraints on one or two variables become active, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..problem import Array, Condition, Piecewise, Problem
from ..problem.batch import Batch

_STEPS = np.sinh(np.linspace(-12, 12, 161)) / 10
"""Distances at which a boundary is looked for: dense near the picture, and reaching far from it."""
_HALVINGS = 40


class Boundaries:
    """Variables are given by their position in (x, u, w)."""

    def __init__(self, problem: Problem, strategy: Piecewise) -> None:
        """The leader's constants take their values from `strategy`."""
        self._problem, self._strategy = problem, strategy
        self._symbols = ca.vertcat(problem.x, problem.u, problem.w)
        self._constants = set(problem.x.numel() + np.flatnonzero(problem.leader.constant))

    def reads(self, expression: ca.SX) -> set[int]:
        return set(ca.jacobian_sparsity(expression, self._symbols).get_col()) - self._constants

    def only_on(self, conditions: Sequence[Condition], variables: set[int]) -> list[Condition]:
        return [
            condition
            for condition in conditions
            if condition.when != "start" and set() < self.reads(condition.expression) <= variables
        ]

    def varies(self, condition: Condition) -> bool:
        return condition.windows is not None or ca.depends_on(condition.expression, self._problem.d)

    def values(self, condition: Condition, times: Array, variables: dict[int, Array]) -> Array:
        """The arrays are broadcast against each other. NaN where the condition does not apply."""
        p = self._problem
        times, *columns = np.broadcast_arrays(times, *variables.values())
        flat, free = times.ravel(), ca.vertcat(*(self._symbols[k] for k in variables))
        # The variables that the condition does not read are left out, to keep the arrays small.
        known = [k - p.x.numel() for k in sorted(self._constants)]
        constants = ca.vertcat(ca.SX(0, 1), *(p.u[k] for k in known))
        # The end of a window takes its data from inside.
        within = np.where(condition.applies(np.nextafter(flat, 2)), flat, np.nextafter(flat, -1))
        (values,) = Batch([free, constants, p.d], [condition.expression])(
            np.column_stack([column.ravel() for column in columns]),
            np.tile(self._strategy(0.0)[known], (len(flat), 1)),
            p.data(flat, within),
        )
        return np.where(condition.applies(times), values.reshape(times.shape), np.nan)

    def edges(
        self, condition: Condition, variable: int, times: Array, view: tuple[float, float]
    ) -> dict[int, Array]:
        """The lower (-1) and upper (1) bound nearest to the view at each time, or NaN."""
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
