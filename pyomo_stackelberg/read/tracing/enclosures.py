"""Bounds a formula of time between its samples: its sign, its maximum, its narrow features.

A function that stays within M of a constant on a disc around a cell is within
4 M rho**(1 - n) / (rho - 1) of its interpolant at n Chebyshev points, where rho belongs to the
largest ellipse around the cell in that disc. Cells are split until this decides the question.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder

from ...problem.piecewise import Array, Piecewise, chebyshev_nodes
from .discs import EPSILON, Disc, Formula, as_disc, values_of

NODES = 16
MAX_CELLS = 50_000
_RADII = np.array([1.25, 2, 3, 4, 6, 10, 24])
"""The radii of the discs that are tried, in half-widths of the cell."""
_RHO = _RADII + np.sqrt(_RADII**2 - 1)
_DECAY = 4 * _RHO ** (1 - NODES) / (_RHO - 1)
_UNDERFLOW = 1e-300
_SHORTEST_CELL = 1e-24
"""The shortest cell, as a share of the horizon. Floats lie closer only around time zero."""


class UndecidedError(Exception):
    """Raised when a question cannot be decided within MAX_CELLS cells."""


class Cells(NamedTuple):
    """The enclosure of a formula on cells. Each array has one row for each cell."""

    times: Array
    values: Array
    series: Array
    error: Array
    """How far the formula may be from the series. Infinite where that is not known."""
    rounding: Array
    """How far rounding may have moved the values, that of time itself included."""
    doubts: Array
    """The rounding error of each value, which is infinite where it is not known."""

    @property
    def spread(self) -> Array:
        """How far the formula may be from the first coefficient."""
        return np.abs(self.series[:, 1:]).sum(axis=1) + self.error


def enclose(formula: Formula, low: Array, high: Array) -> Cells:
    """Return the formula's Chebyshev interpolant on each cell [low, high], with its error."""
    middle, half = ((high + low) / 2)[:, None], ((high - low) / 2)[:, None]
    times = low[:, None] + 2 * half * chebyshev_nodes(NODES)
    centres = np.hstack([times, np.tile(middle, len(_RADII))])
    discs = Disc(centres, np.hstack([EPSILON * np.abs(times), half * _RADII]))
    values, radii = values_of(formula, discs)
    with np.errstate(all="ignore"):
        radii = np.where(np.isfinite(values + radii), radii, np.inf)
        # Taking out the first value keeps the interpolation's rounding relative to what varies.
        level = values[:, :1]
        series = Piecewise.interpolate([], (values - level)[:, :NODES, None]).coefficients[:, :, 0]
        series[:, :1] += level
    rounding = np.where(np.isinf(radii), 0.0, radii)[:, :NODES].max(axis=1) + _UNDERFLOW
    error = (radii[:, NODES:] * _DECAY).min(axis=1)
    return Cells(times, values[:, :NODES], series, error, rounding, radii[:, :NODES])


def split(low: Array, high: Array, parts: int = 4) -> tuple[Array, Array]:
    if parts * len(low) > MAX_CELLS:
        raise UndecidedError
    edges = np.linspace(low, high, parts + 1, axis=1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def is_final(cells: Cells, low: Array, high: Array, span: float) -> Array:
    """Return which cells are not worth splitting: too short, or without any finite value."""
    shortest = np.maximum(_SHORTEST_CELL * span, 8 * EPSILON * np.abs(high))
    return (high - low <= shortest) | ~np.isfinite(cells.values).any(axis=1)


def _signs(formula: Formula, times: Array) -> Array:
    return np.sign(values_of(formula, as_disc(times)).centre)


def sign_changes(formula: Formula, begin: float, end: float) -> list[float]:
    """Return ascending times, between which the formula keeps its sign or is zero to rounding."""
    low, high = np.array([begin]), np.array([end])
    least = 8 * EPSILON * max(abs(begin), abs(end))
    roots: list[float] = []
    zeros: list[tuple[float, float]] = []
    while len(low):
        cells = enclose(formula, low, high)
        with np.errstate(all="ignore"):
            signed = np.abs(cells.series[:, 0]) > cells.spread + cells.rounding
            zero = np.abs(cells.values).max(axis=1) + cells.error <= 2 * cells.rounding
            slope = np.abs(chebder(cells.series, axis=1))
            doubt = 4 * NODES**2 * (cells.error + cells.rounding)
            monotone = ~signed & (slope[:, 0] > slope[:, 1:].sum(axis=1) + doubt)
        roots += _crossings(formula, low[monotone], high[monotone])
        zero = ~signed & ~monotone & (zero | (high - low <= least))
        zeros += zip(low[zero], high[zero], strict=True)
        unknown = ~(signed | monotone | zero)
        low, high = split(low[unknown], high[unknown], 8)
    for first, last in _joined(zeros):
        roots += [(first + last) / 2] if last - first < 16 * least else [first, last]
    return sorted(set(map(float, roots)))


def _crossings(formula: Formula, low: Array, high: Array) -> list[float]:
    """Return the root in each cell that has one. The formula must be monotone on each."""
    signs = _signs(formula, np.column_stack([low, high]))
    exact = [*low[signs[:, 0] == 0], *high[signs[:, 1] == 0]]
    crosses = signs[:, 0] * signs[:, 1] < 0
    low, high, first = low[crosses], high[crosses], signs[crosses, :1]
    rows = np.arange(len(low))
    for _ in range(8 if len(low) else 0):
        grid = np.linspace(low, high, 257, axis=1)
        after = np.maximum((_signs(formula, grid) != first).argmax(axis=1), 1)
        low, high = grid[rows, after - 1], grid[rows, after]
    return [*exact, *high]


def _joined(spans: list[tuple[float, float]]) -> list[list[float]]:
    joined: list[list[float]] = []
    for low, high in sorted(spans):
        if joined and low <= joined[-1][1]:
            joined[-1][1] = high
        else:
            joined.append([low, high])
    return joined


def maxima(formula: Formula, breaks: Array) -> Array:
    """Return the maximum between each two breaks up to rounding, or infinity if none is shown."""
    low, high, piece = breaks[:-1], breaks[1:], np.arange(len(breaks) - 1)
    best = np.full(len(low), -np.inf)
    while len(low):
        cells = enclose(formula, low, high)
        np.maximum.at(best, piece, np.where(np.isnan(cells.values), np.inf, cells.values).max(1))
        with np.errstate(invalid="ignore"):
            below = cells.series[:, 0] + cells.spread <= best[piece] + 32 * cells.rounding
        unknown = ~below & (high - low > 64 * EPSILON) & (best[piece] < np.inf)
        try:
            low, high = split(low[unknown], high[unknown])
        except UndecidedError:
            best[piece[unknown]] = np.inf
            break
        piece = np.repeat(piece[unknown], 4)
    return best


def telling_samples(
    formula: Formula, begin: float, end: float, allowed: float, span: float
) -> tuple[Array, Array, Array]:
    """Return times, values and rounding errors of samples that miss no feature of the formula.

    A polynomial of NODES terms that meets them all meets the formula throughout, to a small
    multiple of `allowed`. `span` is the length of the horizon.
    """
    low, high = np.array([begin]), np.array([end])
    found = []
    while len(low):
        cells = enclose(formula, low, high)
        done = (cells.error <= allowed + cells.rounding) | is_final(cells, low, high, span)
        # One value that is far off already tells against any polynomial through the others.
        done |= cells.error <= 1e-13 * np.abs(cells.values).max(axis=1)
        found.append(np.stack([cells.times, cells.values, cells.doubts])[:, done].reshape(3, -1))
        low, high = split(low[~done], high[~done])
    times, values, doubts = np.hstack(found)
    return times, values, doubts
