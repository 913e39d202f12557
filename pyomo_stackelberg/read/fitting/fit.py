"""Piecewise Chebyshev series through sampled data, with jumps and kinks at the breaks."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ...problem.piecewise import Array, Piecewise
from ..tracing.enclosures import NODES
from .accuracy import DEEP, SERIES_ROUNDING, SHALLOW, Accuracy
from .edges import jumps_of
from .fit_errors import sampled_errors
from .guide import Guide
from .pieces import Cutter
from .sampling import (
    SCAN_POINTS,
    Interval,
    Sampled,
    Samples,
    TooManyPiecesError,
    nodes_of,
    scattered,
)


@dataclass(frozen=True)
class Fit:
    """The fit of a function's numbers, with time scaled to [0, 1]."""

    keys: list[Any]
    series: Piecewise
    """It has one component for each key."""
    jumps: list[float]
    switches: list[float]
    """The places at which the function branches, whether or not its value jumps."""
    errors: Array
    """How far the function may be from the series, by piece and key."""
    shallow: bool = False
    """Whether the errors are small only relative to each number's peak."""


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
    """Fit a function of the user's time, or raise RoughDataError.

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
        accuracy = Accuracy(samples, guide, group, depth)
        series = _series(samples, accuracy, Cutter(samples, guide, accuracy).run(closely))
        jumps, errors = jumps_of(series, samples), _errors(samples, accuracy, guide, series)
        return Fit(list(samples.keys), series, jumps, samples.switches, errors, depth == SHALLOW)

    try:
        return attempt(DEEP)
    except TooManyPiecesError:
        return attempt(SHALLOW)


def fit_error(series: Array) -> Array:
    """Estimate the error of one piece's series, whose first axis is the degree."""
    varies = series[1:].any(axis=0)
    return varies * (
        8 * SERIES_ROUNDING * np.abs(series).sum(0) + 4 * np.abs(series[NODES - 2 :]).sum(0)
    )


def _series(samples: Samples, accuracy: Accuracy, pieces: list[Interval]) -> Piecewise:
    values = np.array([samples.on(piece) for piece in pieces])
    for piece, own in zip(pieces, values, strict=True):
        # A column that is nothing but noise, as a rotated disc's cross terms are, becomes zero.
        own[:, np.abs(own).max(axis=0) <= accuracy.noise(piece)] = 0.0
    breaks = [0.0, *(high for _, high in pieces)]
    return Piecewise(np.array(breaks), _tidy_coefficients(breaks, values))


def _tidy_coefficients(breaks: list[float], values: Array) -> Array:
    """Return the interpolant's coefficients, with constants exact and those of rounding dropped."""
    coefficients = Piecewise.interpolate(breaks, values).coefficients
    size = np.abs(values).max(axis=1, keepdims=True)
    coefficients[np.abs(coefficients) <= SERIES_ROUNDING * size] = 0.0
    flat = ~coefficients[:, 1:].any(axis=1)
    coefficients[:, 0][flat] = np.median(values, axis=1)[flat]
    degree = np.flatnonzero(coefficients.any(axis=(0, 2))).max(initial=0)
    return coefficients[:, : degree + 1]


def _errors(samples: Samples, accuracy: Accuracy, guide: Guide, series: Piecewise) -> Array:
    """Return the error by piece and key: a bound where the formula is known, else an estimate."""
    estimates = []
    for own, (low, high) in zip(series.coefficients, pairwise(series.breaks), strict=True):
        inside = samples.taken(low + samples.resolution, high - samples.resolution)
        places = np.array(inside or nodes_of((low, high))[NODES // 2 :][:1])
        fitted = chebvander((2 * places - low - high) / (high - low), series.degree) @ own
        seen = samples.at(places)[:, : series.size]
        noise = accuracy.noise((low, high))[: series.size]
        estimates.append(sampled_errors(own, np.abs(fitted - seen), noise))
    errors = np.array(estimates)
    for key, column in samples.keys.items():
        bounds = guide.errors(key, series.select([column]))
        errors[:, column] = np.where(np.isnan(bounds), errors[:, column], bounds)
    return errors
