"""Finds multipliers for the tubes that a user asks to see after the solve."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..deadline import UNLIMITED
from ..ipopt import find_ipopt
from ..problem import Array, Condition, Piecewise
from ..problem.integration import Diverged
from ..tubes.layout import pack_gradient, unpack_numbers
from . import TINY
from .collocation import Solver
from .estimates.estimator import Estimator, Seeds, TubeEstimate
from .estimates.multipliers import Multipliers
from .evidence import Certifier, Reply, TubePlan
from .grid import Grid
from .multipliers.polish import polish
from .multipliers.shaping import OVERALL_SIZE, shape
from .multipliers.tight_tubes import tight_tube
from .workspace import Discretisation, Workspace

_POLISHES = 150
"""The backward tube's volume is evaluated at most this many times."""
_BALL_CURVATURE, _BALL_LEVEL = 1e-4, 1e-2
"""A ball of scaled radius 10 is added to the backward tube's form, so that its volume is finite."""
_LEAST_LEVEL = 1e-12
"""This keeps the logarithm of the level in that volume defined."""


class Viewer:
    """Finds further tubes for one strategy. `fallback` is a plan whose tube is known to last."""

    def __init__(
        self, certifier: Certifier, strategy: Piecewise, mesh: Array, fallback: TubePlan
    ) -> None:
        self._workspace = Workspace(certifier, Solver(find_ipopt(None), {}), UNLIMITED)
        with suppress(Diverged):
            idle = self._workspace.rough.play(strategy, Reply.idle(certifier.problem))
            self._workspace.follow(strategy, [idle.states])
        self._strategy, self._mesh, self._fallback = strategy, mesh, fallback

    def _estimator(
        self, mesh: Array, conditions: Sequence[Condition] = ()
    ) -> tuple[Discretisation, Estimator, Multipliers | None]:
        discretisation = Discretisation(self._workspace, Grid(mesh), conditions)
        known = Multipliers.of(self._fallback, discretisation.stepper.mesh)
        return (
            discretisation,
            Estimator(discretisation.stepper, self._strategy),
            None if self._workspace.equations.exact else known,
        )

    def tight(
        self, conditions: Sequence[Condition], times: Array, mesh: Array, blur: float
    ) -> list[list[TubePlan]]:
        """Return, for each condition, tubes that are tight within `blur` of each time."""
        discretisation, estimator, known = self._estimator(mesh, conditions)
        rows = np.abs(discretisation.sample_times[:, None] - times).argmin(0)

        def plans(condition: Condition) -> list[TubePlan]:
            tight_tubes = (
                tight_tube(discretisation, estimator, condition, int(row), known, blur)
                for row in rows
            )
            return [
                each.estimate.multipliers.plan(discretisation.stepper.mesh)
                for each in tight_tubes
                if each
            ]

        return [plans(condition) for condition in conditions]

    def round(self) -> TubePlan:
        """Return a forward tube that favours no direction, with a backward tube of small volume."""
        equations = self._workspace.equations
        discretisation, estimator, known = self._estimator(self._mesh)
        estimate = shape(
            estimator, OVERALL_SIZE, known or discretisation.stepper.neutral, UNLIMITED
        )
        if estimate is None:
            return self._fallback
        given = estimate.multipliers
        if equations.looks_ahead:
            ones = replace(
                given, backward=np.ones_like(given.forward), final=np.ones_like(given.final)
            )
            if (start := estimator.estimate(ones)) and start.W is not None:
                given = polish(
                    estimator, start, ["backward", "final"], _log_volume, _POLISHES, UNLIMITED
                ).multipliers
        return given.plan(discretisation.stepper.mesh)


def _log_volume(estimate: TubeEstimate) -> tuple[float, Seeds]:
    """Return the backward tube's mean logarithmic volume, and the derivatives of that."""
    assert estimate.sections.W is not None
    W = unpack_numbers(estimate.sections.W)
    count, size = len(W), W.shape[1] - 1
    P = W[:, :-1, :-1] + _BALL_CURVATURE * np.eye(size)
    p, r = W[:, :-1, -1], W[:, -1, -1] - _BALL_LEVEL
    spectrum, inverse = np.linalg.eigvalsh(P), np.linalg.pinv(P)
    centre = -(inverse @ p[..., None])[..., 0]
    rho = np.maximum(-(centre * p).sum(1) - r, _LEAST_LEVEL)
    point = np.column_stack([centre, np.ones(count)])
    by_W = -size * point[:, :, None] * point[:, None, :] / rho[:, None, None]
    by_W[:, :-1, :-1] -= inverse
    volume = size * np.log(rho) - np.log(np.maximum(spectrum, TINY)).sum(1)
    seeds = Seeds(np.arange(count), np.zeros_like(estimate.sections.y), pack_gradient(by_W) / count)
    return float(volume.mean()), seeds
