"""Placing finite elements, and splitting them where that tightens the bounds most."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..certify import Certificate
from ..problem import Array, Problem
from ..problem.piecewise import merge_breaks

_FEWEST, _MOST = 20, 80
FINEST = 640
"""No mesh is refined beyond this many elements."""
_CLOSEST = 1e-9


def default_elements(speed: float) -> int:
    """About one element for each time constant or radian of the fastest mode."""
    return int(np.clip(10 * np.ceil(speed / 10), _FEWEST, _MOST))


def spread(points: Array, elements: int) -> Array:
    """A mesh through `points`, as even as they allow."""
    spans = np.diff(points)
    counts = np.maximum(np.floor(spans * elements + 1e-9), 1).astype(int)
    while counts.sum() < elements:
        counts[np.argmax(np.round(spans / counts, 12))] += 1
    pieces = [
        np.linspace(a, b, n + 1)[:-1] for a, b, n in zip(points, points[1:], counts, strict=False)
    ]
    return np.append(np.concatenate(pieces), 1.0)


def with_points(knots: Array, points: Array) -> Array:
    """The knots exactly, and those points that are not mere roundings of one."""
    apart = np.abs(points[:, None] - knots).min(1) > _CLOSEST
    return merge_breaks(knots, points[apart])


def users_mesh(problem: Problem, times: Sequence[float]) -> Array:
    begin, end = problem.horizon
    points = (np.asarray(times, float).ravel() - begin) / (end - begin)
    if not ((points > -_CLOSEST) & (points < 1 + _CLOSEST)).all():
        raise ValueError(f"Every time in mesh must lie in the horizon [{begin:g}, {end:g}].")
    return with_points(problem.knots, points)


def refined(mesh: Array, certificate: Certificate, everywhere: bool) -> Array:
    """Halve the elements across which multipliers or inputs change most.

    A constant multiplier costs about its element's length times the squared change of its root.
    """
    lengths = np.diff(mesh)
    middles, proposal = mesh[:-1] + lengths / 2, certificate.proposal
    split = np.ones(len(lengths), bool)
    if not everywhere and len(lengths) > 2:
        multipliers = proposal.tubes[0].forward(middles)
        varying = np.ptp(multipliers, axis=0) > 0
        roots = np.sqrt(
            multipliers[:, varying] / (lengths @ multipliers[:, varying]).max(initial=1e-300)
        )
        signals = np.hstack([roots, proposal.strategy(middles) / 10])
        jumps = np.pad((np.diff(signals, axis=0) ** 2).sum(1), 1, "edge")
        losses = lengths * (jumps[:-1] + jumps[1:]) + 0.05 * lengths**3
        order = np.argsort(-losses)
        count = np.searchsorted(np.cumsum(losses[order]), 0.95 * losses.sum()) + 1
        split[order[max(count, len(lengths) // 3) :]] = False
    return merge_breaks(mesh, middles[split & (lengths > 1e-6)])
