"""Elementary functions of Chebyshev models."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, cycle
from typing import Any

import numpy as np

from .intervals import ARITHMETIC as RANGES
from .intervals import Interval
from .models import ROUNDOFF, Model, above

Series = Iterator[Interval]
"""Enclosures of a function's Taylor coefficients at every point of an interval."""

_CYCLES = {
    "exp": ((1, "exp"),),
    "sin": ((1, "sin"), (1, "cos"), (-1, "sin"), (-1, "cos")),
    "cos": ((1, "cos"), (-1, "sin"), (-1, "cos"), (1, "sin")),
    "sinh": ((1, "sinh"), (1, "cosh")),
    "cosh": ((1, "cosh"), (1, "sinh")),
}
"""The derivatives of functions whose derivatives repeat, each as a sign and a function."""
_INVERSES = {
    "atan": (1, 1, 1, -1.0),
    "atanh": (1, 1, -1, -1.0),
    "asin": (1, 1, -1, -0.5),
    "acos": (-1, 1, -1, -0.5),
    "asinh": (1, 1, 1, -0.5),
    "acosh": (1, -1, 1, -0.5),
}
"""The derivative of each inverse function is s (a + b x**2)**p, for these (s, a, b, p)."""
_TANGENTS = {"tan": 1, "tanh": -1}
"""The derivative of each tangent y is 1 + s y**2, for this s."""


def _power_series(base: Interval, slope: Any, bend: float, exponent: Interval) -> Series:
    """Yield the Taylor coefficients in s of (base + slope s + bend s**2)**exponent."""
    before, term = Interval.of(0.0), RANGES["pow"](base, exponent)
    for k in count():
        yield term
        total = (exponent - k) * slope * term
        if bend:
            total += (exponent * 2 - (k - 1)) * bend * before
        before, term = term, total / (base * (k + 1))


def _series(name: str, x: Interval) -> Series:
    """Yield enclosures of a function's Taylor coefficients at all points of `x`."""
    if name in _CYCLES:
        derivatives = [RANGES[each](x) * sign for sign, each in _CYCLES[name]]
        factor = Interval.of(1.0)
        for k, derivative in enumerate(cycle(derivatives), 1):
            yield derivative * factor
            factor /= k
    yield (value := RANGES[name](x))
    if name in _TANGENTS:
        terms = [value]
        for k in count(1):
            square = sum((a * b for a, b in zip(terms, terms[::-1], strict=True)), Interval.of(0))
            terms.append((square * _TANGENTS[name] + (k == 1)) / k)
            yield terms[-1]
    if name == "log":
        sign, slopes = 1, _power_series(x, 1, 0, Interval.of(-1.0))
    else:
        sign, a, b, exponent = _INVERSES[name]
        slopes = _power_series(RANGES["sq"](x) * b + a, x * (2 * b), b, Interval.of(exponent))
    for k, slope in enumerate(slopes, 1):
        yield slope / (sign * k)


def _composed(series: Callable[[Interval], Series], a: Model) -> Model:
    """Enclose f(a) by Taylor's formula about a's constant term, with Lagrange's remainder."""
    both = Interval(np.stack([a.mean, a.range.low]), np.stack([a.mean, a.range.high]))
    terms, power = series(both), a - a.mean
    step, total = power, Model.of(next(terms)[0])
    for order, term in enumerate(terms, 1):
        remainder = term[1].magnitude * power.magnitude
        if order > 1.5 * a.most or not (remainder > ROUNDOFF * total.magnitude).any():
            break
        total, power = total + power * term[0], power * step
    return total.widened(remainder)


def _inverse(a: Model) -> Model:
    """Enclose 1 / a around any guess g, by |1 / a - g| = |a g - 1| / |a|."""
    guess = Model.through(1 / a.at_nodes(a.most + 1), a.most)
    return guess.widened((a * guess - 1).magnitude / a.range.least_magnitude)


def _square_root(a: Model) -> Model:
    """Enclose sqrt(a) around any guess g > 0, by |sqrt(a) - g| <= |a - g**2| / g."""
    guess = Model.through(np.sqrt(a.at_nodes(a.most + 1)), a.most)
    least = np.where(a.range.low >= 0, np.maximum(guess.range.low, 0), np.nan)
    return guess.widened(above((a - guess * guess).magnitude / least))


def _sharper(name: str, enclose: Callable[..., Model]) -> Callable[..., Model]:
    """Return `enclose`, but falling back to the interval range on cells where that is narrower."""

    def apply(a: Model, *exponent: Interval) -> Model:
        plain = Model.of(RANGES[name](a.range, *exponent)).cut_off(a.most)
        if not a.degree:
            return plain
        model = enclose(a, *exponent)
        return model.where(model.radius < plain.radius, plain)

    return apply


def _elementary(name: str) -> Callable[..., Model]:
    return _sharper(name, lambda a: _composed(lambda x: _series(name, x), a))


def _by_fixed_exponent(a: Model, exponent: Interval) -> Model:
    return _composed(lambda x: _power_series(x, 1, 0, exponent), a)


def _power(base: Model | Interval, exponent: Model | Interval) -> Model:
    base = Model.of(base)
    if isinstance(exponent, Model):
        return ARITHMETIC["exp"](exponent * ARITHMETIC["log"](base))
    whole = float(exponent.low) if not exponent.low.ndim and exponent.low == exponent.high else 0
    # The Taylor series would divide by a base that may be zero, so whole powers are products.
    if whole >= 1 and whole % 1 == 0:
        half = _power(base * base, Interval.of(whole // 2)) if whole > 1 else Model.of(1.0)
        return base * half if whole % 2 else half
    return _sharper("pow", _by_fixed_exponent)(base, exponent)


inverse = _sharper("inv", _inverse)

ARITHMETIC: dict[str, Callable[..., Model]] = {
    **{name: _elementary(name) for name in (*_CYCLES, *_INVERSES, *_TANGENTS, "log")},
    "neg": Model.__neg__,
    "add": lambda a, b: Model.of(a) + b,
    "sub": lambda a, b: Model.of(a) - b,
    "mul": lambda a, b: Model.of(a) * b,
    "div": lambda a, b: Model.of(a) * (inverse(b) if isinstance(b, Model) else RANGES["inv"](b)),
    "twice": lambda a: a + a,
    "sq": lambda a: a * a,
    "inv": inverse,
    "sqrt": _sharper("sqrt", _square_root),
    "pow": _power,
    "constpow": _power,
    "fabs": _sharper("fabs", lambda a: a * RANGES["sign"](a.range)),
    "sign": lambda a: Model.of(RANGES["sign"](a.range)),
}
"""The operations for which at least one operand is a Model. The other may be an Interval."""


def _mixed(name: str, *operands: Model | Interval) -> Model | Interval:
    curved = any(isinstance(operand, Model) for operand in operands)
    return (ARITHMETIC if curved else RANGES)[name](*operands)


MIXED = {name: partial(_mixed, name) for name in ARITHMETIC}
"""The operations for any operands. The result is an Interval if all of them are."""
