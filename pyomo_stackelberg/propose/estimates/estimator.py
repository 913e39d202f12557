"""Estimates tubes in fixed steps, and differentiates the estimates by their adjoints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...problem import Array, Condition, Piecewise
from ...problem.batch import call
from ...tubes.support_bound import Sections
from ..grid import SAMPLES
from .multipliers import Multipliers
from .stepper import Stepper
from .steps import NODES

_DIVERGED = 1e25
"""A tube with an entry this large has diverged."""
_NEGATIVE = 1e-6
"""A tube has also diverged if a variance is below zero by this share of the largest."""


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

    def seen_by(self, condition: Condition, rows: Array | list[int]) -> Sections:
        """Return the sections at these samples, or the final one for a final condition."""
        return self.end if condition.when == "end" else self.sections.take(rows)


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
        if len(multipliers.budgets) != len(equations.budgets):  # as in an older file
            multipliers = replace(multipliers, budgets=np.zeros(len(equations.budgets)))
        budgets = multipliers.budgets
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
        y = estimate.y
        fixed = self._fixed(estimate.strength)
        rows = stepper.sample_steps[seeds.rows]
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
        varied = self._varied(given.forward, given.budgets)
        opening = np.append(given.start, given.budgets)
        by_y, by_varied = self._steps.forward.pull_back(y, varied, fixed, by_y)
        by_u, by_forward, by_budgets = np.split(by_varied, [inputs, inputs + slots], axis=1)
        by_inputs += by_u.reshape(by_inputs.shape)
        by_u, by_start = map(np.ravel, call(stepper.start_adjoint, self.u[0], opening, by_y[0]))
        by_start, by_credit = np.split(by_start, [len(given.start)])
        by_inputs[0, 0] += by_u
        start_spending = np.full(len(by_start), by_y[0, -1])
        _, remainders = call(equations.initial, self.u[0], opening)
        start_spending[equations.start.slots.nu] *= remainders[0]
        by_forward, by_budgets = stepper.by_piece(by_forward), by_credit + by_budgets.sum(0)
        spending = self._spending(estimate, by_y[:, -1])
        return Gradient(
            by_inputs,
            Multipliers(by_start, by_forward, by_final, by_backward, by_budgets),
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
