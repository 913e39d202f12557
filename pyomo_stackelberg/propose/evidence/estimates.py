"""Tubes as an ordinary integrator sees them. They guide the candidates, and prove nothing."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...deadline import Deadline
from ...problem import Array, Piecewise
from ...problem.batch import call
from ...problem.integration import Diverged, Flow
from ...tubes.equations import TubeEquations
from ...tubes.layout import Slots, unpack_numbers
from .proposal import TubePlan

_TOLERANCE = 1e-9
_RESOLUTION = 4e-3
"""The time at which a tube diverges is found to within this. Each halving is slow."""


class TubeEnds(Diverged):
    """The tube equations themselves diverge."""


def usable(multipliers: Array, slots: Slots) -> Array:
    """The theory holds for any positive multipliers, so others are replaced rather than refused."""
    floor = np.full(slots.size, 1e-30)
    floor[slots.beta] = 0
    return np.fmax(multipliers, floor)


def usable_steps(multipliers: Piecewise, slots: Slots) -> Piecewise:
    return Piecewise.steps(multipliers.breaks, usable(multipliers.coefficients[:, 0], slots))


def forward_steps(equations: TubeEquations, plan: TubePlan) -> Piecewise:
    """All multipliers of the forward equations: the plan's own, and then those of the budgets."""
    steps = usable(plan.forward.coefficients[:, 0], equations.path.slots)
    budgets = np.tile(plan.spending(len(equations.budgets)), (len(steps), 1))
    return Piecewise.steps(plan.forward.breaks, np.hstack([steps, budgets]))


class Estimator:
    def __init__(self, equations: TubeEquations) -> None:
        self.equations = equations

    @cached_property
    def _forward(self) -> Flow:
        return Flow(self.equations.forward, _TOLERANCE, resolution=_RESOLUTION)

    def _start(self, strategy: Piecewise, plan: TubePlan) -> Array:
        multipliers = usable(plan.start, self.equations.start.slots)
        multipliers = np.append(multipliers, plan.spending(len(self.equations.budgets)))
        return call(self.equations.initial, strategy(0.0), multipliers)[0][0]

    def _signals(self, strategy: Piecewise, multipliers: Piecewise) -> list[Piecewise]:
        return [strategy, self.equations.problem.data, multipliers]

    def forward(
        self, strategy: Piecewise, plan: TubePlan, breaks: Array, deadline: Deadline
    ) -> Piecewise:
        """Without clipping. Raises `TubeEnds` if it does not last until the final time."""
        start = self._start(strategy, plan)
        signals = self._signals(strategy, forward_steps(self.equations, plan))
        try:
            path = self._forward.run(start, signals, breaks=breaks, deadline=deadline).path
        except Diverged as error:
            raise TubeEnds(error.time, error.state) from None
        self._check_definite(path)
        return path

    def _check_definite(self, path: Piecewise) -> None:
        """Sigma must not have passed through infinity, nor rho have fallen below zero."""
        layout = self.equations.layout
        y = path(path.breaks)
        valid = y[:, -1] >= -1e-5 * np.abs(y[:, -1]).max() - _TOLERANCE
        if layout.nz:
            spectrum = np.linalg.eigvalsh(unpack_numbers(y[:, layout.n : -1]))
            valid &= spectrum[:, 0] >= -1e-5 * spectrum[:, -1] - 100 * _TOLERANCE
        if not valid.all():
            first = int(valid.argmin())
            raise TubeEnds(path.breaks[first], y[first])
