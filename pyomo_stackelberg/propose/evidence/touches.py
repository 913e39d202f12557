"""Finds by simulation where the base of a fractional power touches zero."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...certify.roots import Roots
from ...problem import Array, Piecewise, Problem
from ...problem.batch import Batch
from ...problem.integration import Diverged
from ...problem.scaling import Scaling
from .plays import Simulator
from .proposal import Reply

_SHIFT = 1e-9
"""A base within this share of its largest value touches zero, and is shifted by about as much."""
_GRADING = 2.0 ** -np.arange(5, 30)
"""Breaks are put at these distances from a touch, where the power is least smooth."""
_LEAST_SHIFT = 1e-30
"""This is the shift of a base that is zero throughout."""


def touches(
    roots: Roots,
    problem: Problem,
    scaling: Scaling,
    simulator: Simulator,
    scaled: Piecewise,
    strategy: Piecewise,
) -> tuple[dict[int, float], Array]:
    """Return the shift of each power that touches zero, and times that close in on the touches."""
    p, shifts, times = problem, dict[int, float](), np.zeros(0)
    if not roots.bases:
        return shifts, times
    try:
        path = simulator.play(scaled, Reply.idle(p)).states
    except Diverged:
        return shifts, times
    # Each piece is sampled at both ends and in the middle.
    grid = np.column_stack(
        [path.breaks[:-1], (path.breaks[:-1] + path.breaks[1:]) / 2, path.breaks[1:]]
    )
    at = grid.ravel(), np.repeat(grid[:, 1], 3)
    x = scaling.state_offset + scaling.state_unit * path(*at)
    (values,) = Batch([p.x, p.u, p.d], [ca.vertcat(*roots.bases.values())])(
        x, strategy(*at), p.data(*at)
    )
    for (step, base), own in zip(roots.bases.items(), values.T, strict=True):
        size = np.abs(own).max()
        zero = np.abs(own) <= _SHIFT * size
        # Steps are enclosed exactly, so they need no shift.
        varies = ca.depends_on(base, p.x) or np.ptp(own.reshape(-1, 3), axis=1).any()
        if varies and zero.any():
            shifts[step] = float(2.0 ** np.floor(np.log2(_SHIFT * size))) if size else _LEAST_SHIFT
            edges = at[0][zero & ~(np.append(zero[1:], True) & np.append(True, zero[:-1]))]
            times = np.append(times, np.add.outer(edges, [*_GRADING, *-_GRADING]))
    return shifts, times[(times > 0) & (times < 1)]
