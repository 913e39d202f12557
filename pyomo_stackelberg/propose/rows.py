"""Imposes conditions on a collocated trajectory, with priced slacks that keep them feasible."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..ipopt import Outcome
from ..problem import Array, Condition, Piecewise, Problem
from ..problem.batch import Batch
from .collocation import Collocation, assign, combine, values_of
from .evidence import Breach, Reply
from .evidence.plays import Simulator
from .grid import SAMPLES, Grid
from .pinches import pinches
from .translate import Translation

LeaderAt = Callable[[int, float], Iterable[Any]]
"""Gives the leader's inputs in an element, at a position in [0, 1]."""

SLACK_PRICE = 1e3
"""The price of a unit of slack. It is far above the scaled payoff, so that slack comes last."""
_EQUALITY_FIRST = 10
"""An equality is this many times dearer than a limit, whose margin it may have to use up."""
IN_SIGHT = 0.05
"""A scaled limit that comes this close gets a row at every sample."""
_FEW_ROWS = 200
"""All limits get those rows if their number times that of the elements is at most this."""
WIDENING = 1.25
"""A margin grows by this multiple of a breach, since the next solution will differ a little."""
_LEAST_WIDENING = 1e-7
"""A margin grows by at least this, since IPOPT would not notice much less."""
_SOLVER_ERROR = 1e-8
"""A slack this small is within IPOPT's tolerance, and counts as zero."""


def with_rows(limits: Sequence[Condition]) -> list[Condition]:
    """Leave out the limits that always hold, and the second half of each equality."""
    halves = [limit for limit in limits if limit.equality][1::2]
    return [each for each in limits if not (each in halves or each.expression.is_constant())]


def in_full(problem: Problem, grid: Grid, near: Collection[Condition]) -> set[Condition]:
    """Return the limits that get a row at every sample. Others get rows only at elements' ends."""
    few = len(with_rows(problem.limits)) * grid.elements <= _FEW_ROWS
    return set(problem.limits if few else near)


def sample_mask(problem: Problem, grid: Grid, condition: Condition) -> Array:
    """Return the mask, by element and sample, of where a condition needs a row of its own."""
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
    """How far inside each condition the search stays, by element."""

    def __init__(
        self, simulator: Simulator, grid: Grid, conditions: Sequence[Condition], size: float
    ) -> None:
        self._grid = grid
        self.initial = {
            each: 0 if each.equality else size * simulator.room(each) for each in conditions
        }
        self.by_condition = {
            each: np.full(grid.elements, value, float) for each, value in self.initial.items()
        }
        for limit, pinched in pinches(simulator.problem, grid.middles).items():
            if limit in self.initial:
                self[limit][pinched] = 0

    def __getitem__(self, condition: Condition) -> Array:
        return self.by_condition[condition]

    def widen(self, breach: Breach, factor: float = WIDENING) -> None:
        """Widen the margins on the elements where a breach was found, and on their neighbours."""
        margins = self[breach.condition]
        excess = np.zeros(len(margins))
        np.maximum.at(excess, self._grid.element_of(breach.times), np.minimum(breach.values, 1))
        # The peak tends to move a little when the solution does.
        padded = np.pad(excess, 1)
        excess = np.maximum(excess, np.maximum(padded[2:], padded[:-2]) / 2)
        margins += factor * excess + _LEAST_WIDENING * (excess > 0)


class ElasticRows:
    """The rows `condition + offset + shift <= slack` at the samples, with a slack per element."""

    def __init__(
        self,
        collocation: Collocation,
        problem: Problem,
        condition: Condition,
        trajectory: Trajectory,
        name: str,
        shifts: Sequence[Any] | None = None,
        full: bool = True,
    ) -> None:
        """Half of a leader's equality stands for all of it, and each of its rows has two slacks."""
        grid, self._whole = collocation.grid, condition.equality and condition in problem.limits
        self.mask = sample_mask(problem, grid, condition)
        self.mask[:, 1:-1] &= full or condition.equality
        elements, samples = np.nonzero(self.mask)
        used, slack_of = np.unique(elements, return_inverse=True)
        self._elements, self._slack_elements = elements, elements.repeat(2) if self._whole else used
        self.offsets = collocation.parameters(f"{name}_offset", len(elements))
        count = len(self._slack_elements)
        self.slacks = collocation.variables(f"{name}_slack", count, bounds=(0, None))
        p = problem
        expression = Translation([p.x, p.u, p.w, p.v, p.d], condition.expression)
        data = grid.values(p.data, SAMPLES)
        self.rows = []
        for row, (element, sample) in enumerate(
            zip(elements.tolist(), samples.tolist(), strict=True)
        ):
            (value,) = expression(*trajectory.at(element, sample), data[element, sample])
            value += self.offsets[row] + (shifts[element] if shifts else 0)
            if self._whole:
                above, below = self.slacks[2 * row : 2 * row + 2]
                self.rows.append(collocation.model.rows.add((value - above + below, 0)))
            else:
                self.rows.append(collocation.at_most_zero(value - self.slacks[slack_of[row]]))

    def set_offsets(self, by_sample: Array) -> None:
        assign(self.offsets, np.broadcast_to(by_sample, self.mask.shape)[self.mask])

    @property
    def price(self) -> Any:
        return SLACK_PRICE * (_EQUALITY_FIRST if self._whole else 1) * sum(self.slacks.tolist())

    def prices(self, outcome: Outcome) -> Array:
        """Return what a unit of room in the condition is worth, by element."""
        sizes = np.abs(outcome.multipliers(self.rows))
        return np.bincount(self._elements, sizes, len(self.mask))

    def excess(self, margins: Array) -> float:
        """Return by how much the condition itself fails, if the offsets hold these margins."""
        return max(float((values_of(self.slacks) - margins[self._slack_elements]).max()), 0.0)

    def shortfall(self, forgiven: float) -> float:
        """Return by how much the largest slack exceeds `forgiven`."""
        return max(float(values_of(self.slacks).max()) - forgiven - _SOLVER_ERROR, 0.0)


class Trajectory:
    """One copy of the dynamics, with the follower's inputs constant on each element."""

    def __init__(
        self,
        collocation: Collocation,
        problem: Problem,
        name: str,
        leader: LeaderAt,
        reply: Reply | None,
        jumps: bool = False,
    ) -> None:
        """Without a `reply`, the follower's inputs are variables. See `Collocation.impose`."""
        p, grid = problem, collocation.grid
        self._problem, self._grid, self._leader = problem, grid, leader
        self.states = collocation.states(name)
        if reply:
            self.inputs, self.constants = reply.inputs(grid.middles), reply.constants
        else:
            shapes = {"w": (grid.elements, p.w.numel()), "v": (p.v.numel(),)}
            self.inputs, self.constants = (
                collocation.variables(f"{name}_{key}", *shape, bounds=(-1, 1))
                for key, shape in shapes.items()
            )
        shape = grid.elements, p.x.numel()
        self._jumps = collocation.parameters(f"{name}_jump", *shape) if jumps else None
        self._interpolation = grid.interpolation(SAMPLES)
        self._samples: dict[tuple[int, int], tuple[Any, ...]] = {}
        rate, data = Translation([p.x, p.u, p.w, p.d], p.rate), grid.values(p.data, grid.nodes)
        self._rows = collocation.impose(
            name,
            Translation([p.u, p.v], p.start)(leader(0, 0.0), self.constants),
            lambda element, node, x: rate(
                x, leader(element, grid.nodes[node]), self.inputs[element], data[element, node]
            ),
            self._jumps,
        )

    def set_jumps(self, jumps: Array | None) -> None:
        if self._jumps is not None:
            assign(self._jumps, 0.0 if jumps is None else jumps)

    def costates(self, outcome: Outcome) -> Array:
        """Return the multipliers of the dynamics, by element, node and state."""
        return outcome.multipliers(self._rows.ravel().tolist()).reshape(self._rows.shape)

    def weight(self, outcome: Outcome) -> float:
        """Return how much the optimum depends on this copy of the dynamics."""
        return float(self._grid.lengths @ np.abs(self.costates(outcome)).sum((1, 2)))

    @cached_property
    def _input_slopes(self) -> Batch:
        p, costate = self._problem, ca.SX.sym("costate", self._problem.x.numel())
        return Batch([costate, p.x, p.u, p.w, p.d], [ca.jtimes(p.rate, p.u, costate, True)])

    def switching(self, outcome: Outcome, strategy: Piecewise) -> Array:
        """Return this copy's part of the Lagrangian's slope in the leader's inputs at each node."""
        p, grid = self._problem, self._grid
        steps = Piecewise.steps(grid.mesh, values_of(self.inputs))
        points = (grid.values(each, grid.nodes) for each in (self.path(), strategy, steps, p.data))
        count = grid.elements * len(grid.nodes)
        arguments = (
            each.reshape(count, each.shape[2]) for each in (self.costates(outcome), *points)
        )
        (values,) = self._input_slopes(*arguments)
        return -grid.lengths[:, None, None] * values.reshape(grid.elements, len(grid.nodes), -1)

    def path(self) -> Piecewise:
        return self._grid.path(values_of(self.states))

    def at(self, element: int, sample: int) -> tuple[Any, ...]:
        """Return (x, u, w, v) at one sample, as Pyomo expressions or numbers."""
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
