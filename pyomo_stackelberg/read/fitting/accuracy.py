"""Decides whether one series meets the samples of a piece well enough, given their noise."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ...problem.piecewise import Array, Piecewise
from ..tracing.enclosures import NODES
from .guide import Guide
from .noise import measured_noise
from .sampling import Interval, Samples, nodes_of

TOLERANCE = 1e-11
"""The error that a fit may have, relative to a number's largest size on a piece."""
_LOCAL_TOLERANCE = 1e-9
"""The error that it may have relative to the least size there, unless the number has a zero."""
SERIES_ROUNDING = 2e-15
"""What a series loses to rounding, relative to its largest value."""
DEEP, SHALLOW = 1e-50, 1e-13
"""How far below its peak a tail is followed, and how far if that takes too many pieces."""
_CLOSE = 1e-13
"""The relative error to aim for while the pieces are few, since any error widens the proof."""


class Accuracy:
    """Judges the fit on each piece. Values below `depth` times their peak count as zero."""

    def __init__(
        self, samples: Samples, guide: Guide, group: Callable[[Any], Hashable], depth: float
    ) -> None:
        self._samples, self._guide, self._group, self.depth = samples, guide, group, depth
        self._noise: dict[tuple[Interval, int], tuple[float, float]] = {}

    def noise(self, piece: Interval) -> Array:
        """Return the rounding noise that has been found on a piece, for each column."""
        columns = range(len(self._samples.keys))
        return np.array([self._noise.get((piece, k), (0.0, 0.0))[1] / 4 for k in columns])

    def judge(self, piece: Interval) -> tuple[Array, Array, bool]:
        """Return each column's error and its ratio to the tolerance, and whether one is too steep.

        A column is too steep if the rounding of its large values would swamp its small ones.
        """
        samples, (low, high) = self._samples, piece
        values = samples.on(piece)
        series = Piecewise.interpolate(piece, values[None]).coefficients[0]
        places = np.array(samples.taken(low + samples.resolution, high - samples.resolution))
        seen = samples.at(places)
        fitted = chebvander((2 * places - low - high) / (high - low), NODES - 1) @ series
        errors = np.abs(np.vstack([fitted - seen, series[-1:]]))
        error, size = errors.max(axis=0), np.abs(values).max(axis=0)
        everywhere = np.vstack([values, seen, chebvander([-1, 1], NODES - 1) @ series])
        least = np.maximum(everywhere.min(axis=0), -everywhere.max(axis=0))
        clear = least > 8 * (error + SERIES_ROUNDING * size)
        # Around a zero, the size that counts is that at the nodes nearby.
        nearby = np.max([np.abs(values[k : NODES - 2 + k]) for k in range(3)], axis=0).min(axis=0)
        floor = self.depth * samples.magnitudes + 1e-300
        rounding = SERIES_ROUNDING * size
        steep = rounding > floor + np.where(clear, _LOCAL_TOLERANCE * least, 1e-7 * nearby)
        allowed = np.minimum(TOLERANCE * size, np.where(clear, _LOCAL_TOLERANCE * least, np.inf))
        allowed += floor + rounding + 32 * samples.rounding * np.ptp(values, axis=0) / (high - low)
        doubtful = np.flatnonzero((error > allowed) | steep)
        caps = self._noise_caps(size) if len(doubtful) else size
        for column in doubtful[error[doubtful] <= caps[doubtful]]:
            worst = places[errors[:-1, column].argmax()] if len(places) else (low + high) / 2
            faintest, loudest = self._noise_of(piece, column, worst)
            allowed[column] += loudest
            steep[column] &= rounding[column] > faintest
        return error, error / allowed, bool(steep.any())

    def loosest(self, pieces: list[Interval]) -> Interval | None:
        """Return the piece whose fit is worst, or None if all are within _CLOSE or rounding."""
        samples, excess = self._samples, {}
        noisy = [column for (_, column), (_, noise) in self._noise.items() if noise]
        for low, high in pieces:
            places = np.array(samples.taken(low + samples.resolution, high - samples.resolution))
            if high - low < 1e-4 or not samples.keys:
                continue
            values = samples.on((low, high))
            series = Piecewise.interpolate((low, high), values[None])
            gaps = np.abs(series(places) - samples.at(places)).max(axis=0)
            drift = 32 * samples.rounding * np.ptp(values, axis=0) / (high - low)
            shares = gaps / (_CLOSE * samples.magnitudes + drift + 1e-300)
            excess[low, high] = np.delete(shares, noisy).max(initial=0.0)
        return max((p for p in excess if excess[p] > 1), key=excess.__getitem__, default=None)

    def _noise_caps(self, size: Array) -> Array:
        """Return for each column the largest error that may be put down to noise."""
        samples, largest = self._samples, dict[Hashable, float]()
        groups = [self._group(key) for key in samples.keys]
        for group, peak in zip(groups, samples.magnitudes, strict=True):
            largest[group] = max(largest.get(group, 0.0), peak)
        return np.maximum(TOLERANCE * size, SHALLOW * np.array([largest[g] for g in groups]))

    def _noise_of(self, piece: Interval, column: int, worst: float) -> tuple[float, float]:
        """Return the least and the largest error that the function's own rounding may cause."""
        samples = self._samples
        if (piece, column) not in self._noise:
            known = self._guide.rounding(list(samples.keys)[column], *map(samples.time, piece))
            if known is None:
                known = np.array([measured_noise(samples, column, nodes_of(piece), worst) / 4])
            self._noise[piece, column] = 4 * known.min(), 4 * known.max()
        return self._noise[piece, column]
