"""Arithmetic on discs of the complex plane with real centres, for arrays of them at once.

A finite radius shows that a function is analytic on the disc, and bounds how far it strays there
from its value at the centre. Each operation adds its own rounding, so a disc of radius zero comes
out with the rounding error of the formula. The names are those of a Tape.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...problem.piecewise import Array

EPSILON = float(np.finfo(float).eps)
OVERFLOW = float(np.log(np.finfo(float).max))


class Disc(NamedTuple):
    centre: Array
    radius: Array
    """The radius is infinite or NaN where nothing is known."""


Formula = Callable[[Disc], Disc]
"""A function of time. Each row of its argument belongs to one cell, and is centred inside it."""


def as_disc(value: Any) -> Disc:
    return value if isinstance(value, Disc) else Disc(np.asarray(value, float), np.zeros(()))


def values_of(formula: Formula, times: Disc) -> Disc:
    """Return the formula's discs in the shape of `times`, even if the formula is constant."""
    with np.errstate(all="ignore"):
        return Disc(*(np.broadcast_to(part, times.centre.shape) for part in formula(times)))


def _rounded(centre: Array, radius: Array) -> Disc:
    return Disc(centre, radius + EPSILON * np.where(np.isinf(centre), 0.0, np.abs(centre)))


def _add(a: Disc, b: Disc) -> Disc:
    return _rounded(a.centre + b.centre, a.radius + b.radius)


def _negate(a: Disc) -> Disc:
    return Disc(-a.centre, a.radius)


def _multiply(a: Disc, b: Disc) -> Disc:
    radius = np.abs(a.centre) * b.radius + (np.abs(b.centre) + b.radius) * a.radius
    return _rounded(a.centre * b.centre, radius)


def _share(a: Disc) -> Array:
    """Return the radius over the centre's distance from zero, or NaN if the disc reaches zero."""
    return np.where(a.radius < np.abs(a.centre), a.radius / np.abs(a.centre), np.nan)


def _divide(a: Disc, b: Disc) -> Disc:
    centre, share = a.centre / b.centre, _share(b)
    return _rounded(centre, (a.radius / np.abs(b.centre) + np.abs(centre) * share) / (1 - share))


def _raise(a: Disc, exponent: float) -> Disc:
    centre = a.centre**exponent
    if exponent >= 1 and exponent % 1 == 0:
        slope = exponent * (np.abs(a.centre) + a.radius) ** (exponent - 1)
        return _rounded(centre, slope * a.radius)
    return _rounded(centre, np.abs(centre) * np.expm1(-abs(exponent) * np.log1p(-_share(a))))


def _power(a: Disc, b: Disc) -> Disc:
    if not b.centre.ndim and not b.radius.any():
        return _raise(a, float(b.centre))
    return _rounded(a.centre**b.centre, _exp(_multiply(b, _log(a))).radius)


def _exp(a: Disc) -> Disc:
    radius = -np.exp(a.centre + a.radius) * np.expm1(-a.radius)
    # Far along a logistic curve NumPy overflows throughout, and then divides by infinity.
    return _rounded(np.exp(a.centre), np.where(a.centre - a.radius > OVERFLOW, 0.0, radius))


def _log(a: Disc) -> Disc:
    return _rounded(np.log(a.centre), -np.log1p(-_share(a)))


def _wave(function: Any, slope: Any) -> Callable[[Disc], Disc]:
    """Return the rule for a function that is its own second derivative, up to the sign."""

    def apply(a: Disc) -> Disc:
        centre = function(a.centre)
        even = 2 * np.abs(centre) * np.sinh(a.radius / 2) ** 2
        return _rounded(centre, even + np.abs(slope(a.centre)) * np.sinh(a.radius))

    return apply


def _by_slope(function: Any, slope: Callable[[Disc], Disc]) -> Callable[[Disc], Disc]:
    """Return the rule that bounds a function's change by its steepest slope on the disc."""

    def apply(a: Disc) -> Disc:
        steepest = slope(a)
        return _rounded(function(a.centre), a.radius * (np.abs(steepest.centre) + steepest.radius))

    return apply


def _quadratic(constant: float, factor: float, exponent: float) -> Callable[[Disc], Disc]:
    """Return (constant + factor * z**2) ** exponent, the form of each inverse function's slope."""
    return lambda a: _raise(
        _add(as_disc(constant), _multiply(as_disc(factor), _raise(a, 2))), exponent
    )


def _tanh_slope(a: Disc) -> Disc:
    decay = _exp(Disc(-2 * np.abs(a.centre), 2 * a.radius))
    return _multiply(_multiply(as_disc(4), decay), _raise(_add(as_disc(1), decay), -2))


_cos = _wave(np.cos, np.sin)
_RULES: dict[str, Callable[..., Disc]] = {
    "add": _add,
    "sub": lambda a, b: _add(a, _negate(b)),
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "constpow": _power,
    "neg": _negate,
    "twice": lambda a: _add(a, a),
    "sq": lambda a: _multiply(a, a),
    "inv": lambda a: _divide(as_disc(1), a),
    "sqrt": lambda a: _raise(a, 0.5),
    "fabs": lambda a: Disc(np.abs(a.centre), a.radius + 0 * _share(a)),
    "sign": lambda a: Disc(np.sign(a.centre), 0 * _share(a)),
    "exp": _exp,
    "expm1": _by_slope(np.expm1, _exp),
    "log": _log,
    "log1p": _by_slope(np.log1p, lambda a: _raise(_add(as_disc(1), a), -1)),
    "sin": _wave(np.sin, np.cos),
    "cos": _cos,
    "tan": _by_slope(np.tan, lambda a: _raise(_cos(a), -2)),
    "sinh": _wave(np.sinh, np.cosh),
    "cosh": _wave(np.cosh, np.sinh),
    "tanh": _by_slope(np.tanh, _tanh_slope),
    "asin": _by_slope(np.arcsin, _quadratic(1, -1, -0.5)),
    "acos": _by_slope(np.arccos, _quadratic(1, -1, -0.5)),
    "atan": _by_slope(np.arctan, _quadratic(1, 1, -1)),
    "asinh": _by_slope(np.arcsinh, _quadratic(1, 1, -0.5)),
    "acosh": _by_slope(np.arccosh, _quadratic(-1, 1, -0.5)),
    "atanh": _by_slope(np.arctanh, _quadratic(1, -1, -1)),
}


def _lifted(rule: Callable[..., Disc]) -> Callable[..., Disc]:
    return lambda *operands: rule(*map(as_disc, operands))


ON_DISCS = {name: _lifted(rule) for name, rule in _RULES.items()}
