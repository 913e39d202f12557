"""The objectives of the follower's problems: quadratic models of a condition at one time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...problem import Array, Condition, Problem
from ...problem.batch import call, dense_function
from ..collocation import Collocation, assign, weighted_sum


@dataclass(frozen=True, eq=False)
class Heading:
    """The objective gradient'(x - point) + (x - point)' hessian (x - point) / 2 + by_input'w.

    It is maximised at the position `local` in `element`.
    """

    element: int
    local: float
    point: Array
    gradient: Array
    hessian: Array
    by_input: Array


class Headings:
    """Expands one condition into headings."""

    def __init__(self, problem: Problem, condition: Condition) -> None:
        p, expression = problem, ca.densify(condition.expression)
        hessian, gradient = ca.hessian(expression, p.x)
        outputs = [gradient, hessian, ca.gradient(expression, p.w)]
        self._derivatives = dense_function([p.x, p.u, p.w, p.d], outputs)

    def heading(
        self, element: int, local: float, concave: bool, x: Array, *others: Array
    ) -> Heading:
        """Return the condition's expansion about `x` and the `others`, which are u, w and d.

        With `concave`, the convex part is linearised, so that only one peak remains.
        """
        gradient, hessian, by_input = map(np.nan_to_num, call(self._derivatives, x, *others))
        if concave:
            curvatures, axes = np.linalg.eigh(hessian)
            hessian = (axes * np.minimum(curvatures, 0)) @ axes.T
        return Heading(element, local, x, gradient.ravel(), hessian, by_input.ravel())


class HeadingObjective:
    """A heading as a Pyomo expression, with parameters only for the states that can matter."""

    def __init__(
        self,
        collocation: Collocation,
        problem: Problem,
        states: Array,
        conditions: Sequence[Condition],
    ) -> None:
        self._grid = grid = collocation.grid
        functions = ca.vertcat(problem.payoff, *(limit.expression for limit in conditions))
        slopes = ca.jacobian(functions, problem.x)
        self._read = sorted(set(slopes.sparsity().get_col()))
        self._bent = sorted(set(ca.jacobian_sparsity(slopes, problem.x).get_col()) & {*self._read})
        z: Any = states[-1, -1, self._read]
        self._weights = None
        if any(limit.when == "path" for limit in conditions):
            self._weights = collocation.parameters(
                "heading_weight", grid.elements, len(grid.supports)
            )
            z = collocation.variables("heading_state", len(self._read))
            for variable, state in zip(z, self._read, strict=True):
                value = weighted_sum(self._weights.flat, states[:, :, state].flat)
                collocation.model.rows.add(variable == value)
        self._slope = collocation.parameters("heading_slope", len(self._read))
        self._bend = collocation.parameters("heading_bend", len(self._bent), len(self._bent))
        bent = [z[self._read.index(state)] for state in self._bent]
        squares = (left * right / 2 for left in bent for right in bent)
        self.expression = weighted_sum(self._slope, z) + weighted_sum(self._bend.flat, squares)

    def set(self, heading: Heading | None, factor: float = 1.0) -> None:
        """Make the expression `factor` times the heading, or zero if there is none."""
        if heading is None:
            assign(self._slope, 0.0)
            assign(self._bend, 0.0)
            return
        assign(
            self._slope, factor * (heading.gradient - heading.hessian @ heading.point)[self._read]
        )
        assign(self._bend, factor * heading.hessian[np.ix_(self._bent, self._bent)])
        if self._weights is not None:
            weights = np.zeros(self._weights.shape)
            weights[heading.element] = self._grid.interpolation([heading.local])[0]
            assign(self._weights, weights)
