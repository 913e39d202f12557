"""Placing finite elements, and splitting them where that tightens the bounds most."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..problem import Array, Problem
from ..problem.piecewise import merge_breaks
from .evidence import Certificate

_FEWEST, _MOST = 20, 200
FINEST = 640
"""No mesh is refined beyond this many elements."""
SHORTEST = 1e-5
"""No shorter element is split, since the integrators would gain nothing but steps."""
_MOST_PARTS = 8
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
    return divided(points, counts)


def divided(points: Array, counts: Array) -> Array:
    pieces = zip(points, points[1:], counts, strict=False)
    return np.concatenate([*(np.linspace(a, b, n + 1)[:-1] for a, b, n in pieces), [1.0]])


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
    """About twice as fine, and most so where multipliers or inputs change most.

    A constant multiplier costs about its element's length times the squared change of its root.
    Splitting into k divides that by k squared, so k goes as the cube root of the cost.
    """
    lengths = np.diff(mesh)
    middles, proposal = mesh[:-1] + lengths / 2, certificate.proposal
    parts = np.full(len(lengths), 2)
    if not everywhere and len(lengths) > 2:
        multipliers = proposal.tubes[0].forward(middles)
        multipliers = multipliers[:, np.ptp(multipliers, axis=0) > 0]
        roots = np.sqrt(multipliers / (lengths @ multipliers).max(initial=1e-300))
        signals = np.hstack([roots, proposal.strategy(middles) / 5])
        jumps = np.pad((np.diff(signals, axis=0) ** 2).sum(1), 1, "edge")
        need = np.cbrt(lengths * (jumps[:-1] + jumps[1:]) + 0.05 * lengths**3)
        parts = np.rint(1.8 * need / need.mean()).clip(1, _MOST_PARTS).astype(int)
    return divided(mesh, np.where(lengths > SHORTEST, parts, 1))
