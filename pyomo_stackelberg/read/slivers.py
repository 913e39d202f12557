"""Reads a test such as `abs(t - T) < 1e-9` as the `t == T` that it stands for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..problem.piecewise import Piecewise, chebyshev_nodes
from .fitting import Fit
from .templates import nest, presence

_WIDTH = 1e-7


def without_slivers(fit: Fit, points: dict[float, float]) -> Fit:
    """Moves each break that is just beside a point onto it, if rows only start or stop there.

    `points` gives the user's time for each place. A sliver in which numbers change is kept, since
    it may hold an impulse.
    """
    for place, time in points.items():
        for step in (-1, 1):
            breaks = fit.series.breaks
            far = int(np.searchsorted(breaks, place, "right" if step > 0 else "left")) - (step < 0)
            if not 0 < far < len(breaks) - 1 or abs(breaks[far] - place) > _WIDTH:
                continue
            sliver = far - (step > 0)
            if breaks[far] not in points and _is_instant(fit, sliver, sliver + step, time):
                fit = _moved_break(fit, far, place, sliver + step)
    return fit


def _is_instant(fit: Fit, sliver: int, neighbour: int, time: float) -> bool:
    series = fit.series
    switched = set()
    for source, parts in nest(fit.keys, series.coefficients).items():
        for part, node in parts.items():
            inside, beside = presence(node)[[sliver, neighbour]]
            if inside != beside and inside == (part in source.at_points.get(time, {})):
                switched.add((source, part))
    middles = (series.breaks[:-1] + series.breaks[1:]) / 2
    steps = series(middles[sliver]) - series(middles[sliver], within=middles[neighbour])
    changed = np.abs(steps) > 1e-8 * np.abs(series.coefficients).max(axis=(0, 1))
    return all(fit.keys[column][:2] in switched for column in np.flatnonzero(changed))


def _moved_break(fit: Fit, index: int, place: float, neighbour: int) -> Fit:
    """Stretches the neighbour's polynomials to `place`, and drops a piece that this empties."""
    series = fit.series
    breaks, coefficients = series.breaks.copy(), series.coefficients.copy()
    breaks[index] = place
    low, high = breaks[neighbour : neighbour + 2]
    nodes = low + (high - low) * chebyshev_nodes(series.degree + 1)
    values = series(nodes, within=series.breaks[neighbour : neighbour + 2].mean())
    varying = coefficients[neighbour, 1:].any(axis=0)
    stretched = Piecewise.interpolate([low, high], values[None]).coefficients[0]
    coefficients[neighbour][:, varying] = stretched[:, varying]
    jumps = [place if jump == series.breaks[index] else jump for jump in fit.jumps]
    kept = Piecewise(np.unique(breaks), coefficients[np.diff(breaks) > 0])
    return replace(fit, series=kept, jumps=jumps)
