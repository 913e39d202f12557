"""Estimates tubes in fixed steps, and differentiates the estimates by their adjoints."""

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
from ..grid import SAMPLES, Grid, inside
from .steps import NODES, Steps

_TURN = 0.4
"""An explicit step is at most this many time constants long."""
_MOST_EXPLICIT, _MOST_IN_ELEMENT = 400, 8
"""Stiff steps are taken where explicit ones would exceed both numbers: in all, and per element."""
_FEWEST_STIFF = 160
"""At least this many stiff steps are taken, since they are only of second order."""
_DENSE = 15_000
"""A linear game takes stiff steps if its Jacobian's entries times its moved states exceed this."""
_SPARE_DOUBLINGS = 2
"""Stiff steps stay accurate if the modes are this many octaves faster than was foreseen."""
_RESOLVED = 2
"""Collocation counts as accurate on elements of fewer time constants than this."""
_DIVERGED = 1e25
"""A tube with an entry this large has diverged."""
_NEGATIVE = 1e-6
"""A tube has also diverged if a variance is below zero by this share of the largest."""
_ROUNDING = 1e-9
"""A count of steps that exceeds a whole number by this little is not rounded up."""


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
        """Return the multipliers of a plan's forward tube, averaged onto another mesh."""
        times = mesh[:-1, None] + np.diff(mesh)[:, None] * (np.arange(4) + 0.5) / 4
        return cls(plan.start, plan.forward(times).mean(1), plan.final, None, plan.budgets)

    def times(self, factor: float) -> Multipliers:
        """Multiply all multipliers by a common factor, which leaves the tubes as they are."""
        backward = None if self.backward is None else factor * self.backward
        return Multipliers(
            factor * self.start,
            factor * self.forward,
            factor * self.final,
            backward,
            factor * self.budgets,
        )

    def towards(self, other: Multipliers, share: float) -> Multipliers:
        """Blend in a `share` of another forward tube's multipliers, scaled to the size of these."""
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
        """Return the plan on `mesh`.

        It is the same object each time, as proofs are cached by it.
        """
        return self._plans.setdefault(mesh.tobytes(), self._new_plan(mesh))

    def _new_plan(self, mesh: Array) -> TubePlan:
        backward = None if self.backward is None else Piecewise.steps(mesh, self.backward)
        forward = Piecewise.steps(mesh, self.forward)
        return TubePlan(self.start, forward, self.final, backward, budgets=self.budgets)


@dataclass(frozen=True, eq=False)
class TubeEstimate:
    """An estimated tube. Its sections are at the SAMPLES of each element in turn."""

    multipliers: Multipliers
    strength: float
    """The share of rho at which the remainders were bounded. Only 1 gives a real tube."""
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
    """The derivatives of a number with respect to the strategy and the multipliers."""

    inputs: Array
    """The derivatives with respect to the leader's inputs at `Stepper.times`."""
    multipliers: Multipliers
    spending: Multipliers
    """The part of `multipliers` that comes from the growth of rho alone."""


def _is_dense_and_linear(equations: TubeEquations) -> bool:
    """Return whether a matrix exponential is exact, and cheaper than an explicit step."""
    p = equations.problem
    entries = ca.jacobian_sparsity(p.rate, p.x).nnz()
    return equations.exact and entries * equations.layout.nz > _DENSE and ca.is_linear(p.rate, p.x)


class Stepper:
    """The steps in time, and the data at them, that all estimates on one grid share."""

    def __init__(
        self,
        equations: TubeEquations,
        steps: Callable[[int], Steps],
        grid: Grid,
        speed: float,
        parts: int,
    ) -> None:
        """`speed` is the fastest mode's, and multipliers take `parts` values on each element.

        `steps` returns the stiff steps with that many doublings, or the explicit ones for 0.
        """
        self.equations, self.grid = equations, grid
        self.resolved = len(grid.nodes) >= 3 and speed * grid.lengths.max() < _RESOLVED
        """Whether collocation on this grid is accurate."""
        gaps = len(SAMPLES) - 1
        stiff = speed / _TURN > max(_MOST_EXPLICIT, _MOST_IN_ELEMENT * grid.elements)
        stiff |= _is_dense_and_linear(equations)
        wanted = (_FEWEST_STIFF if stiff else speed / _TURN) * grid.lengths
        counts = gaps * np.maximum(np.ceil(wanted / gaps - _ROUNDING), 1).astype(int)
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
        self.within = begin[:, None] + self.h[:, None] * inside(NODES)
        samples = (first[:, None] + np.rint(counts[:, None] * SAMPLES)).astype(int).ravel()
        self.sample_steps = samples + len(opening) * (samples > 0)
        self.mesh = np.append(grid.times(np.arange(parts) / parts), 1.0)
        """The mesh on which the multipliers are constant."""
        self.piece = np.searchsorted(self.mesh, self.within[:, 0]) - 1
        """The piece of that mesh that each step is in."""
        data = equations.problem.data
        self.data = data(self.times, self.within)
        self.sample_data = grid.values(data, SAMPLES).reshape(len(self.sample_steps), -1)
        forward = np.tile(equations.path.slots.neutral(), (len(self.mesh) - 1, 1))
        final, budgets = np.zeros(len(equations.final_rules)), np.zeros(len(equations.budgets))
        self.neutral = Multipliers(equations.start.slots.neutral(), forward, final, None, budgets)

    def by_piece(self, by_step: Array) -> Array:
        """Sum values by step over each piece of the multipliers' mesh."""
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
    """Build the map from (*inputs, seed) to the gradient of seed'output in each input."""
    inputs, seed = function.sx_in(), ca.SX.sym("seed", function.nnz_out(0))
    total = ca.dot(seed, function.call(inputs)[0])
    return dense_function([*inputs, seed], [ca.gradient(total, each) for each in inputs])


class Estimator:
    """Estimates tubes, and the trajectory under an idle follower, for one strategy."""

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
        """Return the tube with these multipliers, or None if the forward tube diverges."""
        equations, layout = self._equations, self._equations.layout
        if len(budgets := multipliers.budgets) != len(equations.budgets):  # as in an older file
            multipliers = replace(
                multipliers, budgets=(budgets := np.zeros(len(equations.budgets)))
            )
        start = call(equations.initial, self.u[0], np.append(multipliers.start, budgets))[0][0]
        fixed = self._fixed(strength)
        y = self._steps.forward.run(start, self._varied(multipliers.forward, budgets), fixed)
        variances = y[:, layout.variances]
        if not (
            np.abs(y).max() < _DIVERGED
            and (variances >= -_NEGATIVE * variances.max(initial=0)).all()
        ):
            return None
        W = terminal = None
        if multipliers.final.any() or multipliers.backward is not None:
            terminal = call(equations.terminal, y[-1], self.u[-1], self.d[-1], multipliers.final)[0]
        if multipliers.backward is not None and terminal is not None:
            varied = self._varied(multipliers.backward, 0 * budgets, y[:-1], y[1:])
            W = self._steps.backward.run(terminal[0], varied[::-1], fixed[::-1])[::-1]
            if not np.abs(W).max() < _DIVERGED:
                W, multipliers = None, replace(multipliers, backward=None)
        rows = self.stepper.sample_steps
        sections = Sections(y[rows], self.u, self.d, None if W is None else W[rows])
        end = Sections(y[-1:], self.u[-1:], self.d[-1:], terminal)
        return TubeEstimate(multipliers, strength, y, W, sections, end)

    def gradient(self, estimate: TubeEstimate, seeds: Seeds) -> Gradient:
        """Carry `seeds` back to the strategy and the multipliers.

        A seed on W counts at the final time, and elsewhere only if there is a backward tube.
        """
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
        """Return `Gradient.inputs`, from derivatives with respect to y and u at every sample."""
        by_inputs = self.gradient(estimate, Seeds(np.arange(len(by_y)), by_y)).inputs
        closes = np.arange(len(by_u)) % len(SAMPLES) == len(SAMPLES) - 1
        np.add.at(by_inputs, (self.stepper.sample_steps - closes, closes * (len(NODES) - 1)), by_u)
        return by_inputs

    def _spending(self, estimate: TubeEstimate, by_rho: Array) -> Array:
        """Return each multiplier's derivative through the growth of rho alone, by piece."""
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
        """Return `Gradient.inputs`, from a derivative in the `nominal` states at one sample."""
        path = self._nominal_path
        seeds = np.zeros_like(path)
        seeds[self.stepper.sample_steps[row]] = by_state
        by_x, by_u = self._steps.nominal.pull_back(path, self._flat_inputs, self._fixed(1), seeds)
        by_inputs = by_u.reshape(self._inputs.shape).copy()
        by_inputs[0, 0] += call(self.stepper.nominal_start_adjoint, self.u[0], by_x[0])[0].ravel()
        return by_inputs
