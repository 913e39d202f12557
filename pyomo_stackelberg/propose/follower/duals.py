"""Tube multipliers as the duals of the follower's own problem.

The follower's limits are averaged over each element. For a linear game with convex rules that
problem is convex, and its duals are the best multipliers that are constant on each element.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ...deadline import Deadline
from ...problem import Array, Condition, Piecewise
from ...tubes.equations import Stage, TubeEquations
from ..collocation import Collocation, Solver, assign, building, weighted_sum
from ..estimates.multipliers import Multipliers
from ..grid import Grid
from ..translate import Translation
from .headings import Heading, HeadingObjective

_BARRIER = 2e-5
"""IPOPT stops at this barrier parameter per element, which keeps alpha off zero."""
_FIRST_BARRIER, _ITERATIONS = 1e-2, 150
"""IPOPT starts at this barrier parameter, and gives up early, since sweeps can do without duals."""
_LARGEST_BETA = 1e3
"""The price of a rule's slack, which caps its multiplier and keeps the problem feasible."""
_STRAINED = 1e-7
"""A slack above this is more than the barrier leaves, so the follower could not keep its rule."""
_LEAST_DUAL = 1e-14
"""The duals are raised to this, since the tube equations divide by them."""


class FollowerDuals:
    """The follower's averaged problem on one grid, for headings on the payoff or `conditions`."""

    @building()
    def __init__(
        self,
        equations: TubeEquations,
        grid: Grid,
        solver: Solver,
        conditions: Sequence[Condition],
        sharpness: float,
        deadline: Deadline,
    ) -> None:
        p = equations.problem
        self._equations, self._grid = equations, grid
        self.strained = False
        """Whether the follower had trouble keeping its rules in the last solve."""
        self._model = model = Collocation(grid, p.x.numel(), "x", deadline=deadline)
        self._states = states = model.states("x")
        nodes = (grid.elements, len(grid.nodes))
        self._u = u = model.parameters("u", *nodes, p.u.numel())
        self._final_u = model.parameters("final_u", p.u.numel())
        self._w = w = model.variables("w", *nodes, p.w.numel())
        v = model.variables("v", p.v.numel())
        data, rate = grid.values(p.data, grid.nodes), Translation([p.x, p.u, p.w, p.d], p.rate)
        start = Translation([p.u, p.v], p.start)(self._final_u, v)
        model.impose("x", start, lambda e, k, x: rate(x, u[e, k], w[e, k], data[e, k]))
        model.model.slack = pyo.VarList(bounds=(0, None), initialize=0.0)
        self._path_rows = []
        rules = [Translation([p.x, p.u, p.w, p.d], rule) for rule in equations.path.rules]
        for e in range(grid.elements):
            points = zip(states[e, model.node_supports], u[e], w[e], data[e], strict=True)
            terms = [
                [each**2 - 1 for each in point[2]] + [rule(*point)[0] for rule in rules]
                for point in points
            ]
            means = [
                weighted_sum(grid.weights.tolist(), column) for column in zip(*terms, strict=True)
            ]
            self._path_rows.append(self._halved(means, p.w.numel()))
        opening = [
            Translation([p.u, p.v], rule)(self._final_u, v)[0] for rule in equations.start.rules
        ]
        self._start_rows = self._halved([each**2 - 1 for each in v] + opening, p.v.numel())
        closing = [
            Translation([p.x, p.u, p.d], rule.expression)(
                states[-1, -1], self._final_u, p.data(1.0)
            )[0]
            for rule in equations.final_rules
        ]
        self._final_rows = self._halved(closing, 0)
        self._objective = HeadingObjective(model, p, states, conditions)
        objective = _LARGEST_BETA * sum(model.model.slack.values()) - self._objective.expression
        barrier = _BARRIER / sharpness / grid.elements
        model.minimise(
            objective,
            solver,
            mu_target=barrier,
            mu_init=_FIRST_BARRIER,
            tol=barrier / 10,
            max_iter=_ITERATIONS,
        )

    def _halved(self, expressions: list[Any], hard: int) -> list[Any]:
        """Add a row for half of each expression, with a slack on all but the first `hard`."""
        relief = [0] * hard + [self._model.model.slack.add() for _ in expressions[hard:]]
        return [
            self._model.at_most_zero(value / 2 - slack)
            for value, slack in zip(expressions, relief, strict=True)
        ]

    def solve(
        self, strategy: Piecewise, heading: Heading, width: float, states: Array, deadline: Deadline
    ) -> Multipliers | None:
        """Return the duals for maximising `heading` as multipliers, or None if IPOPT fails.

        `width` estimates how far the follower can move that objective. IPOPT starts at `states`.
        """
        grid, equations = self._grid, self._equations
        assign(self._u, grid.values(strategy, grid.nodes))
        assign(self._final_u, strategy(1.0))
        assign(self._states, states)
        assign(self._w, 0.0)
        self._objective.set(heading, 1 / width)
        outcome = self._model.solve(deadline)
        slack = max((each.value for each in self._model.model.slack.values()), default=0)
        self.strained = not outcome.acceptable or slack > _STRAINED
        if not outcome.acceptable:
            return None
        path = outcome.multipliers([row for rows in self._path_rows for row in rows])
        path = width * path.reshape(grid.elements, -1) / grid.lengths[:, None]
        forward = _with_remainders(path, equations.path)
        start = _with_remainders(width * outcome.multipliers(self._start_rows), equations.start)
        final = width * np.maximum(outcome.multipliers(self._final_rows), 0)
        # A budget's price, wherever it was charged, becomes the weight of its rate.
        budgets, on_path = (
            np.zeros(len(equations.budgets)),
            [r for r in equations.problem.rules if r.when == "path"],
        )
        for k, rule in enumerate(equations.budgets):
            place = equations.final_rules.index(rule)
            budgets[k], final[place] = final[place], 0
            if rule in on_path:
                slot = equations.path.slots.inputs + on_path.index(rule)
                budgets[k] += grid.lengths @ forward[:, slot]
                forward[:, slot] = 0
        return Multipliers(start, forward, final, forward, budgets)


def _with_remainders(duals: Array, stage: Stage) -> Array:
    """Return the duals, followed by their mean size as the multiplier of each remainder."""
    multipliers = np.full(
        (*duals.shape[:-1], stage.slots.size), np.abs(duals).mean() if duals.size else 1.0
    )
    multipliers[..., : duals.shape[-1]] = np.maximum(duals, _LEAST_DUAL)
    return multipliers
