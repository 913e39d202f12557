"""Chebyshev models: a polynomial on [-1, 1], and a radius within which a function follows it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ...deadline import RUNNING, UNLIMITED
from ...problem import Array
from .intervals import Interval

ROUNDOFF = 2.0**-53
DEGREE = 14
_UNDERFLOW = 1e-150
"""A pad that covers every underflow. A smaller one would have a subnormal, slow square."""
_PAIRS_AT_ONCE = 2_000_000
_SLOW = 100_000
"""An array with this many entries is slow enough for its products to look at the clock."""


def above(value: Array) -> Array:
    """Bound the exact value of a number made from positive ones in at most 100,000 roundings."""
    return value * (1 + 2.0**-36) + _UNDERFLOW


def _norm(coefficients: Array) -> Array:
    return np.abs(coefficients) @ np.ones(coefficients.shape[-1])


def _padded(coefficients: Array, count: int) -> Array:
    if coefficients.shape[-1] == count:
        return coefficients
    padded = np.zeros((*coefficients.shape[:-1], count))
    padded[..., : coefficients.shape[-1]] = coefficients
    return padded


@cache
def _products(left: int, right: int) -> Array:
    """Return T_i T_j = (T_(i+j) + T_|i-j|) / 2 as coefficients, with a row for each pair."""
    i, j = np.divmod(np.arange(left * right), right)
    degrees = np.arange(left + right - 1)
    return 0.5 * ((i + j)[:, None] == degrees) + 0.5 * (np.abs(i - j)[:, None] == degrees)


@cache
def _nodes(count: int) -> tuple[Array, Array]:
    """Return the matrices from coefficients to values at Chebyshev nodes, and back."""
    values = chebvander(chebpts1(count), DEGREE * 4).T
    return values, np.linalg.inv(values[:count])


def _entry_pairs(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def _matrix_pairs(a: Array, b: Array) -> Array:
    (_, rows, inner, left), (_, _, columns, right) = a.shape, b.shape
    stacked = a.transpose(0, 1, 3, 2).reshape(len(a), rows * left, inner)
    pairs = stacked @ b.reshape(len(b), inner, columns * right)
    return pairs.reshape(len(pairs), rows, left, columns, right).transpose(0, 1, 3, 2, 4)


@dataclass(frozen=True, eq=False)
class Model:
    """An array of models. Its first axis runs over cells of time, each mapped to [-1, 1]."""

    coefficients: Array
    """The Chebyshev coefficients, with the degree on a last axis."""
    radius: Array
    most: int = DEGREE
    """The degree at which products are cut off. What is cut off joins the radius."""

    __array_ufunc__ = None

    @classmethod
    def exact(cls, coefficients: Array, most: int = DEGREE) -> Model:
        return cls(coefficients, np.zeros(coefficients.shape[:-1]), most)

    @classmethod
    def of(cls, value: Any) -> Model:
        """Return a number, an array or an Interval as a model that is constant on each cell."""
        if isinstance(value, Model):
            return value
        if not isinstance(value, Interval):
            return cls.exact(np.asarray(value, float)[..., None])
        middle = np.asarray(value.low / 2 + value.high / 2)
        return cls(middle[..., None], above(np.maximum(value.high - middle, middle - value.low)))

    @classmethod
    def through(cls, values: Array, most: int = DEGREE) -> Model:
        """Return some polynomial near the values of `at_nodes`. No claim is made of how near."""
        return cls.exact(np.nan_to_num(values @ _nodes(values.shape[-1])[1]), most)

    @classmethod
    def assemble(cls, shape: tuple[int, ...], parts: Sequence[tuple[Any, Model]]) -> Model:
        """Return an array that is zero, except for `parts` at indices that do not overlap."""
        count = max((part.degree for _, part in parts), default=0) + 1
        coefficients, radius = np.zeros((*shape, count)), np.zeros(shape)
        for index, part in parts:
            coefficients[..., : part.degree + 1][index], radius[index] = (
                part.coefficients,
                part.radius,
            )
        return cls(coefficients, radius, min((part.most for _, part in parts), default=DEGREE))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.radius.shape

    @property
    def degree(self) -> int:
        return self.coefficients.shape[-1] - 1

    @property
    def mean(self) -> Array:
        """The constant term, which is a guess at the function and no enclosure of it."""
        return self.coefficients[..., 0]

    def at_nodes(self, count: int) -> Array:
        """Return rough values at Chebyshev nodes, on a last axis. They serve only as guesses."""
        kept = self.coefficients[..., : DEGREE * 4]
        return kept @ _nodes(count)[0][: kept.shape[-1]]

    @cached_property
    def _size(self) -> Array:
        return _norm(self.coefficients)

    @property
    def magnitude(self) -> Array:
        """An upper bound on the function's absolute value, since no |T_k| exceeds 1."""
        return above(self._size + self.radius)

    @cached_property
    def range(self) -> Interval:
        reach = above(_norm(self.coefficients[..., 1:]) + self.radius)
        reach = np.where(np.isfinite(self.mean), reach, np.nan)
        low, high = self.mean - reach, self.mean + reach
        return Interval(np.nextafter(low, -math.inf), np.nextafter(high, math.inf))

    def __getitem__(self, index: Any) -> Model:
        return Model(self.coefficients[index], self.radius[index], self.most)

    @property
    def T(self) -> Model:
        return Model(self.coefficients.swapaxes(1, 2), self.radius.swapaxes(1, 2), self.most)

    def diagonal(self) -> Model:
        entries = np.arange(self.shape[1])
        return self[:, entries, entries]

    def widened(self, radius: Array) -> Model:
        return Model(self.coefficients, above(self.radius + radius), self.most)

    def cut_off(self, most: int) -> Model:
        """Return a model of degree `most` at most, whose radius covers the terms that it drops."""
        if self.degree <= most:
            return Model(self.coefficients, self.radius, most)
        kept, rest = self.coefficients[..., : most + 1], self.coefficients[..., most + 1 :]
        return Model(kept, above(self.radius + _norm(rest)), most)

    def where(self, keep: Array, other: Any) -> Model:
        b = Model.of(other)
        count = max(self.degree, b.degree) + 1
        mine, theirs = _padded(self.coefficients, count), _padded(b.coefficients, count)
        radius = np.where(keep, self.radius, b.radius)
        return Model(np.where(keep[..., None], mine, theirs), radius, min(self.most, b.most))

    def transformed(self, matrix: Array) -> Model:
        """Return the coefficients times `matrix`, with only the rounding as radius.

        The entries of `matrix` may have been rounded once. The caller must account for this model's
        own radius.
        """
        error = (len(matrix) + 2) * ROUNDOFF * (np.abs(self.coefficients) @ _norm(matrix))
        return Model(self.coefficients @ matrix, above(error), self.most)

    def at_end(self, side: int) -> Model:
        """Return the value at the end `side` of each cell, which is -1 or 1."""
        signs = float(side) ** np.arange(self.degree + 1)
        return self.transformed(signs[:, None]).widened(self.radius)

    def __neg__(self) -> Model:
        return Model(-self.coefficients, self.radius, self.most)

    def __add__(self, other: Any) -> Model:
        b = Model.of(other)
        count = max(self.degree, b.degree) + 1
        total = _padded(self.coefficients, count) + _padded(b.coefficients, count)
        radius = above(self.radius + b.radius + ROUNDOFF * _norm(total))
        return Model(total, radius, min(self.most, b.most))

    def __sub__(self, other: Any) -> Model:
        return self + -Model.of(other)

    def sum(self) -> Model:
        """Return the sum over the last axis of the array."""
        error = self.radius + self.shape[-1] * ROUNDOFF * self._size
        return Model(self.coefficients.sum(-2), above(error.sum(-1)), self.most)

    def __mul__(self, other: Any) -> Model:
        return self._product(Model.of(other), np.multiply, _entry_pairs, 1)

    def __matmul__(self, other: Any) -> Model:
        """Return the matrix product on each cell."""
        return self._product(Model.of(other), np.matmul, _matrix_pairs, self.shape[-1])

    @cached_property
    def _trimmed(self) -> Array:
        if self.coefficients[..., -1].any():
            return self.coefficients
        used = self.coefficients.reshape(self.radius.size, self.degree + 1).any(0)
        return self.coefficients[..., : np.flatnonzero(used).max(initial=0) + 1]

    def _product(
        self, other: Model, times: Callable[..., Array], pairs: Callable[..., Array], inner: int
    ) -> Model:
        deadline = RUNNING.get() if self.radius.size > _SLOW else UNLIMITED
        deadline.check()
        a, b = self._trimmed, other._trimmed
        left, right = a.shape[-1], b.shape[-1]
        # Each coefficient of the product is a sum of at most this many terms that are not zero.
        roundings = inner + (3 * min(left, right) if min(left, right) > 1 else 0)
        doubt = other.radius + (roundings + 1) * ROUNDOFF * other._size
        radius = times(self._size, doubt) + times(self.radius, other._size + other.radius)
        if min(left, right) == 1:
            product = pairs(a, b).reshape(*radius.shape, left * right)
        else:
            product = np.empty((*radius.shape, left + right - 1))
            step = max(_PAIRS_AT_ONCE * len(radius) // max(radius.size * left * right, 1), 1)
            for first in range(0, len(radius), step):
                deadline.check()
                cells = slice(first, first + step)
                flat = pairs(a[cells], b[cells]).reshape(-1, left * right)
                product[cells] = (flat @ _products(left, right)).reshape(product[cells].shape)
        return Model(product, above(radius)).cut_off(min(self.most, other.most))

    # Each method below encloses not the function that it names, but some function above it.

    def positive_part(self) -> Model:
        """Bound max(self, 0) from above by its chord over the range."""
        low, high = np.minimum(self.range.low, 0), np.maximum(self.range.high, 0)
        return (self - low) * np.minimum(above(high / (high - low)), 1)

    def maximum(self, other: Model) -> Model:
        return self + (other - self).positive_part()

    def root(self) -> Model:
        """Bound the square root of the positive part from above.

        If self <= g**2 + m for a guess g, then the root is at most |g| + sqrt(m), and for g > 0
        also at most g + m / g.
        """
        count = self.most + 1 if self.degree else 1
        guess = Model.through(np.sqrt(np.maximum(self.at_nodes(count), 0)), self.most)
        missed, least = np.maximum((self - guess * guess).range.high, 0), guess.range.low
        error = np.sqrt(missed) + 2 * np.maximum(-least, 0)
        return guess + above(np.where(least > 0, np.minimum(missed / least, error), error))
