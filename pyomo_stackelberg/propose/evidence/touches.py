"""Finding by simulation where the base of a fractional power touches zero."""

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

SHIFT = 1e-9
"""Relative to the largest value of the base."""
_GRADING = 2.0 ** -np.arange(5, 30)


def touches(
    roots: Roots,
    problem: Problem,
    scaling: Scaling,
    simulator: Simulator,
    scaled: Piecewise,
    strategy: Piecewise,
) -> tuple[dict[int, float], Array]:
    """The shift of each such root, and times that close in on where it reaches zero."""
    p, shifts, times = problem, dict[int, float](), np.zeros(0)
    if not roots.bases:
        return shifts, times
    try:
        path = simulator.play(
            scaled, Reply(np.zeros(p.v.numel()), Piecewise.constant(np.zeros(p.w.numel())))
        ).states
    except Diverged:
        return shifts, times
    # Both ends of each piece, and its middle.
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
        zero = np.abs(own) <= SHIFT * size
        # Steps are enclosed exactly, so they need no shift.
        varies = ca.depends_on(base, p.x) or np.ptp(own.reshape(-1, 3), axis=1).any()
        if varies and zero.any():
            shifts[step] = float(2.0 ** np.floor(np.log2(SHIFT * size))) if size else 1e-30
            edges = at[0][zero & ~(np.append(zero[1:], True) & np.append(True, zero[:-1]))]
            times = np.append(times, np.add.outer(edges, [*_GRADING, *-_GRADING]))
    return shifts, times[(times > 0) & (times < 1)]
