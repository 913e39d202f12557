"""Multipliers for tubes that a user asks to see after the solve."""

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
from .collocation import Solver
from .evidence import Certifier, Reply, TubePlan
from .grid import Grid
from .multipliers.polish import polish
from .multipliers.shaping import OVERALL_SIZE, shape
from .multipliers.sketch import Multipliers, Outline, Seeds, Sketch
from .multipliers.targets import aim_at
from .toolkit import Discretisation, Toolkit


class Viewer:
    def __init__(
        self, certifier: Certifier, strategy: Piecewise, mesh: Array, fallback: TubePlan
    ) -> None:
        self._toolkit = Toolkit(certifier, Solver(find_ipopt(None), {}), UNLIMITED)
        with suppress(Diverged):
            idle = self._toolkit.rough.play(strategy, Reply.idle(certifier.problem))
            self._toolkit.follow(strategy, [idle.states])
        self._strategy, self._mesh, self._fallback = strategy, mesh, fallback

    def _sketch(
        self, mesh: Array, aims: Sequence[Condition] = ()
    ) -> tuple[Discretisation, Sketch, Multipliers | None]:
        discretisation = Discretisation(self._toolkit, Grid(mesh), aims)
        known = Multipliers.of(self._fallback, discretisation.sketcher.mesh)
        return (
            discretisation,
            Sketch(discretisation.sketcher, self._strategy),
            None if self._toolkit.equations.exact else known,
        )

    def tight(
        self, conditions: Sequence[Condition], times: Array, mesh: Array, blur: float
    ) -> list[list[TubePlan]]:
        """For each condition a tube at each time, also useful within `blur` of that time."""
        discretisation, sketch, known = self._sketch(mesh, conditions)
        rows = np.abs(discretisation.sample_times[:, None] - times).argmin(0)

        def plans(condition: Condition) -> list[TubePlan]:
            targets = (
                aim_at(discretisation, sketch, condition, int(row), known, blur) for row in rows
            )
            return [
                each.outline.multipliers.plan(discretisation.sketcher.mesh)
                for each in targets
                if each
            ]

        return [plans(condition) for condition in conditions]

    def round(self) -> TubePlan:
        """A forward tube that favours no direction, with a backward tube of small volume."""
        equations = self._toolkit.equations
        discretisation, sketch, known = self._sketch(self._mesh)
        outline = shape(sketch, OVERALL_SIZE, known or discretisation.sketcher.neutral, UNLIMITED)
        if outline is None:
            return self._fallback
        given = outline.multipliers
        if equations.looks_ahead:
            ones = replace(
                given, backward=np.ones_like(given.forward), final=np.ones_like(given.final)
            )
            if (start := sketch.outline(ones)) and start.W is not None:
                given = polish(
                    sketch, start, ["backward", "final"], _log_volume, 150, UNLIMITED
                ).multipliers
        return given.plan(discretisation.sketcher.mesh)


def _log_volume(outline: Outline) -> tuple[float, Seeds]:
    """Of the backward tube, closed off by a large ball where it is unbounded."""
    assert outline.sections.W is not None
    W = unpack_numbers(outline.sections.W)
    count, size = len(W), W.shape[1] - 1
    P, p, r = W[:, :-1, :-1] + 1e-4 * np.eye(size), W[:, :-1, -1], W[:, -1, -1] - 1e-2
    spectrum, inverse = np.linalg.eigvalsh(P), np.linalg.pinv(P)
    centre = -(inverse @ p[..., None])[..., 0]
    rho = np.maximum(-(centre * p).sum(1) - r, 1e-12)
    point = np.column_stack([centre, np.ones(count)])
    by_W = -size * point[:, :, None] * point[:, None, :] / rho[:, None, None]
    by_W[:, :-1, :-1] -= inverse
    volume = size * np.log(rho) - np.log(np.maximum(spectrum, 1e-300)).sum(1)
    seeds = Seeds(np.arange(count), np.zeros_like(outline.sections.y), pack_gradient(by_W) / count)
    return float(volume.mean()), seeds
