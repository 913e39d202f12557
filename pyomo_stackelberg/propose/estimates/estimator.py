"""Quick, differentiable estimates of tubes. They steer the search, and certify nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ...problem import Array, Piecewise
from ...problem.batch import call, dense_function
from ...tubes.equations import TubeEquations
from ...tubes.support_bound import Sections
from ..evidence import TubePlan
from ..grid import SAMPLES, Grid
from .steps import NODES, Steps

_TURN = 0.4
"""An explicit step is at most this many time constants long."""
_MOST_EXPLICIT, _MOST_IN_ELEMENT = 400, 8
"""Where that would take more steps, both in all and for each element, stiff steps are taken."""
_FEWEST_STIFF = 160
_DENSE = 15_000
_SPARE_DOUBLINGS = 2
"""The modes may be this many octaves faster than was foreseen."""


@dataclass(frozen=True, eq=False)
class Multipliers:
    """A `TubePlan` as arrays, with a row for each piece of the stepper's mesh."""

    start: Array
    forward: Array
    final: Array
    backward: Array | None = None
    budgets: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, plan: TubePlan, mesh: Array) -> Multipliers:
        """The forward tube of a plan, on another mesh."""
        times = mesh[:-1, None] + np.diff(mesh)[:, None] * (np.arange(4) + 0.5) / 4
        return cls(plan.start, plan.forward(times).mean(1), plan.final, None, plan.budgets)

    def times(self, factor: float) -> Multipliers:
        """The same tubes: a common factor cancels."""
        backward = None if self.backward is None else factor * self.backward
        return Multipliers(
            factor * self.start,
            factor * self.forward,
            factor * self.final,
            backward,
            factor * self.budgets,
        )

    def towards(self, other: Multipliers, share: float) -> Multipliers:
        """A blend of two forward tubes, once the other is brought to the size of this one."""
        sizes = [
            each.start.sum() + each.forward.mean(0).sum() + each.final.sum()
            for each in (self, other)
        ]
        own, theirs = self.times(1 - share), other.times(share * sizes[0] / sizes[1])
        parts = ("start", "forward", "final", "budgets")
        return replace(own, **{name: getattr(own, name) + getattr(theirs, name) for name in parts})

    @cached_property
    def _plans(self) -> dict[bytes, TubePlan]:
        return {}

    def plan(self, mesh: Array) -> TubePlan:
        """The same object each time, since proved tubes are remembered by their plan."""
        return self._plans.setdefault(mesh.tobytes(), self._new_plan(mesh))

    def _new_plan(self, mesh: Array) -> TubePlan:
        backward = None if self.backward is None else Piecewise.steps(mesh, self.backward)
        forward = Piecewise.steps(mesh, self.forward)
        return TubePlan(self.start, forward, self.final, backward, budgets=self.budgets)


@dataclass(frozen=True, eq=False)
class TubeEstimate:
    """A estimated tube. Its sections are the SAMPLES of each element in turn."""

    multipliers: Multipliers
    strength: float
    y: Array
    W: Array | None
    sections: Sections
    end: Sections


@dataclass(frozen=True, eq=False)
class Seeds:
    """The derivatives of a number with respect to some sections of a tube estimate."""

    rows: Array
    y: Array
    W: Array | None = None


@dataclass(frozen=True, eq=False)
class Gradient:
    inputs: Array
    """With respect to the leader's inputs at `Stepper.times`."""
    multipliers: Multipliers
    spending: Multipliers
    """The part of `multipliers` that comes from the growth of rho alone."""


def _is_dense_and_linear(equations: TubeEquations) -> bool:
    """A matrix exponential is then exact, and cheaper than an explicit step."""
    p = equations.problem
    entries = ca.jacobian_sparsity(p.rate, p.x).nnz()
    return equations.exact and entries * equations.layout.nz > _DENSE and ca.is_linear(p.rate, p.x)


class Stepper:
    """What estimates of one game on one grid share."""

    def __init__(
        self,
        equations: TubeEquations,
        steps: Callable[[int], Steps],
        grid: Grid,
        speed: float,
        parts: int,
    ) -> None:
        """The multipliers take `parts` values in each element: 1, 2 or 4.

        `steps` gives those with so many doublings, or for 0 the explicit ones.
        """
        self.equations, self.grid = equations, grid
        self.resolved = len(grid.nodes) >= 3 and speed * grid.lengths.max() < 2
        """Whether collocation on this grid is accurate."""
        gaps = len(SAMPLES) - 1
        stiff = speed / _TURN > max(_MOST_EXPLICIT, _MOST_IN_ELEMENT * grid.elements)
        stiff |= _is_dense_and_linear(equations)
        wanted = (_FEWEST_STIFF if stiff else speed / _TURN) * grid.lengths
        counts = gaps * np.maximum(np.ceil(wanted / gaps - 1e-9), 1).astype(int)
        octaves = int(np.ceil(np.log2(max(speed * (grid.lengths / counts).max() / _TURN, 1))))
        self.steps = steps(octaves + _SPARE_DOUBLINGS if stiff else 0)
        element, first = np.repeat(np.arange(grid.elements), counts), np.cumsum(counts) - counts
        h = (grid.lengths / counts)[element]
        begin = grid.mesh[element] + h * (np.arange(counts.sum()) - first[element])
        # A fast mode may start far from rest, where no one linearisation follows it.
        opening = h[0] * 0.5 ** np.arange(octaves * stiff, 0, -1)
        begin = np.insert(begin, 1, opening)
        self.h = np.concatenate([np.diff(begin[: len(opening) + 1], append=h[0]), h[1:]])
        self.times = begin[:, None] + self.h[:, None] * NODES
        self.within = begin[:, None] + self.h[:, None] * NODES.clip(1e-6, 1 - 1e-6)
        samples = (first[:, None] + np.rint(counts[:, None] * SAMPLES)).astype(int).ravel()
        self.sample_steps = samples + len(opening) * (samples > 0)
        self.mesh = np.append(grid.times(np.arange(parts) / parts), 1.0)
        """The multipliers' own."""
        self.piece = np.searchsorted(self.mesh, self.within[:, 0]) - 1
        """The piece of that mesh that each step is in."""
        data = equations.problem.data
        self.data = data(self.times, self.within)
        self.sample_data = grid.values(data, SAMPLES).reshape(len(self.sample_steps), -1)
        forward = np.tile(equations.path.slots.neutral(), (len(self.mesh) - 1, 1))
        final, budgets = np.zeros(len(equations.final_rules)), np.zeros(len(equations.budgets))
        self.neutral = Multipliers(equations.start.slots.neutral(), forward, final, None, budgets)

    def by_piece(self, by_step: Array) -> Array:
        return np.add.reduceat(by_step, np.flatnonzero(np.diff(self.piece, prepend=-1)))

    @cached_property
    def start_adjoint(self) -> ca.Function:
        return _adjoint(self.equations.initial)

    @cached_property
    def terminal_adjoint(self) -> ca.Function:
        return _adjoint(self.equations.terminal)

    @cached_property
    def nominal_start(self) -> ca.Function:
        p = self.equations.problem
        return dense_function([p.u], [ca.substitute(p.start, p.v, ca.SX.zeros(p.v.numel()))])

    @cached_property
    def nominal_start_adjoint(self) -> ca.Function:
        return _adjoint(self.nominal_start)


def _adjoint(function: ca.Function) -> ca.Function:
    """(*inputs, seed) -> the derivatives of seed'output with respect to each input."""
    inputs, seed = function.sx_in(), ca.SX.sym("seed", function.nnz_out(0))
    total = ca.dot(seed, function.call(inputs)[0])
    return dense_function([*inputs, seed], [ca.gradient(total, each) for each in inputs])


class Estimator:
    """Tubes under one strategy."""

    def __init__(self, stepper: Stepper, strategy: Piecewise) -> None:
        self.stepper, self.strategy = stepper, strategy
        self._equations, self._steps = stepper.equations, stepper.steps
        self._inputs = strategy(stepper.times, stepper.within)
        self._flat_inputs = self._inputs.reshape(len(stepper.h), -1)
        samples = len(stepper.sample_steps)
        self.u = stepper.grid.values(strategy, SAMPLES).reshape(samples, -1)
        self.d = stepper.sample_data

    def _fixed(self, strength: float) -> Array:
        h = self.stepper.h
        return np.column_stack(
            [h, np.full(len(h), strength), self.stepper.data.reshape(len(h), -1)]
        )

    def _varied(self, multipliers: Array, budgets: Array, *hosts: Array) -> Array:
        steps = multipliers[self.stepper.piece], np.tile(budgets, (len(self.stepper.h), 1))
        return np.hstack([self._flat_inputs, *steps, *hosts])

    def estimate(self, multipliers: Multipliers, strength: float = 1.0) -> TubeEstimate | None:
        """None if the forward tube diverges."""
        equations, layout = self._equations, self._equations.layout
        if len(budgets := multipliers.budgets) != len(equations.budgets):  # as in an older file
            multipliers = replace(
                multipliers, budgets=(budgets := np.zeros(len(equations.budgets)))
            )
        start = call(equations.initial, self.u[0], np.append(multipliers.start, budgets))[0][0]
        fixed = self._fixed(strength)
        y = self._steps.forward.run(start, self._varied(multipliers.forward, budgets), fixed)
        variances = y[:, layout.variances]
        if not (np.abs(y).max() < 1e25 and (variances >= -1e-6 * variances.max(initial=0)).all()):
            return None
        W = terminal = None
        if multipliers.final.any() or multipliers.backward is not None:
            terminal = call(equations.terminal, y[-1], self.u[-1], self.d[-1], multipliers.final)[0]
        if multipliers.backward is not None and terminal is not None:
            varied = self._varied(multipliers.backward, 0 * budgets, y[:-1], y[1:])
            W = self._steps.backward.run(terminal[0], varied[::-1], fixed[::-1])[::-1]
            if not np.abs(W).max() < 1e25:
                W, multipliers = None, replace(multipliers, backward=None)
        rows = self.stepper.sample_steps
        sections = Sections(y[rows], self.u, self.d, None if W is None else W[rows])
        end = Sections(y[-1:], self.u[-1:], self.d[-1:], terminal)
        return TubeEstimate(multipliers, strength, y, W, sections, end)

    def gradient(self, estimate: TubeEstimate, seeds: Seeds) -> Gradient:
        """A seed on W counts where the tube estimate has a backward tube, and at the final time."""
        stepper, equations, given = self.stepper, self._equations, estimate.multipliers
        y, fixed, rows = (
            estimate.y,
            self._fixed(estimate.strength),
            stepper.sample_steps[seeds.rows],
        )
        inputs, slots = self._flat_inputs.shape[1], equations.path.slots.size
        by_y, by_W = np.zeros_like(y), np.zeros((len(y), equations.layout.backward_size))
        np.add.at(by_y, rows, seeds.y)
        if seeds.W is not None:
            np.add.at(by_W, rows, seeds.W)
        by_inputs, by_backward, backward_spending = np.zeros_like(self._inputs), None, None
        if estimate.W is not None and given.backward is not None:
            varied = self._varied(given.backward, 0 * given.budgets, y[:-1], y[1:])
            reverse = (each[::-1] for each in (estimate.W, varied, fixed, by_W))
            by_W, by_varied = (each[::-1] for each in self._steps.backward.pull_back(*reverse))
            edges = np.cumsum([inputs, slots, len(given.budgets)])
            by_u, by_multipliers, _, by_hosts = np.split(by_varied, edges, axis=1)
            by_inputs += by_u.reshape(by_inputs.shape)
            by_y[:-1] += by_hosts[:, : y.shape[1]]
            by_y[1:] += by_hosts[:, y.shape[1] :]
            by_backward = stepper.by_piece(by_multipliers)
            backward_spending = self._spending(estimate, -by_W[:, -1])
        by_final = np.zeros_like(given.final)
        if by_W[-1].any():
            arguments = y[-1], self.u[-1], self.d[-1], given.final, by_W[-1]
            by_last, by_u, _, by_final = map(np.ravel, call(stepper.terminal_adjoint, *arguments))
            by_y[-1] += by_last
            by_inputs[-1, -1] += by_u
        varied, opening = (
            self._varied(given.forward, given.budgets),
            np.append(given.start, given.budgets),
        )
        by_y, by_varied = self._steps.forward.pull_back(y, varied, fixed, by_y)
        by_u, by_forward, by_budgets = np.split(by_varied, [inputs, inputs + slots], axis=1)
        by_inputs += by_u.reshape(by_inputs.shape)
        by_u, by_start = map(np.ravel, call(stepper.start_adjoint, self.u[0], opening, by_y[0]))
        by_start, by_credit = np.split(by_start, [len(given.start)])
        by_inputs[0, 0] += by_u
        start_spending = np.full(len(by_start), by_y[0, -1])
        start_spending[equations.start.slots.nu] *= call(equations.initial, self.u[0], opening)[1][
            0
        ]
        spending = self._spending(estimate, by_y[:, -1])
        return Gradient(
            by_inputs,
            Multipliers(
                by_start,
                stepper.by_piece(by_forward),
                by_final,
                by_backward,
                by_credit + by_budgets.sum(0),
            ),
            Multipliers(start_spending, spending, 0 * by_final, backward_spending, by_credit),
        )

    def sample_gradient(self, estimate: TubeEstimate, by_y: Array, by_u: Array) -> Array:
        """As `Gradient.inputs`, from derivatives with respect to y and u at every sample."""
        by_inputs = self.gradient(estimate, Seeds(np.arange(len(by_y)), by_y)).inputs
        closes = np.arange(len(by_u)) % len(SAMPLES) == len(SAMPLES) - 1
        np.add.at(by_inputs, (self.stepper.sample_steps - closes, closes * (len(NODES) - 1)), by_u)
        return by_inputs

    def _spending(self, estimate: TubeEstimate, by_rho: Array) -> Array:
        stepper, path = self.stepper, self._equations.path
        rates = np.ones((len(stepper.h), path.slots.size))
        rates[:, path.slots.nu] = 0
        if path.curved:
            middle = (estimate.y[1:] + estimate.y[:-1]) / 2
            middle[:, -1] *= estimate.strength
            rates[:, path.slots.nu] = self._steps.remainders(
                middle, self._inputs[:, 2], stepper.data[:, 2]
            )[0]
        return stepper.by_piece(rates * (stepper.h * (by_rho[1:] + by_rho[:-1]) / 2)[:, None])

    @cached_property
    def _nominal_path(self) -> Array:
        start = call(self.stepper.nominal_start, self.u[0])[0][0]
        return self._steps.nominal.run(start, self._flat_inputs, self._fixed(1))

    @property
    def nominal(self) -> Array:
        """The states at the samples under an idle follower."""
        return self._nominal_path[self.stepper.sample_steps]

    def nominal_gradient(self, row: int, by_state: Array) -> Array:
        path = self._nominal_path
        seeds = np.zeros_like(path)
        seeds[self.stepper.sample_steps[row]] = by_state
        by_x, by_u = self._steps.nominal.pull_back(path, self._flat_inputs, self._fixed(1), seeds)
        by_inputs = by_u.reshape(self._inputs.shape).copy()
        by_inputs[0, 0] += call(self.stepper.nominal_start_adjoint, self.u[0], by_x[0])[0].ravel()
        return by_inputs
