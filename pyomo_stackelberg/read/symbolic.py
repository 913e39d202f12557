"""Small questions about CasADi expressions."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np


def column(items: Iterable[Any]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)


def symbols_in(expression: ca.SX) -> set[int]:
    """The identities of the symbols, which unlike the symbols can be compared."""
    return {symbol.element_hash() for symbol in ca.symvar(expression)}


class Substitution:
    """Values for symbols. Applying it costs only as much as the expression is large."""

    def __init__(self) -> None:
        self._values: dict[int, ca.SX] = {}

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
    """How far from zero rounding may take an expression, as an expression of the same symbols."""
    symbols = column(ca.symvar(expression))
    return ca.densify(1e-9 * ca.mtimes(ca.fabs(ca.jacobian(expression, symbols)), ca.fabs(symbols)))


def vanishes(expression: ca.SX, allowance: ca.SX) -> bool:
    """Whether the expression is zero whatever its symbols are, judged at random points."""
    pair = column([expression, allowance])
    symbols = column(ca.symvar(pair))
    points = np.random.default_rng(0).uniform(-1, 1, (symbols.numel(), 12))
    points[:, :6] = np.abs(points[:, :6])
    points *= np.tile([1e-4, 1.0, 1e4], 4)
    values, allowed = ca.Function("residual", [symbols], [pair]).map(12)(points).full()
    defined = np.isfinite(values)
    return bool(defined.any() and (np.abs(values) <= np.nan_to_num(allowed))[defined].all())
