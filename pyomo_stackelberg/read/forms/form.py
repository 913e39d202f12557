"""A canonical form for rows, in which the numbers stand apart from the structure."""

from __future__ import annotations

import operator
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .cancellation import Algebra, cancels

NOW = "now"
"""The time of a variable in a row that holds at all times."""

_OPERATORS = {"multiply": operator.mul, "divide": operator.truediv, "power": operator.pow}


class Ref(NamedTuple):
    name: str
    time: Any
    """NOW, one of the user's times, or None for a variable that is not indexed by time."""


class Term(NamedTuple):
    coefficient: Any
    function: str | int
    """The NumPy name of a function, or a whole exponent."""
    arguments: tuple[Form, ...]


@dataclass
class Form:
    """A constant, plus multiples of variables, plus multiples of functions of forms.

    A number is a float, or a Datum if it may vary in time.
    """

    constant: Any = 0.0
    linear: dict[Ref, Any] = field(default_factory=dict)
    terms: list[Term] = field(default_factory=list)

    @property
    def is_number(self) -> bool:
        return not self.linear and not self.terms

    def add(self, other: Form, factor: float = 1.0) -> Form:
        """Add a multiple of `other` in place."""
        self.constant = self.constant + factor * other.constant
        for ref, number in other.linear.items():
            self.linear[ref] = self.linear.get(ref, 0.0) + factor * number
        self.terms += [term._replace(coefficient=factor * term.coefficient) for term in other.terms]
        return self

    def refs(self) -> Iterator[Ref]:
        yield from self.linear
        for term in self.terms:
            for argument in term.arguments:
                yield from argument.refs()

    def names(self) -> set[str]:
        return {ref.name for ref in self.refs()}

    def moved(self, old: Any, new: Any, number: Callable[[Any], Any] = lambda n: n) -> Form:
        """Return a copy with variables moved from time `old` to `new`, and numbers converted."""
        return self.mapped(lambda ref: Ref(ref.name, new) if ref.time == old else ref, number)

    def mapped(
        self, variable: Callable[[Ref], Ref], number: Callable[[Any], Any] = lambda n: n
    ) -> Form:
        linear: dict[Ref, Any] = {}
        for ref, coefficient in self.linear.items():
            target = variable(ref)
            linear[target] = linear.get(target, 0.0) + number(coefficient)
        terms = [
            Term(number(factor), function, tuple(a.mapped(variable, number) for a in arguments))
            for factor, function, arguments in self.terms
        ]
        return Form(number(self.constant), linear, terms)

    def summands(
        self, variable: Callable[[Ref], Any], number: Callable[[Any], Any], library: Any
    ) -> list[Any]:
        """Return the parts of the sum, computed with `library`, which is NumPy or CasADi."""
        parts = [number(factor) * variable(ref) for ref, factor in self.linear.items()]
        for factor, function, arguments in self.terms:
            values = [sum(form.summands(variable, number, library)) for form in arguments]
            if isinstance(function, int):
                value = values[0] ** function
            else:
                value = (_OPERATORS.get(function) or getattr(library, function))(*values)
            parts.append(number(factor) * value)
        return [*parts, number(self.constant)]


_SIZES = 10.0 ** np.arange(-36, 37, 3)


@lru_cache(maxsize=4096)
def _test_values(ref: Ref) -> Any:
    # Complex values lie in every function's domain. Each term is the largest at some of the sizes,
    # which are first the same for all variables and then each variable's own.
    time = ref.time if ref.time in (None, NOW) else float(ref.time)
    seed = zlib.crc32(f"{ref.name} {time}".encode())
    sizes = np.append(_SIZES, np.random.default_rng(seed).choice(_SIZES, 100))
    return sizes * complex(0.5 + seed / 2**32, 0.1 + 0.2 * seed / 2**32)


def _rough_values(ref: Ref) -> Any:
    return _test_values(ref)[len(_SIZES) // 2] * np.array([1e-5, 1.0, 1e5])


def equivalent(first: Form | None, second: Form | None) -> bool:
    """Return whether two forms of floats are one function, however Pyomo simplified them."""
    if first is None or second is None:
        return first is second
    if first == second:
        return True
    # Values tell most forms apart cheaply, but miss a term that is flat nearly everywhere.
    return _agree(first, second, _test_values, 1e-14) and same_terms(first, second)


def ratio(first: Form, second: Form) -> float | None:
    """Return the factor that turns the second form of floats into the first, or None."""
    pairs = [(first.linear.get(ref, 0.0), number) for ref, number in second.linear.items()]
    pairs += [
        (a.coefficient, b.coefficient) for a, b in zip(first.terms, second.terms, strict=False)
    ]
    top, bottom = pairs[0] if pairs else (first.constant, second.constant)
    if not top or not bottom or not equivalent(first, Form().add(second, top / bottom)):
        return None
    return top / bottom


def same_terms(first: Form, second: Form, errors: Form | None = None) -> bool:
    """Return whether the forms' difference cancels.

    `errors` holds the errors of the numbers in `second`, as a form of the same shape.
    """

    def build(algebra: Algebra) -> Any:
        other = second if errors is None else _paired(second, errors, algebra.number)
        left, right = (
            sum(form.summands(algebra.variable, algebra.number, algebra)) for form in (first, other)
        )
        return left - right

    return cancels(build)


def _paired(first: Form, second: Form, join: Callable[[Any, Any], Any]) -> Form:
    """Return the form whose numbers are `join` of those of two forms of one shape."""
    linear = {ref: join(number, second.linear[ref]) for ref, number in first.linear.items()}
    terms = []
    for ours, theirs in zip(first.terms, second.terms, strict=True):
        pairs = zip(ours.arguments, theirs.arguments, strict=True)
        arguments = tuple(_paired(*pair, join) for pair in pairs)
        terms.append(Term(join(ours.coefficient, theirs.coefficient), ours.function, arguments))
    return Form(join(first.constant, second.constant), linear, terms)


def resembles(first: Form, second: Form, tolerance: float) -> bool:
    """Return whether two forms agree for variables of ordinary size. Small terms may differ."""
    return first == second or _agree(first, second, _rough_values, tolerance)


def _agree(first: Form, second: Form, values: Callable[[Ref], Any], tolerance: float) -> bool:
    with np.errstate(all="ignore"):
        left, right = (form.summands(values, np.complex128, np) for form in (first, second))
        error = np.abs(np.atleast_1d(sum(left) - sum(right)))
        size = np.atleast_1d(sum(np.abs(part) for part in left + right))
    finite = np.isfinite(error) & np.isfinite(size)
    return bool(finite.any() and (error[finite] <= tolerance * size[finite]).all())
