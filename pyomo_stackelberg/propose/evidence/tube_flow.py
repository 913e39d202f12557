"""Integrates a forward tube accurately. It guides the candidates, and proves nothing."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...deadline import Deadline
from ...problem import Array, Piecewise
from ...problem.batch import call
from ...problem.integration import Diverged, Flow
from ...tubes.equations import TubeEquations
from ...tubes.layout import unpack_numbers
from .candidates.weights import usable
from .proposal import TubePlan

_TOLERANCE = 1e-9
"""The integrator's tolerance. It is well below the share by which a host exceeds the estimate."""
_RESOLUTION = 4e-3
"""The time at which a tube diverges is found only to within this, since each halving is slow."""
_NEGATIVE = 1e-5
"""Integration error may take rho or an eigenvalue of Sigma below zero by this share of its size."""


class TubeEnds(Diverged):
    """The tube equations themselves diverge."""


def forward_steps(equations: TubeEquations, plan: TubePlan) -> Piecewise:
    """Return the multipliers of the forward equations: the plan's own, and then the budgets'."""
    steps = usable(plan.forward.coefficients[:, 0], equations.path.slots)
    budgets = np.tile(plan.spending(len(equations.budgets)), (len(steps), 1))
    return Piecewise.steps(plan.forward.breaks, np.hstack([steps, budgets]))


class TubeFlow:
    """Integrates the forward tube of a plan accurately, in the search's units."""

    def __init__(self, equations: TubeEquations) -> None:
        self.equations = equations

    @cached_property
    def _flow(self) -> Flow:
        return Flow(self.equations.forward, _TOLERANCE, resolution=_RESOLUTION)

    def run(
        self, strategy: Piecewise, plan: TubePlan, breaks: Array, deadline: Deadline
    ) -> Piecewise:
        """Return the unclipped forward tube, or raise `TubeEnds` if it ends too early."""
        equations = self.equations
        multipliers = usable(plan.start, equations.start.slots)
        multipliers = np.append(multipliers, plan.spending(len(equations.budgets)))
        start = call(equations.initial, strategy(0.0), multipliers)[0][0]
        signals = [strategy, equations.problem.data, forward_steps(equations, plan)]
        try:
            path = self._flow.run(start, signals, breaks=breaks, deadline=deadline)
        except Diverged as error:
            raise TubeEnds(error.time, error.state) from None
        self._check_definite(path)
        return path

    def _check_definite(self, path: Piecewise) -> None:
        """Raise `TubeEnds` if Sigma has passed through infinity, or rho has fallen below zero."""
        layout = self.equations.layout
        y = path(path.breaks)
        valid = y[:, -1] >= -_NEGATIVE * np.abs(y[:, -1]).max() - _TOLERANCE
        if layout.nz:
            spectrum = np.linalg.eigvalsh(unpack_numbers(y[:, layout.n : -1]))
            valid &= spectrum[:, 0] >= -_NEGATIVE * spectrum[:, -1] - 100 * _TOLERANCE
        if not valid.all():
            first = int(valid.argmin())
            raise TubeEnds(path.breaks[first], y[first])
