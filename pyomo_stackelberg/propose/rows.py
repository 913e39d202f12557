"""Conditions imposed on a collocated trajectory, with a priced slack so that they always hold."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..problem import Array, Condition, Piecewise, Problem
from .collocation import Collocation, assign, combine, values_of
from .evidence import Breach, Reply
from .evidence.plays import Referee
from .grid import SAMPLES, Grid
from .translate import Translation

LeaderAt = Callable[[int, float], Iterable[Any]]
"""The leader's inputs in an element, at a position in [0, 1]."""

SLACK_PRICE = 1e3


def sample_mask(problem: Problem, grid: Grid, condition: Condition) -> Array:
    """The samples, by element, at which a condition needs a row of its own."""
    mask = np.zeros((grid.elements, len(SAMPLES)), bool)
    if condition.when != "path":
        mask[(0, 0) if condition.when == "start" else (-1, -1)] = True
        return mask
    mask[:, 1:] = True
    if ca.depends_on(condition.expression, ca.vertcat(problem.u, problem.w)):
        mask[:, 0] = True
        if not ca.depends_on(condition.expression, ca.vertcat(problem.x, problem.d)):
            mask[:, 1:-1] = False
    else:
        mask[1:, 0] = np.isin(grid.mesh[1:-1], problem.knots)
        mask[0, 0] = not problem.start.is_constant()
    return mask


class Margins:
    """How far inside each condition the search stays, by element. It grows where checks fail."""

    def __init__(
        self, referee: Referee, grid: Grid, conditions: Sequence[Condition], size: float
    ) -> None:
        self._grid = grid
        self.initial = {
            each: 0 if each.equality else size * referee.room(each) for each in conditions
        }
        self._values = {
            each: np.full(grid.elements, value, float) for each, value in self.initial.items()
        }

    def __getitem__(self, condition: Condition) -> Array:
        return self._values[condition]

    def widen(self, breach: Breach, factor: float = 1.25) -> None:
        margins = self._values[breach.condition]
        excess = np.zeros(len(margins))
        np.maximum.at(excess, self._grid.element_of(breach.times), np.minimum(breach.values, 1))
        # The peak tends to move a little when the solution does.
        padded = np.pad(excess, 1)
        excess = np.maximum(excess, np.maximum(padded[2:], padded[:-2]) / 2)
        margins += factor * excess + 1e-7 * (excess > 0)


class ElasticRows:
    """`condition + offset + shift <= slack` at the samples, with a slack for each element."""

    def __init__(
        self,
        collocation: Collocation,
        problem: Problem,
        condition: Condition,
        trajectory: Trajectory,
        name: str,
        shifts: Sequence[Any] | None = None,
    ) -> None:
        grid = collocation.grid
        self.mask = sample_mask(problem, grid, condition)
        elements, samples = np.nonzero(self.mask)
        used, slack_of = np.unique(elements, return_inverse=True)
        self.offsets = collocation.parameters(f"{name}_offset", len(elements))
        self.slacks = collocation.variables(f"{name}_slack", len(used), bounds=(0, None))
        p = problem
        expression = Translation([p.x, p.u, p.w, p.v, p.d], condition.expression)
        data = grid.values(p.data, SAMPLES)
        self.rows = []
        for row, (element, sample) in enumerate(
            zip(elements.tolist(), samples.tolist(), strict=True)
        ):
            (value,) = expression(*trajectory.at(element, sample), data[element, sample])
            value += self.offsets[row] - self.slacks[slack_of[row]]
            self.rows.append(collocation.at_most_zero(value + (shifts[element] if shifts else 0)))

    def set_offsets(self, by_sample: Array) -> None:
        assign(self.offsets, np.broadcast_to(by_sample, self.mask.shape)[self.mask])

    @property
    def price(self) -> Any:
        return SLACK_PRICE * sum(self.slacks.tolist())

    def shortfall(self, forgiven: float) -> float:
        return max(float(values_of(self.slacks).max()) - forgiven - 1e-8, 0.0)


class Trajectory:
    """One copy of the dynamics. The follower's inputs are constant on each element, or idle."""

    def __init__(
        self, collocation: Collocation, problem: Problem, name: str, leader: LeaderAt, idle: bool
    ) -> None:
        p, grid = problem, collocation.grid
        self._grid, self._leader = grid, leader
        self.states = collocation.states(name)
        shapes = {"w": (grid.elements, p.w.numel()), "v": (p.v.numel(),)}
        self.inputs, self.constants = (
            np.zeros(shape)
            if idle
            else collocation.variables(f"{name}_{key}", *shape, bounds=(-1, 1))
            for key, shape in shapes.items()
        )
        self._interpolation = grid.interpolation(SAMPLES)
        self._samples: dict[tuple[int, int], tuple[Any, ...]] = {}
        rate, data = Translation([p.x, p.u, p.w, p.d], p.rate), grid.values(p.data, grid.nodes)
        collocation.impose(
            name,
            Translation([p.u, p.v], p.start)(leader(0, 0.0), self.constants),
            lambda element, node, x: rate(
                x, leader(element, grid.nodes[node]), self.inputs[element], data[element, node]
            ),
        )

    def at(self, element: int, sample: int) -> tuple[Any, ...]:
        """(x, u, w, v)."""
        if (element, sample) not in self._samples:
            x = combine(self._interpolation[sample], self.states[element])
            u = self._leader(element, SAMPLES[sample])
            self._samples[element, sample] = x, u, self.inputs[element], self.constants
        return self._samples[element, sample]

    def sampled_states(self) -> Array:
        return self._interpolation @ values_of(self.states)

    def reply(self) -> Reply:
        inputs = Piecewise.steps(self._grid.mesh, values_of(self.inputs))
        return Reply(values_of(self.constants), inputs)

    def start_from(self, reply: Reply, states: Piecewise | None) -> None:
        assign(self.inputs, reply.inputs(self._grid.middles))
        assign(self.constants, reply.constants)
        if states:
            assign(self.states, self._grid.values(states, self._grid.supports))
