"""How far a finished fit is from the function: bounded by its formula, or else estimated."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.chebyshev import chebval

from ...problem.piecewise import Array, Piecewise
from ..tracing.discs import EPSILON
from ..tracing.enclosures import NODES, UndecidedError, enclose, is_final, split
from ..tracing.formulas import Node

LEBESGUE = 2.8
"""A polynomial of NODES terms is at most this many times its largest value at the nodes."""


def sampled_errors(series: Array, gaps: Array, noise: Array) -> Array:
    """Estimate each column's error on one piece, from the series and its gaps to the samples."""
    worst, size = gaps.max(axis=0, initial=0.0), np.abs(series).sum(axis=0)
    steady = ~series[1:].any(axis=0) & (worst <= np.maximum(4 * EPSILON * size, noise))
    # The last coefficient may vanish by symmetry, so a share of the one before it counts too.
    tail = np.abs(series[NODES - 1 :]).sum(axis=0) + np.abs(series[NODES - 2 :]).sum(axis=0) / 16
    return np.where(steady, 0.0, LEBESGUE * worst + tail + 8 * EPSILON * size)


def _bounds(
    formula: Node, fitted: Piecewise, pieces: Array, spans: Array, horizon: tuple[float, float]
) -> Array:
    """Bound the error on these pieces of a scalar series, given the user's times that each spans.

    On a cell, the formula is close to its own interpolant, and that and the fit are polynomials,
    which their values at the nodes bound. Raises UndecidedError if the cells become too many.
    """
    start, span = horizon[0], horizon[1] - horizon[0]
    series = fitted.coefficients[pieces, :, 0]
    first, last = fitted.breaks[pieces], fitted.breaks[pieces + 1]
    middle, half = (last + first)[:, None] / 2, (last - first)[:, None] / 2
    floor = 1e-50 * np.abs(fitted.coefficients).max()
    (low, high), own = spans.T, np.arange(len(pieces))
    cells = enclose(formula, low, high)
    rounding, distance, rest = cells.rounding, np.zeros(len(own)), np.zeros(len(own))
    while True:
        local = ((cells.times - start) / span - middle[own]) / half[own]
        with np.errstate(all="ignore"):
            gaps = np.abs(chebval(local, series[own].T[..., None], tensor=False) - cells.values)
            # Beside a point such as the zero of sin(t) / t, the values are mostly rounding.
            gaps -= np.maximum(cells.doubts - rounding[own, None], 0.0)
        gaps = np.nan_to_num(gaps, posinf=0.0, neginf=0.0).max(axis=1)
        np.maximum.at(distance, own, gaps)
        allowed = np.maximum(rounding[own], distance[own] / 4) + floor
        error = np.zeros(len(own)) if formula.degree < NODES else cells.error
        done = (error <= allowed + cells.rounding) | is_final(cells, low, high, span)
        np.maximum.at(rest, own[done], np.fmin(error, 2 * allowed)[done])
        if done.all():
            break
        low, high = split(low[~done], high[~done])
        own, cells = np.repeat(own[~done], 4), enclose(formula, low, high)
    # What moves by no more than its own rounding is a constant, such as sin(t)**2 + cos(t)**2.
    steady = ~series[:, 1:].any(axis=1) & (distance <= 2 * rounding)
    rounding = rounding + 2 * EPSILON * np.abs(series).sum(axis=1)
    return np.where(steady, 0.0, LEBESGUE * (distance + rounding) + rest)


def traced_errors(
    formula: Node, fitted: Piecewise, pieces: Array, spans: Array, horizon: tuple[float, float]
) -> Array:
    """Return `_bounds`, in smaller batches if need be, and NaN for a piece that defeats it."""
    try:
        return _bounds(formula, fitted, pieces, spans, horizon)
    except UndecidedError:
        if len(pieces) == 1:
            return np.array([np.nan])
        halves = zip(np.array_split(pieces, 2), np.array_split(spans, 2), strict=True)
        return np.concatenate([traced_errors(formula, fitted, *half, horizon) for half in halves])
