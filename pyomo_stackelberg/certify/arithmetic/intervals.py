"""Arrays of intervals. A result that is exact in doubles, such as 0 * x or 1 - 1, stays exact."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ...problem import Array

_LIBRARY_ERROR = 2.0**-47
"""Twice 16 units in the last place. The second half covers the rounding of the pad itself."""
_UNDERFLOW = 1e-300
_LARGEST = np.finfo(float).max


def _sum(a: Array, b: Array, side: float) -> Array:
    """Return a + b, rounded towards `side`. Knuth's TwoSum gives the rounding error exactly."""
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)
    return np.where(error * np.sign(side) <= 0, total, np.nextafter(total, side))


def _is_power_of_two(a: Array) -> Array:
    return np.abs(np.frexp(a)[0]) == 0.5


def _hull(values: list[Array], exact: list[Array]) -> Interval:
    """Return the hull of numbers that were each rounded once, except where they are `exact`."""
    low, high = (
        [np.where(e, v, np.nextafter(v, side)) for v, e in zip(values, exact, strict=True)]
        for side in (-math.inf, math.inf)
    )
    return Interval(reduce(np.minimum, low), reduce(np.maximum, high))


def _is_normal(a: Array) -> Array:
    return (np.abs(a) > _UNDERFLOW) & (np.abs(a) < _LARGEST)


@dataclass(frozen=True, eq=False)
class Interval:
    """An array of intervals of real numbers. An infinite end means that there is no bound."""

    low: Array
    high: Array

    __array_ufunc__ = None

    @classmethod
    def of(cls, value: Any) -> Interval:
        if isinstance(value, Interval):
            return value
        point = np.asarray(value, float)
        return cls(point, point)

    @property
    def magnitude(self) -> Array:
        return np.maximum(-self.low, self.high)

    @property
    def least_magnitude(self) -> Array:
        return np.maximum(np.maximum(self.low, -self.high), 0)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.low[index], self.high[index])

    def only_where(self, defined: Array) -> Interval:
        """Return the intervals where `defined` holds, and NaN elsewhere."""
        return Interval(np.where(defined, self.low, np.nan), np.where(defined, self.high, np.nan))

    def clip(self, low: Any, high: Any) -> Interval:
        return Interval(np.clip(self.low, low, high), np.clip(self.high, low, high))

    def _ends(self) -> tuple[Array, ...]:
        return (self.low,) if self.low is self.high else (self.low, self.high)

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __add__(self, other: Any) -> Interval:
        b = Interval.of(other)
        return Interval(_sum(self.low, b.low, -math.inf), _sum(self.high, b.high, math.inf))

    def __sub__(self, other: Any) -> Interval:
        return self + -Interval.of(other)

    def __rsub__(self, other: Any) -> Interval:
        return -self + other

    def __mul__(self, other: Any) -> Interval:
        values, exact = [], []
        for a in self._ends():
            for b in Interval.of(other)._ends():
                zero = np.minimum(np.abs(a), np.abs(b)) == 0
                values.append(product := np.where(zero, 0.0, a * b))
                exact.append(
                    zero | (_is_power_of_two(a) | _is_power_of_two(b)) & _is_normal(product)
                )
        return _hull(values, exact)

    def __truediv__(self, other: Any) -> Interval:
        divisor, values, exact = Interval.of(other), [], []
        for a in self._ends():
            for b in divisor._ends():
                zero = (a == 0) | np.isinf(b) & ~np.isnan(a)
                values.append(quotient := np.where(zero, 0.0, a / b))
                exact.append(zero | (a == b) | _is_power_of_two(b) & _is_normal(quotient))
        return _hull(values, exact).only_where(divisor.least_magnitude > 0)

    __radd__, __rmul__ = __add__, __mul__


def _library(function: Callable[..., Array], *points: tuple[Array, ...]) -> Interval:
    """Return the padded hull of a NumPy function's values. A value of 0 at 0 counts as exact."""
    lows, highs = [], []
    for point in points:
        value = function(*point)
        finite = np.clip(value, -_LARGEST, _LARGEST)
        pad = _LIBRARY_ERROR * np.abs(finite) + _UNDERFLOW * (point[0] != 0)
        lows.append(finite - pad)
        highs.append(finite + pad)
    return Interval(reduce(np.minimum, lows), reduce(np.maximum, highs))


def _monotone(
    function: Callable[[Array], Array], low: float = -math.inf, high: float = math.inf
) -> Callable[[Interval], Interval]:
    return lambda a: _library(function, (a.low,), (a.high,)).clip(low, high)


def _absolute(a: Interval) -> Interval:
    return Interval(a.least_magnitude, a.magnitude)


def _may_hold(a: Interval, phase: float, period: float) -> Array:
    """Return whether `a` may hold phase + k * period, for a whole k."""
    doubt = 1e-14 * (a.magnitude + 1)
    return np.floor((a.high - phase) / period + doubt) >= np.ceil((a.low - phase) / period - doubt)


def _wave(function: Callable[[Array], Array], crest: float) -> Callable[[Interval], Interval]:
    def enclose(a: Interval) -> Interval:
        ends = _monotone(function, -1, 1)(a)
        low = np.where(_may_hold(a, crest + math.pi, math.tau), -1, ends.low)
        return Interval(low, np.where(_may_hold(a, crest, math.tau), 1, ends.high))

    return enclose


def _power(base: Interval, exponent: Interval) -> Interval:
    # On either side of zero a power is monotone in each argument, so its extremes are at corners.
    whole = (exponent.low == exponent.high) & (exponent.low % 1 == 0)
    bases = (base.low, base.high, np.clip(0, base.low, base.high))
    result = _library(np.power, *((b, e) for b in bases for e in exponent._ends()))
    defined = (whole | (base.low >= 0)) & ((exponent.low >= 0) | (base.least_magnitude > 0))
    never_negative = (base.low >= 0) | (exponent.low % 2 == 0)
    defined &= ~np.isnan(base.low + exponent.low)  # NumPy takes nan ** 0 for 1.
    return result.clip(np.where(never_negative, 0, -math.inf), math.inf).only_where(defined)


ARITHMETIC: dict[str, Callable[..., Interval]] = {
    "neg": Interval.__neg__,
    "add": Interval.__add__,
    "sub": Interval.__sub__,
    "mul": Interval.__mul__,
    "div": Interval.__truediv__,
    "twice": lambda a: a + a,
    "inv": lambda a: Interval.of(1.0) / a,
    "sq": lambda a: (_absolute(a) * _absolute(a)).clip(0, math.inf),
    "pow": _power,
    "constpow": _power,
    "fabs": _absolute,
    "sign": lambda a: Interval(np.sign(a.low), np.sign(a.high)),
    "sqrt": _monotone(np.sqrt, 0),
    "exp": _monotone(np.exp, 0),
    "log": lambda a: _monotone(np.log)(a).only_where(a.low > 0),
    "sin": _wave(np.sin, math.pi / 2),
    "cos": _wave(np.cos, 0),
    "tan": lambda a: _monotone(np.tan)(a).only_where(~_may_hold(a, math.pi / 2, math.pi)),
    "asin": _monotone(np.arcsin),
    "acos": _monotone(np.arccos, 0),
    "atan": _monotone(np.arctan),
    "sinh": _monotone(np.sinh),
    "cosh": lambda a: _monotone(np.cosh, 1)(_absolute(a)),
    "tanh": _monotone(np.tanh, -1, 1),
    "asinh": _monotone(np.arcsinh),
    "acosh": _monotone(np.arccosh, 0),
    "atanh": lambda a: _monotone(np.arctanh)(a).only_where(a.magnitude < 1),
}
