"""Finds jumps, kinks and poles in sampled data."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...problem.piecewise import Array, Piecewise
from .sampling import Interval, RoughDataError, Samples

_JUMP = 1e-8
"""A smaller step at a break, relative to the size of the data, is an error of the fit."""


def find_edge(samples: Samples, piece: Interval, column: int, size: float) -> float | None:
    """Return the place of a jump in the value or its first three derivatives, or None.

    It zooms in on the largest fourth difference, which shrinks sixteenfold with each step if the
    function is smooth, and more slowly at an edge.
    """
    # Uneven margins keep the grid off round numbers, where a rule may do something special.
    stencil = np.linspace(piece[0] + samples.resolution, piece[1] - 3.7 * samples.resolution, 5)
    sizes: list[float] = []
    while stencil[-1] - stencil[0] > 16 * samples.rounding:
        grid = np.insert(stencil, [1, 2, 3, 4], (stencil[:-1] + stencil[1:]) / 2)
        bends = np.abs(np.diff(samples.at(grid)[:, column], 4))
        worst = int(bends.argmax())
        if bends[worst] <= 2e-14 * size:
            break
        sizes.append(bends[worst])
        if len(sizes) > 2 and all(13 < a / b < 19 for a, b in pairwise(sizes[-3:])):
            return None
        stencil = grid[worst : worst + 5]
    return samples.place(samples.time(float(stencil[2]))) if len(sizes) > 4 else None


def check_bounded(samples: Samples, column: int) -> None:
    """Raise RoughDataError if the column's peak is a pole.

    A pole towers over its neighbours, and unlike a pulse it has no flat top.
    """
    peak, height = float(samples.peaks[column]), samples.magnitudes[column]

    def beside(distance: float) -> Array:
        places = (peak + sign * distance * samples.resolution for sign in (-1, 1))
        return np.abs(samples.at(place for place in places if 0 < place < 1)[:, column])

    if (height > 1.2 * beside(1e4)).all() and (abs(beside(4) - height) > 1e-3 * height).all():
        key = list(samples.keys)[column]
        raise RoughDataError(key, samples.time(peak), "grow without bound")


def jumps_of(series: Piecewise, samples: Samples) -> list[float]:
    """Return the breaks at which any component jumps by more than the fit's own error."""
    signs = (-1.0) ** np.arange(series.degree + 1)
    steps = signs @ series.coefficients[1:] - series.coefficients[:-1].sum(axis=1)
    # Where the data are nearly vertical, the rounding of time alone makes steps.
    slopes = np.abs(series.coefficients[:, 1:]).sum(axis=1) / np.diff(series.breaks)[:, None]
    noise = _JUMP * samples.magnitudes + 16 * samples.resolution * (slopes[:-1] + slopes[1:])
    return list(series.breaks[1:-1][(np.abs(steps) > noise).any(axis=1)])
