"""Whether two readings of an expression are one function, up to rounding and fitting."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca
import numpy as np

from ..problem import Array, Condition, Piecewise, Problem
from ..problem.batch import Batch
from ..problem.implicit import ImplicitBlock
from ..problem.piecewise import merge_breaks
from ..problem.tape import Arithmetic, Tape
from ..read.fitting.fit import fit_error
from ..read.fitting.sampling import RESOLUTION, rounding_of
from ..read.tracing.discs import ON_DISCS, Disc, as_disc

_LEAST_POINTS, _POINTS_PER_PIECE = 1200, 18
_TOLERANCE = 1e-8
"""Values may differ by this share of their range, as another machine fits with other rounding."""
_OWN_TOLERANCE = 1e-10
"""Each number in an expression may differ by this share of itself."""
_MAX_NUMBERS = 10_000_000
"""At most this many numbers are held in memory while a tape is replayed."""


def _root(block: ImplicitBlock, *operands: Disc | float) -> list[Disc]:
    """Enclose the roots of a block to first order. Two anchors on one branch give equal values."""
    parts = zip(*map(as_disc, operands), strict=True)
    centres, radii = (np.column_stack(np.broadcast_arrays(*each)) for each in parts)
    symbols, errors = ca.SX.sym("operands", len(operands)), ca.SX.sym("radii", len(operands))
    z, p = ca.vertcat(*block(symbols)), block.split(symbols)[0]
    reach = ca.fabs(block.slopes(z, p)) @ block.split(errors)[0] + 1e-14 * block.sizes(z, p)[1]
    values = Batch([symbols, errors], [z, reach])(*np.broadcast_arrays(centres, radii))
    return [Disc(values[0][:, k], values[1][:, k]) for k in range(block.size)]


_ARITHMETIC: Arithmetic = {**ON_DISCS, "implicit": _root}


class Comparison:
    """Compares expressions at points on every piece of the data and in every window.

    A third of the points are ordinary. At the others the variables are huge, tiny or zero, so that
    each term is the largest somewhere, however small its coefficient.
    """

    def __init__(self, stored: Problem, fresh: Problem, points: Callable[[Array], Array]) -> None:
        """`points` gives ordinary values of (x, u, w, v) for some times."""
        self._problems = stored, fresh
        self._shift = RESOLUTION * rounding_of(fresh.horizon)
        conditions = [each for p in self._problems for each in p.limits + p.rules]
        ends = [np.ravel(each.windows or []) for each in conditions]
        breaks = merge_breaks(stored.data.breaks, fresh.data.breaks, *ends, gap=self._shift)
        count = max(_POINTS_PER_PIECE, _LEAST_POINTS // (len(breaks) - 1))
        widths = np.repeat(np.diff(breaks), count)
        shares = np.tile(0.02 + 0.96 * (np.arange(count) + 0.5) / count, len(breaks) - 1)
        shares = np.where(widths < 32 * self._shift, 0.5, shares)
        self._times = np.repeat(breaks[:-1], count) + widths * shares
        self._points = _spread_out(points(self._times))
        self._ordinary = (np.arange(len(widths)) % 3 == 0) & (widths > 1e-9)

    def differing(self, pairs: Sequence[tuple[str, Condition, Condition]]) -> list[str]:
        """Return the labels of the pairs whose stored and fresh conditions differ."""
        if not pairs:
            return []
        labels, *sides = zip(*pairs, strict=True)
        with np.errstate(all="ignore"):
            differs = self._anywhere(sides) | self._ordinarily(sides)
        return [labels[k] for k in np.flatnonzero(differs)]

    def _anywhere(self, sides: Sequence[Sequence[Condition]]) -> Array:
        """Flag the pairs in which any one number has changed, relative to that number."""
        was, now = (self._values(*each, True) for each in zip(self._problems, sides, strict=True))
        return (np.abs(was.centre - now.centre) > 2 * (was.radius + now.radius)).any(axis=0)

    def _ordinarily(self, sides: Sequence[Sequence[Condition]]) -> Array:
        """Flag the pairs with a change that is small beside numbers which nearly cancel."""
        was, now = (self._values(*each, False) for each in zip(self._problems, sides, strict=True))
        old, new = was.centre[self._ordinary], now.centre[self._ordinary]
        # Quartiles, because one point near a pole would hide differences at all the others.
        quartiles = np.percentile(np.nan_to_num(new, posinf=0, neginf=0), [25, 75], axis=0)
        room = np.nan_to_num((was.radius + now.radius)[self._ordinary], posinf=0)
        room += _TOLERANCE * np.ptp(quartiles, axis=0)
        # NumPy 1 fails on an array `atol` where a value is not finite.
        same = np.isclose(old, new, rtol=1e-10, atol=0, equal_nan=True)
        same |= np.isfinite(new) & (np.abs(old - new) <= room + 1e-10 * np.abs(new))
        return np.asarray(~same.all(axis=0))

    def _values(self, problem: Problem, conditions: Sequence[Condition], loose: bool) -> Disc:
        """Return values with errors, by point and condition, and -1 where one does not apply.

        If `loose`, the expression's own numbers count as uncertain too, and not only the data.
        """
        p, times = problem, self._times
        expressions = ca.vertcat(*(ca.SX(each.expression) for each in conditions))
        tape = Tape.record(ca.vertcat(p.x, p.u, p.w, p.v, p.d), expressions)
        hooks = {
            k: _uncertain for k, step in enumerate(tape.steps) if loose and step[0] == "number"
        }
        centres = np.hstack([self._points, p.data(times)])
        radii = np.hstack([0 * self._points, _data_errors(p.data, times, self._shift)])
        values = np.zeros((2, len(times), len(conditions)))
        size = max(_MAX_NUMBERS // len(tape.steps), 1)
        for rows in (slice(first, first + size) for first in range(0, len(times), size)):
            inputs = list(map(Disc, centres[rows].T, radii[rows].T))
            for place, result in enumerate(tape.replay(inputs, _ARITHMETIC, hooks)):
                values[0, rows, place], values[1, rows, place] = as_disc(result)
        applies = np.column_stack([each.applies(times) for each in conditions])
        return Disc(np.where(applies, values[0], -1.0), np.where(applies, values[1], 0.0))


def _uncertain(number: float) -> Disc:
    # An exponent has to stay whole.
    if abs(number) < 100 and number % 1 == 0:
        return as_disc(number)
    return Disc(np.asarray(number), np.asarray(_OWN_TOLERANCE * abs(number)))


def _spread_out(ordinary: Array) -> Array:
    """Of each three points, keep one, scale one, and leave one or two variables in the last."""
    points, random = ordinary.copy(), np.random.default_rng(0)
    sizes = partial(random.uniform, -40, 40)
    whole, sparse = points[1::3], points[2::3]
    whole *= 10 ** sizes((len(whole), 1))
    whole[::4] = 0.0
    kept, rows = np.zeros(sparse.shape), np.arange(len(sparse))
    for columns in (random.integers(points.shape[1], size=len(rows)), rows % points.shape[1]):
        kept[rows, columns] = 10 ** sizes(len(rows))
    sparse *= kept
    return points


def _data_errors(data: Piecewise, times: Array, shift: float) -> Array:
    """Bound how far the data may be from the user's function, with time itself off by `shift`."""
    series = np.abs(np.moveaxis(data.coefficients, 1, 0))
    size, swing = series.sum(axis=0), series[1:].sum(axis=0)
    error = fit_error(series)
    # Format 1 followed a tail only down to 1e-13 of the peak, and then took it for zero.
    beside = np.pad(swing > 0, [(1, 1), (0, 0)])
    tail = (error > 1e-9 * size) | ((size == 0) & (beside[:-2] | beside[2:]))
    floor = np.where(tail, 3e-13, 1e-49) * size.max(axis=0)
    by_piece = 8 * error + _OWN_TOLERANCE * swing + 2e-13 * size + floor
    drift = shift * np.abs(data.derivative()(times)) if data.degree else 0.0
    return by_piece[data.piece_of(times)] + drift
