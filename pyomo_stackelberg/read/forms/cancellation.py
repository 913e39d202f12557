"""Shows that an expression is zero whatever its variables are, by multiplying it out.

It becomes a quotient of polynomials in *atoms*: variables, and functions of such quotients. No
identity of a function is known here, so sin(x)**2 + cos(x)**2 - 1 is not shown to be zero.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

ROUNDING = 1e-14
"""What a few dozen operations may lose, relative to the numbers that they work on."""
_MAX_PRODUCTS = 100_000

Monomial = frozenset[tuple[Hashable, int]]
"""Atoms with their exponents."""
Polynomial = dict[Monomial, tuple[float, float]]
"""The coefficient of each monomial, with its error."""
_CONSTANT: Monomial = frozenset()
_ONE: Polynomial = {_CONSTANT: (1.0, 0.0)}


def cancels(build: Callable[[Algebra], Any]) -> bool:
    """Return whether all terms of what `build` computes cancel, within their errors."""
    for expands in (False, True):
        algebra = Algebra(expands)
        try:
            with np.errstate(all="raise"):
                if algebra.number(build(algebra)).is_zero:
                    return True
        except ArithmeticError:
            continue
    return False


class Algebra:
    """Makes Quotients. Like NumPy, it has each function as an attribute."""

    def __init__(self, expands: bool) -> None:
        self.expands = expands
        """Whether powers of sums are multiplied out. As atoms they are cheap and mostly suffice."""
        self._calls: dict[Hashable, list[tuple[Quotient, ...]]] = {}
        self._products = 0

    def variable(self, name: Hashable) -> Quotient:
        return Quotient(self, {frozenset({(name, 1)}): (1.0, 0.0)}, _ONE)

    def number(self, value: Any, error: float = 0.0) -> Quotient:
        if isinstance(value, Quotient):
            return value
        if not math.isfinite(value):
            raise ArithmeticError
        coefficient = float(value), error + ROUNDING * abs(value)
        return Quotient(self, {_CONSTANT: coefficient} if value or error else {}, _ONE)

    def __getattr__(self, name: str) -> Callable[..., Quotient]:
        return partial(self.call, name)

    def call(self, name: str, *operands: Any) -> Quotient:
        """Return a function's value: an atom, which is the same one for equal arguments."""
        arguments = tuple(map(self.number, operands))
        values = [argument.constant for argument in arguments]
        if None not in values and hasattr(np, name):
            return self.number(getattr(np, name)(*values))
        earlier = self._calls.setdefault(name, [])
        for place, others in enumerate(earlier):
            if all((a - b).is_zero for a, b in zip(arguments, others, strict=True)):
                return self.variable((name, place, "call"))
        earlier.append(arguments)
        return self.variable((name, len(earlier) - 1, "call"))

    def product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self._products += len(left) * len(right)
        if self._products > _MAX_PRODUCTS:
            raise OverflowError
        if left is _ONE or right is _ONE:
            return right if left is _ONE else left
        total: Polynomial = {}
        for first, (a, a_error) in left.items():
            for second, (b, b_error) in right.items():
                if a and b and not 1e-290 < abs(a * b) < 1e290:
                    raise OverflowError
                powers = Counter(dict(first))
                powers.update(dict(second))
                error = abs(a) * b_error + a_error * (abs(b) + b_error)
                _add_term(total, frozenset(p for p in powers.items() if p[1]), a * b, error)
        return total


@dataclass(frozen=True, eq=False)
class Quotient:
    algebra: Algebra
    top: Polynomial
    bottom: Polynomial

    @property
    def is_zero(self) -> bool:
        return not _significant(self.top)

    @property
    def constant(self) -> float | None:
        top, bottom = _significant(self.top), _significant(self.bottom)
        if top.keys() <= {_CONSTANT} == bottom.keys():
            return top.get(_CONSTANT, (0.0,))[0] / bottom[_CONSTANT][0]
        return None

    def __add__(self, operand: Any) -> Quotient:
        other, product = self.algebra.number(operand), self.algebra.product
        left, right, bottom = self.top, other.top, self.bottom
        if bottom != other.bottom:
            left, right = product(left, other.bottom), product(right, bottom)
            bottom = product(bottom, other.bottom)
        total = dict(left)
        for monomial, coefficient in right.items():
            _add_term(total, monomial, *coefficient)
        return Quotient(self.algebra, total, bottom)

    def __mul__(self, operand: Any) -> Quotient:
        other, product = self.algebra.number(operand), self.algebra.product
        top, bottom = product(self.top, other.top), product(self.bottom, other.bottom)
        return Quotient(self.algebra, top, bottom)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Quotient:
        top = {monomial: (-value, error) for monomial, (value, error) in self.top.items()}
        return Quotient(self.algebra, top, self.bottom)

    def __sub__(self, other: Quotient) -> Quotient:
        return self + -other

    def __truediv__(self, other: Quotient) -> Quotient:
        return self * other**-1

    def __pow__(self, operand: Any) -> Quotient:
        algebra = self.algebra
        exponent = algebra.number(operand)
        whole = round(exponent.constant or 0)
        is_whole = (exponent - algebra.number(whole)).is_zero and abs(whole) <= 100
        if not is_whole or (len(self.top) > 1 and not algebra.expands):
            return algebra.call("power", self, exponent)
        base, result = self if whole >= 0 else self._inverse(), Quotient(algebra, _ONE, _ONE)
        for _ in range(abs(whole)):
            result *= base
        return result

    def _inverse(self) -> Quotient:
        if self.is_zero:
            raise ZeroDivisionError
        if len(self.top) > 1:
            return Quotient(self.algebra, self.bottom, self.top)
        ((monomial, (value, error)),) = self.top.items()
        inverse = frozenset((atom, -power) for atom, power in monomial)
        factor = {inverse: (1 / value, error / abs(value) / (abs(value) - error))}
        return Quotient(self.algebra, self.algebra.product(self.bottom, factor), _ONE)


def _add_term(total: Polynomial, monomial: Monomial, value: float, error: float) -> None:
    old_value, old_error = total.get(monomial, (0.0, 0.0))
    total[monomial] = old_value + value, old_error + error


def _significant(polynomial: Polynomial) -> Polynomial:
    return {key: (v, error) for key, (v, error) in polynomial.items() if not abs(v) <= error}
