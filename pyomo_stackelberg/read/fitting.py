"""Piecewise Chebyshev series through sampled data, with jumps and kinks at the breaks."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..problem.piecewise import Array, Piecewise, chebyshev_nodes
from .enclosures import NODES
from .fit_errors import sampled_errors
from .guide import Guide, Miss
from .noise import measured_noise
from .sampling import (
    DENSE_SCAN_POINTS,
    SCAN_POINTS,
    RoughDataError,
    Sampled,
    Samples,
    TooManyPiecesError,
    between,
    scattered,
)
from .size_limits import MAX_PIECES

TOLERANCE = 1e-11
"""Relative to a number's size on a piece."""
_LOCAL_TOLERANCE = 1e-9
"""Relative to its least size there, unless it passes through zero."""
_ROUNDING = 2e-15
"""What a series loses to rounding, relative to its largest value."""
_DEPTH, _SHALLOW = 1e-50, 1e-13
"""How far below its peak a tail is followed, and how far if that takes too many pieces."""
_CLOSE, _FEW_PIECES = 1e-13, 16
"""The error widens a proof, so it is brought down to this while the pieces are few."""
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
    errors: Array
    """By piece and key, how far the function may be from the series."""
    shallow: bool = False
    """The errors are small only relative to each number's peak."""


def fit(
    function: Sampled,
    horizon: Interval,
    *,
    points: Iterable[float] = (),
    breaks: Iterable[float] = (),
    guide: Guide,
    group: Callable[[Any], Hashable] = lambda key: key,
    closely: bool = False,
) -> Fit:
    """Fits a function of the user's time.

    Breaks are snapped to `points`, and `breaks` are known beforehand. Keys of one `group` are
    added together by their user, so one may be the rounding noise of the others. If `closely`,
    a few more pieces are spent on a smaller error.
    """
    points, breaks = [*horizon, *points], [*breaks, *guide.switches]

    def attempt(depth: float) -> Fit:
        samples = Samples(function, horizon, points, traced=guide.wants_hints)
        samples.note(breaks, samples.switches)
        samples.note(points, samples.landmarks)
        samples.explore(scattered(SCAN_POINTS))
        fitter = _Fitter(samples, guide, group, depth)
        series = fitter.run(closely)
        jumps, errors = _jumps(series, samples), fitter.errors(series)
        return Fit(list(samples.keys), series, jumps, samples.switches, errors, depth == _SHALLOW)

    try:
        return attempt(_DEPTH)
    except TooManyPiecesError:
        return attempt(_SHALLOW)


def fit_error(series: Array) -> Array:
    """About how far the series of one piece may be off, with its degree on the first axis."""
    varies = series[1:].any(axis=0)
    return varies * (8 * _ROUNDING * np.abs(series).sum(0) + 4 * np.abs(series[NODES - 2 :]).sum(0))


def _jumps(series: Piecewise, samples: Samples) -> list[float]:
    signs = (-1.0) ** np.arange(series.degree + 1)
    steps = signs @ series.coefficients[1:] - series.coefficients[:-1].sum(axis=1)
    # Where the data are nearly vertical, the rounding of time alone makes steps.
    slopes = np.abs(series.coefficients[:, 1:]).sum(axis=1) / np.diff(series.breaks)[:, None]
    noise = _JUMP * samples.magnitudes + 16 * samples.resolution * (slopes[:-1] + slopes[1:])
    return list(series.breaks[1:-1][(np.abs(steps) > noise).any(axis=1)])


class _Fitter:
    def __init__(
        self, samples: Samples, guide: Guide, group: Callable[[Any], Hashable], depth: float
    ) -> None:
        self._samples, self._guide, self._group, self._depth = samples, guide, group, depth
        self._noise: dict[tuple[Interval, int], tuple[float, float]] = {}
        self._guided: set[Interval] = set()
        self._untraced_edges: list[float] = []
        self._singular_ends: set[float] = set()
        """Breaks at which a derivative is infinite, so that only halving helps."""

    def run(self, closely: bool) -> Piecewise:
        pieces = [(0.0, 1.0)]
        while True:
            count = len(self._samples.taken(0, 1))
            pieces = self._refine(pieces)
            while closely and len(pieces) < _FEW_PIECES and (loose := self._loosest(pieces)):
                place, middle = pieces.index(loose), sum(loose) / 2
                pieces[place : place + 1] = self._refine([(loose[0], middle), (middle, loose[1])])
            # The trace missed a branch, or cannot tell what time was for. Others may be narrow.
            if not self._guide.is_complete and (self._untraced_edges or self._is_silent()):
                self._samples.explore(scattered(DENSE_SCAN_POINTS))
            # New samples may have pointed into pieces that had already passed.
            if count == len(self._samples.taken(0, 1)):
                break
        values = np.array([self._values(piece) for piece in pieces])
        places = {piece: place for place, piece in enumerate(pieces)}
        for (piece, column), (_, noise) in self._noise.items():
            # Nothing but noise, such as the cross terms of a rotated disc.
            if piece in places and np.abs(values[places[piece], :, column]).max() <= noise / 4:
                values[places[piece], :, column] = 0.0
        breaks = [0.0, *(high for _, high in pieces)]
        return Piecewise(np.array(breaks), _tidy_coefficients(breaks, values))

    def errors(self, series: Piecewise) -> Array:
        """By piece and key: a bound where the formula is known, and elsewhere an estimate."""
        samples, estimates = self._samples, []
        for own, (low, high) in zip(series.coefficients, pairwise(series.breaks), strict=True):
            inside = samples.taken(low + samples.resolution, high - samples.resolution)
            places = np.array(inside or _nodes((low, high))[NODES // 2 :][:1])
            fitted = chebvander((2 * places - low - high) / (high - low), series.degree) @ own
            seen = samples.at(places)[:, : series.size]
            noise = [self._noise.get(((low, high), k), (0, 0))[1] / 4 for k in range(series.size)]
            estimates.append(sampled_errors(own, np.abs(fitted - seen), np.array(noise)))
        errors = np.array(estimates)
        for key, column in samples.keys.items():
            bounds = self._guide.errors(key, series.select([column]))
            errors[:, column] = np.where(np.isnan(bounds), errors[:, column], bounds)
        return errors

    def _loosest(self, pieces: list[Interval]) -> Interval | None:
        """The piece whose series is furthest from the samples, unless rounding explains that."""
        samples, excess = self._samples, {}
        noisy = [column for (_, column), (_, noise) in self._noise.items() if noise]
        for low, high in pieces:
            places = np.array(samples.taken(low + samples.resolution, high - samples.resolution))
            if high - low < 1e-4 or not samples.keys:
                continue
            values = self._values((low, high))
            series = Piecewise.interpolate((low, high), values[None])
            gaps = np.abs(series(places) - samples.at(places)).max(axis=0)
            drift = 32 * samples.rounding * np.ptp(values, axis=0) / (high - low)
            shares = gaps / (_CLOSE * samples.magnitudes + drift + 1e-300)
            excess[low, high] = np.delete(shares, noisy).max(initial=0.0)
        return max((p for p in excess if excess[p] > 1), key=excess.__getitem__, default=None)

    def _is_silent(self) -> bool:
        samples = self._samples
        varies = np.ptp(samples.at(scattered(SCAN_POINTS)), axis=0) > 0
        return self._guide.has_silent_function(compress(samples.keys, varies))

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
        return self._samples.at(_nodes(piece))

    def _cut(self, piece: Interval) -> list[float]:
        """Where to split the piece; nowhere if one series meets the function all over it."""
        samples, (low, high) = self._samples, piece
        self._values(piece)
        samples.explore()
        margin = 32 * samples.resolution
        shortest = high - low < 2 * margin
        error, excess, steep = self._judge(piece)
        if not excess.size or excess.max() <= 1:
            failed = (steep and not shortest) or self._hides_feature(piece, shortest)
            return [(low + high) / 2] if failed and not shortest else []
        gross = (excess > 1) & (error > _SHALLOW * samples.magnitudes)
        column = int(np.where(gross | ~gross.any(), excess, 0).argmax())
        if gross.any():
            self._check_bounded(column)
        if shortest:
            self._hides_feature(piece, shortest)
            return []
        values = self._values(piece)[:, column]
        size = samples.magnitudes[column] if gross.any() else np.abs(values).max()
        # A traced branch has no edge, except where a factor underflows and Pyomo drops its term.
        smooth = self._guide.is_complete and samples.at(samples.taken(low, high))[:, column].all()
        singular = self._singular_ends & {low, high}
        edge = None if smooth or singular else self._find_edge(piece, column, size)
        if edge is not None and low + margin < edge < high - margin:
            if gross.any():
                self._check_bounded(column)
                self._note_untraced(edge, column)
            return [edge]
        if edge is not None:
            self._singular_ends.add(low if edge <= low + margin else high)
        return [(low + high) / 2]

    def _judge(self, piece: Interval) -> tuple[Array, Array, bool]:
        """Each column's error, that over its tolerance, and whether any spans too many digits."""
        samples, (low, high) = self._samples, piece
        values = self._values(piece)
        series = Piecewise.interpolate(piece, values[None]).coefficients[0]
        places = np.array(samples.taken(low + samples.resolution, high - samples.resolution))
        seen = samples.at(places)
        fitted = chebvander((2 * places - low - high) / (high - low), NODES - 1) @ series
        errors = np.abs(np.vstack([fitted - seen, series[-1:]]))
        error, size = errors.max(axis=0), np.abs(values).max(axis=0)
        everywhere = np.vstack([values, seen, chebvander([-1, 1], NODES - 1) @ series])
        least = np.maximum(everywhere.min(axis=0), -everywhere.max(axis=0))
        clear = least > 8 * (error + _ROUNDING * size)
        # Around a zero, the size that counts is that at the nodes nearby.
        nearby = np.max([np.abs(values[k : NODES - 2 + k]) for k in range(3)], axis=0).min(axis=0)
        floor = self._depth * samples.magnitudes + 1e-300
        rounding = _ROUNDING * size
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

    def _noise_caps(self, size: Array) -> Array:
        """The errors that may be put down to noise, once noise has been shown."""
        samples, largest = self._samples, dict[Hashable, float]()
        groups = [self._group(key) for key in samples.keys]
        for group, peak in zip(groups, samples.magnitudes, strict=True):
            largest[group] = max(largest.get(group, 0.0), peak)
        return np.maximum(TOLERANCE * size, _SHALLOW * np.array([largest[g] for g in groups]))

    def _noise_of(self, piece: Interval, column: int, worst: float) -> tuple[float, float]:
        """The least and the largest error that the function's own rounding may cause."""
        samples = self._samples
        if (piece, column) not in self._noise:
            known = self._guide.rounding(list(samples.keys)[column], *map(samples.time, piece))
            if known is None:
                known = np.array([measured_noise(samples, column, _nodes(piece), worst) / 4])
            self._noise[piece, column] = 4 * known.min(), 4 * known.max()
        return self._noise[piece, column]

    def _hides_feature(self, piece: Interval, shortest: bool) -> bool:
        """Whether a traced formula does something on the piece that no sample has shown."""
        if piece in self._guided:
            return False
        samples, (low, high), hides = self._samples, piece, False
        peaks = dict(zip(samples.keys, samples.magnitudes, strict=True))
        floors = {key: self._depth * peak for key, peak in peaks.items()}
        for miss in self._guide.misses(samples.time(low), samples.time(high), TOLERANCE, floors):
            if not shortest:
                samples.explore([samples.exact_place(miss.time)])
                hides |= miss.certain and bool(np.isfinite(miss.error))
            elif miss.certain and self._is_impulse(miss, piece):
                raise RoughDataError(miss.key, miss.time, "change faster than time can resolve")
        if not hides:
            self._guided.add(piece)
        return hides

    def _is_impulse(self, miss: Miss, piece: Interval) -> bool:
        """Whether what is lost on a piece that cannot be split counts beside all the rest."""
        samples, (low, high) = self._samples, piece
        others = samples.at(samples.taken(0, 2 * low - high) + samples.taken(2 * high - low, 1))
        rest = np.abs(others[:, samples.keys[miss.key]]).max() if miss.key in samples.keys else 0
        return bool(miss.error * (high - low) > TOLERANCE * rest)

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

    def _find_edge(self, piece: Interval, column: int, size: float) -> float | None:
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
            if bends[worst] <= 2e-14 * size:
                break
            sizes.append(bends[worst])
            if len(sizes) > 2 and all(13 < a / b < 19 for a, b in pairwise(sizes[-3:])):
                return None
            stencil = grid[worst : worst + 5]
        return samples.place(samples.time(float(stencil[2]))) if len(sizes) > 4 else None


def _nodes(piece: Interval) -> Array:
    return piece[0] + (piece[1] - piece[0]) * chebyshev_nodes(NODES)


def _tidy_coefficients(breaks: list[float], values: Array) -> Array:
    """Interpolates, so that constants stay exact and rounding does not raise the degree."""
    coefficients = Piecewise.interpolate(breaks, values).coefficients
    size = np.abs(values).max(axis=1, keepdims=True)
    coefficients[np.abs(coefficients) <= _ROUNDING * size] = 0.0
    flat = ~coefficients[:, 1:].any(axis=1)
    coefficients[:, 0][flat] = np.median(values, axis=1)[flat]
    degree = np.flatnonzero(coefficients.any(axis=(0, 2))).max(initial=0)
    return coefficients[:, : degree + 1]
