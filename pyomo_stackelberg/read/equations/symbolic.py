"""Helpers for CasADi expressions: their symbols, substitution, and tests for zero."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from ...problem.implicit import ImplicitBlock
from ...problem.tape import SYMBOLIC, UNARY, Arithmetic, Tape, holds_implicit
from ..forms.cancellation import ROUNDING, Algebra, cancels

TINY = 1e-300
"""Guards a division by a size that may be zero."""
_OPERATIONS: Arithmetic = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    "div": operator.truediv,
    "constpow": operator.pow,
    "twice": lambda a: a + a,
    "sq": lambda a: a**2,
    "inv": lambda a: a**-1,
}


def column(items: Iterable[Any]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)


def symbols_in(expression: ca.SX) -> set[int]:
    """Return the hashes of an expression's symbols, which unlike symbols can form a set."""
    return {symbol.element_hash() for symbol in ca.symvar(expression)}


def symbols_with(first: ca.SX, expression: ca.SX) -> ca.SX:
    """Return a column of the symbols `first`, followed by the expression's other symbols."""
    own = symbols_in(first)
    return column(
        [first, *(each for each in ca.symvar(expression) if each.element_hash() not in own)]
    )


def without_roots(matrix: ca.SX) -> ca.SX:
    """Return the matrix with a new symbol in place of each root of an implicit equation."""
    if not holds_implicit(matrix):
        return matrix
    symbols = column(ca.symvar(matrix))
    fresh = {**SYMBOLIC, "implicit": lambda block, *_: ca.SX.sym("z", block.size).elements()}
    entries = Tape.record(symbols, matrix).replay(symbols.elements(), fresh)
    return ca.reshape(column(entries), matrix.shape)


class Substitution:
    """Replaces symbols by values, at a cost that grows only with the expression's size."""

    def __init__(self, pairs: Iterable[tuple[ca.SX, Any]] = ()) -> None:
        self._values = {symbol.element_hash(): ca.SX(value) for symbol, value in pairs}

    def define(self, symbol: ca.SX, value: Any) -> None:
        self._values[symbol.element_hash()] = ca.SX(value)

    def __contains__(self, symbol: ca.SX) -> bool:
        return symbol.element_hash() in self._values

    def __call__(self, expression: ca.SX) -> ca.SX:
        known = [symbol for symbol in ca.symvar(expression) if symbol in self]
        if not known:
            return expression
        values = column(self._values[symbol.element_hash()] for symbol in known)
        return ca.substitute(expression, column(known), values)


def rounding_allowance(expression: ca.SX) -> ca.SX:
    """Return how far from zero rounding may take an expression, in the same symbols."""
    symbols = column(ca.symvar(expression))
    slopes = ca.fabs(ca.jacobian(expression, symbols))
    return ca.densify(ROUNDING * ca.mtimes(slopes, ca.fabs(symbols)))


def cancels_out(expression: ca.SX) -> bool:
    """Return whether algebra shows the expression to be zero, up to its numbers' rounding."""
    symbols = column(ca.symvar(expression))
    tape = Tape.record(symbols, expression)

    def build(algebra: Algebra) -> Any:
        functions = {name: getattr(algebra, name) for name in UNARY}
        numbers = {k: algebra.number for k, step in enumerate(tape.steps) if step[0] == "number"}
        inputs = [algebra.variable(place) for place in range(symbols.numel())]

        def roots(block: ImplicitBlock, *operands: Any) -> list[Any]:
            return [algebra.call(f"{id(block)} {k}", *operands) for k in range(block.size)]

        return tape.replay(inputs, {**functions, **_OPERATIONS, "implicit": roots}, numbers)[0]

    return cancels(build)


def seems_zero(expression: ca.SX, allowance: ca.SX) -> bool:
    """Return whether the expression is within `allowance` of zero at random points.

    Their sizes range so widely that each term is the largest at some. A function that is flat
    nearly everywhere would still hide, so the terms must also cancel with another in its place.
    """
    if expression.is_zero():
        return True
    symbols = column(ca.symvar(column([expression, allowance])))
    tape = Tape.record(symbols, expression)
    unflattened = {**SYMBOLIC, "exp": lambda x: 2 + ca.sin(ca.atan(x)), "tanh": ca.asinh}
    steps = Tape(tape.steps, range(len(tape.steps))).replay(symbols.elements(), unflattened)
    twin, twins_allowance = steps[tape.results[0]], ROUNDING * ca.mmax(ca.fabs(column(steps)))
    random = np.random.default_rng(0)
    points = random.uniform(-1, 1, (symbols.numel(), 400))
    points[:, ::2] = np.abs(points[:, ::2])
    points[:, 50:200] *= 10 ** random.uniform(-40, 40, 150)
    points[:, 200:] *= 10 ** random.uniform(-40, 40, (symbols.numel(), 200))
    rows = column([expression, twin, allowance, ca.fmax(allowance, twins_allowance)])
    values, allowed = np.split(
        ca.Function("residual", [symbols], [rows]).map(400)(points).full(), 2
    )
    defined = np.isfinite(values) & ~np.isinf(allowed)
    return bool(defined[0].any() and (np.abs(values) <= np.nan_to_num(allowed))[defined].all())
