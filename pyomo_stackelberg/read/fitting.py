"""Piecewise Chebyshev series through sampled data, with jumps and kinks at the breaks."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..problem.piecewise import Array, Piecewise, chebyshev_nodes
from .sampling import (
    DENSE_SCAN_POINTS,
    SCAN_POINTS,
    RoughDataError,
    Sampled,
    Samples,
    between,
    scattered,
)
from .size_limits import MAX_PIECES

NODES = 16
TOLERANCE = 1e-11
_JUMP = 1e-8
"""A smaller step at a break, relative to the size of the data, is an error of the fit."""

Interval = tuple[float, float]


@dataclass(frozen=True)
class Fit:
    """Everything is over the time [0, 1]."""

    keys: list[Any]
    series: Piecewise
    """One component for each key."""
    jumps: list[float]
    switches: list[float]
    """Where the function branches, whether or not its value jumps."""


def fit(
    function: Sampled,
    horizon: Interval,
    *,
    points: Iterable[float] = (),
    breaks: Iterable[float] = (),
    group: Callable[[Any], Hashable] = lambda key: key,
) -> Fit:
    """Fits a function of the user's time.

    Breaks are snapped to `points`, and `breaks` are known beforehand. Keys of one `group` are
    added together by their user, so one may be the rounding noise of the others.
    """
    points = [*horizon, *points]
    samples = Samples(function, horizon, points)
    samples.note(breaks, samples.switches)
    samples.note(points, samples.landmarks)
    samples.explore(scattered(SCAN_POINTS))
    fitter = _Fitter(samples, _noise(samples, group))
    series = fitter.run()
    return Fit(list(samples.keys), series, _jumps(series, samples), samples.switches)


def _noise(samples: Samples, group: Callable[[Any], Hashable]) -> list[int]:
    """The columns that are zero but for rounding, such as the cross terms of a rotated disc."""
    largest: dict[Hashable, float] = {}
    for key, size in zip(samples.keys, samples.magnitudes, strict=True):
        largest[group(key)] = max(largest.get(group(key), 0.0), size)
    tiny = samples.magnitudes < [1e-14 * largest[group(key)] for key in samples.keys]
    steps = np.diff(samples.at(scattered(SCAN_POINTS)), axis=0)
    erratic = (steps[1:] * steps[:-1] < 0).mean(axis=0) > 0.05
    return list(np.flatnonzero(tiny & erratic))


def _jumps(series: Piecewise, samples: Samples) -> list[float]:
    signs = (-1.0) ** np.arange(series.degree + 1)
    steps = signs @ series.coefficients[1:] - series.coefficients[:-1].sum(axis=1)
    # Where the data are nearly vertical, the rounding of time alone makes steps.
    slopes = np.abs(series.coefficients[:, 1:]).sum(axis=1) / np.diff(series.breaks)[:, None]
    noise = _JUMP * samples.magnitudes + 16 * samples.resolution * (slopes[:-1] + slopes[1:])
    return list(series.breaks[1:-1][(np.abs(steps) > noise).any(axis=1)])


class _Fitter:
    def __init__(self, samples: Samples, noise: list[int]) -> None:
        self._samples, self._noise = samples, noise
        self._untraced_edges: list[float] = []
        self._singular_ends: set[float] = set()
        """Breaks at which a derivative is infinite, so that only halving helps."""

    def run(self) -> Piecewise:
        pieces = [(0.0, 1.0)]
        while True:
            count = len(self._samples.taken(0, 1))
            pieces = self._refine(pieces)
            # The trace missed a branch, or cannot tell what time was for. Others may be narrow.
            if self._untraced_edges or self._is_silent():
                self._samples.explore(scattered(DENSE_SCAN_POINTS))
            # New samples may have pointed into pieces that had already passed.
            if count == len(self._samples.taken(0, 1)):
                break
        values = np.array([self._values(piece) for piece in pieces])
        values[:, :, self._noise] = 0.0
        breaks = [0.0, *(high for _, high in pieces)]
        return Piecewise(np.array(breaks), _tidy_coefficients(breaks, values))

    def _is_silent(self) -> bool:
        samples = self._samples
        return not samples.switches and not np.ptp(samples.at(scattered(SCAN_POINTS)), axis=0).any()

    def _refine(self, pieces: list[Interval]) -> list[Interval]:
        samples, done, waiting = self._samples, [], pieces[::-1]
        while waiting:
            low, high = piece = waiting.pop()
            margin = samples.resolution
            cuts = between(samples.switches, low + margin, high - margin) or self._cut(piece)
            if cuts:
                waiting += list(pairwise([low, *cuts, high]))[::-1]
            else:
                done.append(piece)
            if len(done) + len(waiting) > MAX_PIECES:
                raise samples.too_rough(low)
        return done

    def _values(self, piece: Interval) -> Array:
        return self._samples.at(piece[0] + (piece[1] - piece[0]) * chebyshev_nodes(NODES))

    def _cut(self, piece: Interval) -> list[float]:
        """Where to split the piece; nowhere if one series meets every sample in it."""
        samples, (low, high) = self._samples, piece
        self._values(piece)
        samples.explore()
        excess = self._excess(piece)
        if not excess.size or excess.max() <= 1:
            return []
        column = int(excess.argmax())
        self._check_bounded(column)
        margin = 32 * samples.resolution
        if high - low < 2 * margin:
            return []
        edge = None if self._singular_ends & {low, high} else self._find_edge(piece, column)
        if edge is not None and low + margin < edge < high - margin:
            self._check_bounded(column)
            self._note_untraced(edge, column)
            return [edge]
        if edge is not None:
            self._singular_ends.add(low if edge <= low + margin else high)
        return [(low + high) / 2]

    def _excess(self, piece: Interval) -> Array:
        """Each column's error over its tolerance."""
        samples, (low, high) = self._samples, piece
        values = self._values(piece)
        series = Piecewise.interpolate(piece, values[None]).coefficients[0]
        places = np.array(samples.taken(low + samples.resolution, high - samples.resolution))
        fitted = chebvander((2 * places - low - high) / (high - low), NODES - 1) @ series
        error = np.abs(np.vstack([fitted - samples.at(places), series[-1:]])).max(axis=0)
        error[self._noise] = 0.0
        size = np.maximum(np.abs(values).max(axis=0), 1e-2 * samples.magnitudes)
        rounding_of_time = 32 * samples.rounding * np.ptp(values, axis=0) / (high - low)
        return error / (TOLERANCE * size + rounding_of_time + 1e-300)

    def _check_bounded(self, column: int) -> None:
        """A pole towers over its neighbours, and unlike a pulse it has no flat top."""
        samples = self._samples
        peak, height = float(samples.peaks[column]), samples.magnitudes[column]

        def beside(distance: float) -> Array:
            places = (peak + sign * distance * samples.resolution for sign in (-1, 1))
            return np.abs(samples.at(place for place in places if 0 < place < 1)[:, column])

        if (height > 1.2 * beside(1e4)).all() and (abs(beside(4) - height) > 1e-3 * height).all():
            key = list(samples.keys)[column]
            raise RoughDataError(key, samples.time(peak), "grow without bound")

    def _note_untraced(self, edge: float, column: int) -> None:
        self._untraced_edges.append(edge)
        latest = self._untraced_edges[-24:]
        if len(latest) == 24 and np.ptp(latest) < 1e-4:
            key, time = list(self._samples.keys)[column], self._samples.time(edge)
            raise RoughDataError(key, time, "change in tiny steps, as rounded numbers do,")

    def _find_edge(self, piece: Interval, column: int) -> float | None:
        """A jump in the value or in one of the first three derivatives.

        Zooms in on the largest fourth difference, which shrinks sixteenfold with each step if the
        function is smooth, and more slowly at an edge.
        """
        samples = self._samples
        # Uneven margins keep the grid off round numbers, where a rule may do something special.
        stencil = np.linspace(piece[0] + samples.resolution, piece[1] - 3.7 * samples.resolution, 5)
        sizes: list[float] = []
        while stencil[-1] - stencil[0] > 16 * samples.rounding:
            grid = np.insert(stencil, [1, 2, 3, 4], (stencil[:-1] + stencil[1:]) / 2)
            bends = np.abs(np.diff(samples.at(grid)[:, column], 4))
            worst = int(bends.argmax())
            if bends[worst] <= 2e-14 * samples.magnitudes[column]:
                break
            sizes.append(bends[worst])
            if len(sizes) > 2 and all(13 < a / b < 19 for a, b in pairwise(sizes[-3:])):
                return None
            stencil = grid[worst : worst + 5]
        return samples.place(samples.time(float(stencil[2]))) if len(sizes) > 4 else None


def _tidy_coefficients(breaks: list[float], values: Array) -> Array:
    """Interpolates, so that constants stay exact and rounding does not raise the degree."""
    coefficients = Piecewise.interpolate(breaks, values).coefficients
    size = np.abs(values).max(axis=1, keepdims=True)
    coefficients[np.abs(coefficients) <= 1e-14 * size] = 0.0
    flat = ~coefficients[:, 1:].any(axis=1)
    coefficients[:, 0][flat] = np.median(values, axis=1)[flat]
    degree = np.flatnonzero(coefficients.any(axis=(0, 2))).max(initial=0)
    return coefficients[:, : degree + 1]
