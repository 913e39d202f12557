"""Interval arithmetic on CasADi expressions, so that the integrator can evaluate it.

An interval that leaves the domain of a function becomes NaN, and stays NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from ..problem.implicit import ImplicitBlock
from ..problem.tape import SYMBOLIC, Tape


class Interval(NamedTuple):
    low: ca.SX
    high: ca.SX


def _defined(condition: ca.SX, low: ca.SX, high: ca.SX) -> Interval:
    return Interval(ca.if_else(condition, low, math.nan), ca.if_else(condition, high, math.nan))


def _hull(*values: ca.SX) -> Interval:
    # fmin and fmax skip NaN, so it is looked for in the sum.
    total, stacked = sum(values[1:], values[0]), ca.vertcat(*values)
    return _defined(ca.fabs(total) < math.inf, ca.mmin(stacked), ca.mmax(stacked))


def _monotone(name: str) -> Callable[[Interval], Interval]:
    return lambda a: _hull(SYMBOLIC[name](a.low), SYMBOLIC[name](a.high))


def _even(function: Callable[[ca.SX], ca.SX], a: Interval) -> Interval:
    """Return the range of a function that is monotone on either side of zero."""
    nearest_zero = ca.fmin(ca.fmax(a.low, 0), a.high)
    return _hull(function(a.low), function(a.high), function(nearest_zero))


def _holds(a: Interval, point: float, period: float) -> ca.SX:
    return ca.floor((a.high - point) / period) >= ca.ceil((a.low - point) / period)


def _wave(function: Callable[[ca.SX], ca.SX], crest: float, a: Interval) -> Interval:
    ends = function(a.low), function(a.high)
    return _hull(
        *ends,
        ca.if_else(_holds(a, crest, math.tau), 1, ends[0]),
        ca.if_else(_holds(a, crest + math.pi, math.tau), -1, ends[0]),
    )


def _tan(a: Interval) -> Interval:
    return _defined(ca.logic_not(_holds(a, math.pi / 2, math.pi)), ca.tan(a.low), ca.tan(a.high))


def _inverse(a: Interval) -> Interval:
    return _defined(a.low * a.high > 0, 1 / a.high, 1 / a.low)


def _multiply(a: Interval, b: Interval) -> Interval:
    return _hull(*(left * right for left in _ends(a) for right in _ends(b)))


def _ends(a: Interval) -> tuple[ca.SX, ...]:
    return (a.low,) if a.low is a.high else a


def _power(base: Interval, exponent: Interval) -> Interval:
    if exponent.low is not exponent.high:
        return _monotone("exp")(_multiply(exponent, _monotone("log")(base)))
    # On either side of zero a power is monotone. Where it is undefined, it gives NaN or inf.
    return _even(lambda value: ca.power(value, exponent.low), base)


_MONOTONE = ("sqrt", "exp", "log", "asin", "acos", "atan", "sinh", "tanh", "sign")
_RULES: dict[str, Callable[..., Interval]] = {
    **{name: _monotone(name) for name in (*_MONOTONE, "asinh", "acosh", "atanh")},
    "neg": lambda a: Interval(-a.high, -a.low),
    "twice": lambda a: Interval(2 * a.low, 2 * a.high),
    "sq": lambda a: _even(lambda value: value * value, a),
    "fabs": lambda a: _even(ca.fabs, a),  # It occurs in the Hessian of (x**2)**1.5.
    "cosh": lambda a: _even(ca.cosh, a),
    "sin": lambda a: _wave(ca.sin, math.pi / 2, a),
    "cos": lambda a: _wave(ca.cos, 0, a),
    "tan": _tan,
    "inv": _inverse,
    "add": lambda a, b: Interval(a.low + b.low, a.high + b.high),
    "sub": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "mul": _multiply,
    "div": lambda a, b: _multiply(a, _inverse(b)),
    "pow": _power,
    "constpow": _power,
}


def _as_interval(value: Any) -> Interval:
    if isinstance(value, Interval):
        return value
    point = ca.SX(value)
    return Interval(point, point)


def _lift(name: str) -> Callable[..., Any]:
    def operate(*operands: Any) -> Any:
        if any(isinstance(operand, Interval) for operand in operands):
            return _RULES[name](*map(_as_interval, operands))
        return SYMBOLIC[name](*operands)

    return operate


def _root(block: ImplicitBlock, *operands: Any) -> list[Any]:
    """Estimate the range of a root, exactly where it is monotone in each coefficient."""
    if not any(isinstance(operand, Interval) for operand in operands):
        return block(*operands)
    coefficients, p0, z0 = block.split(operands)
    sides = (ca.vertcat(*side) for side in zip(*map(_as_interval, coefficients), strict=True))
    _, low, high = block.spread(next(sides), next(sides), p0 + z0)
    return [_hull(low[k], high[k]) for k in range(block.size)]


_ARITHMETIC = {**{name: _lift(name) for name in SYMBOLIC}, "implicit": _root}


def interval_function(expressions: ca.SX, variables: ca.SX, others: ca.SX) -> ca.Function:
    """Return the function (low, high, others) -> bounds on `expressions` for `variables` there."""
    low, high = ca.SX.sym("low", variables.numel()), ca.SX.sym("high", variables.numel())
    inputs = [*map(Interval, low.elements(), high.elements()), *others.elements()]
    tape = Tape.record(ca.vertcat(variables, others), expressions)
    results = [_as_interval(result) for result in tape.replay(inputs, _ARITHMETIC)]
    bounds = [ca.vertcat(*side) for side in zip(*results, strict=True)]
    return ca.Function("interval", [low, high, others], bounds)
