"""Integrating a plan's tubes, and widening them by more than the integrator's error."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..deadline import UNLIMITED, Deadline
from ..problem import Array, Piecewise
from ..problem.batch import call, dense_function
from ..problem.integration import Diverged, Flow
from ..problem.piecewise import merge_breaks
from ..tubes.equations import TubeEquations
from ..tubes.gauge import Sections
from ..tubes.layout import Slots, unpack_numbers
from .proposal import TubePlan

_RELATIVE_PAD = 1e-8
_PIECE_PAD = 2e-9
_ABSOLUTE_PAD = 1e-12


@dataclass(frozen=True, eq=False)
class Tube:
    """An enclosure of every legal trajectory under one strategy."""

    strategy: Piecewise
    data: Piecewise
    forward: Piecewise
    backward: Piecewise | None
    end: Sections

    @property
    def breaks(self) -> Array:
        return merge_breaks(self.forward.breaks, (self.backward or self.forward).breaks)

    def sections(self, times: Array, within: Array | None = None) -> Sections:
        y, u, d = (each(times, within) for each in (self.forward, self.strategy, self.data))
        return Sections(y, u, d, self.backward(times, within) if self.backward else None)


def _diagonal(order: int) -> Array:
    return np.equal(*np.triu_indices(order))


def _usable(multipliers: Array, slots: Slots) -> Array:
    """The theory holds for any positive multipliers, so others are replaced rather than refused."""
    floor = np.full(slots.size, 1e-30)
    floor[slots.beta] = 0
    return np.fmax(multipliers, floor)


def _usable_steps(multipliers: Piecewise, slots: Slots) -> Piecewise:
    return Piecewise.steps(multipliers.breaks, _usable(multipliers.coefficients[:, 0], slots))


class TubeIntegrator:
    def __init__(self, equations: TubeEquations) -> None:
        self.equations = equations
        self._forward = Flow(equations.forward)

    @cached_property
    def _backward(self) -> Flow:
        return Flow(self.equations.backward)

    @cached_property
    def _clipped(self) -> Flow:
        return Flow(self.equations.clipped_forward)

    @cached_property
    def _nominal(self) -> Flow:
        p = self.equations.problem
        return Flow(dense_function([p.x, p.u, p.w, p.d], [p.rate]))

    def integrate(
        self, strategy: Piecewise, plan: TubePlan, deadline: Deadline = UNLIMITED
    ) -> Tube:
        """Raises `Diverged` if the forward tube does not last until the final time."""
        equations, data = self.equations, self.equations.problem.data
        weights = np.fmax(plan.final, 0)
        start = call(equations.initial, strategy(0.0), _usable(plan.start, equations.start.slots))[
            0
        ][0]
        signals = [strategy, data, _usable_steps(plan.forward, equations.path.slots)]
        backward = None
        opening = weights if plan.backward_final is None else np.fmax(plan.backward_final, 0)
        # Where no equation depends on a width, any trajectory can host the backward tube.
        if plan.clip and plan.backward and equations.exact:
            with suppress(Diverged):
                host = self._any_trajectory(strategy, start, deadline)
                backward = self._look_back(strategy, plan.backward, opening, host, deadline)
        if plan.clip and backward:
            clip = Piecewise.steps(plan.clip.breaks, np.fmax(plan.clip.coefficients[:, 0], 0))
            solution = self._clipped.run(start, [*signals, backward, clip], deadline=deadline)
        else:
            solution = self._forward.run(start, signals, deadline=deadline)
        forward = self._widened(solution.path)
        self._check_definite(forward)
        if plan.backward and not backward:
            with suppress(Diverged):  # the forward tube is an enclosure without it
                backward = self._look_back(strategy, plan.backward, opening, forward, deadline)
        ends = np.ones(1)
        last = self._widened(Piecewise.constant(solution.final))(ends)
        W = self._terminal(last[0], strategy, weights)[None] if weights.any() else None
        return Tube(
            strategy, data, forward, backward, Sections(last, strategy(ends), data(ends), W)
        )

    def _terminal(self, y: Array, strategy: Piecewise, weights: Array) -> Array:
        data = self.equations.problem.data
        return call(self.equations.terminal, y, strategy(1.0), data(1.0), weights)[0][0]

    def _any_trajectory(self, strategy: Piecewise, start: Array, deadline: Deadline) -> Piecewise:
        layout, problem = self.equations.layout, self.equations.problem
        idle = Piecewise.constant(np.zeros(problem.w.numel()))
        path = self._nominal.run(
            start[: layout.n], [strategy, idle, problem.data], deadline=deadline
        ).path
        return Piecewise(
            path.breaks, np.pad(path.coefficients, [(0, 0), (0, 0), (0, layout.size - layout.n)])
        )

    def _look_back(
        self,
        strategy: Piecewise,
        multipliers: Piecewise,
        weights: Array,
        host: Piecewise,
        deadline: Deadline,
    ) -> Piecewise:
        equations = self.equations
        usable = _usable_steps(multipliers, equations.path.slots)
        signals = [strategy, equations.problem.data, usable, host]
        end = self._terminal(host(1.0), strategy, weights)
        path = self._backward.run(end, signals, backward=True, deadline=deadline).path
        series = path.coefficients.copy()
        pad = _RELATIVE_PAD * np.abs(series).sum(1).max(1, keepdims=True) + _ABSOLUTE_PAD
        series[:, 0] -= pad * _diagonal(equations.layout.nz + 1)
        return Piecewise(path.breaks, series)

    def _widened(self, path: Piecewise) -> Piecewise:
        layout = self.equations.layout
        padded = np.concatenate([np.zeros(layout.n), _diagonal(layout.nz), [1]])
        # The dense solution's error goes with the largest value on a piece, not the local one.
        series = path.coefficients * (1 + _RELATIVE_PAD * padded)
        series[:, 0] += padded * (_PIECE_PAD * np.abs(series).sum(1) + _ABSOLUTE_PAD)
        return Piecewise(path.breaks, series)

    def _check_definite(self, path: Piecewise) -> None:
        """Sigma must not have passed through infinity, nor rho have fallen below zero."""
        layout = self.equations.layout
        y = path(path.breaks)
        valid = y[:, -1] >= -1e-7 * np.abs(y[:, -1]).max()
        if layout.nz:
            spectrum = np.linalg.eigvalsh(unpack_numbers(y[:, layout.n : -1]))
            valid &= spectrum[:, 0] >= -1e-7 * spectrum[:, -1]
        if not valid.all():
            first = int(valid.argmin())
            raise Diverged(path.breaks[first], y[first])
