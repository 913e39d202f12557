"""Piecewise polynomials of time: the form of all data, inputs, multipliers and tubes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebpts1, chebvander
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


@cache
def chebyshev_nodes(count: int) -> Array:
    """Return ascending interpolation points in (0, 1). They avoid the ends, where data may jump."""
    return (chebpts1(count) + 1) / 2


@cache
def _values_to_coefficients(count: int) -> Array:
    return np.linalg.inv(chebvander(chebpts1(count), count - 1))


def merge_breaks(*breaks: ArrayLike, gap: float = 1e-13) -> Array:
    """Return the union of sets of times in [0, 1], with those closer than `gap` taken as one."""
    times = np.unique(np.concatenate([[0.0], *breaks]))  # type: ignore[list-item]
    times = times[np.append(True, np.diff(times) > gap)]
    return np.append(times[times < 1 - gap], 1.0)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A vector function that is a Chebyshev series between breaks, and may jump at them."""

    breaks: Array
    """The ends of the pieces, ascending."""
    coefficients: Array
    """The Chebyshev coefficients, by piece, degree and component."""

    @classmethod
    def steps(cls, breaks: ArrayLike, values: ArrayLike) -> Piecewise:
        """Return a function that is constant on each piece, with one row of `values` for each."""
        return cls(np.asarray(breaks, float), np.asarray(values, float)[:, None, :])

    @classmethod
    def constant(cls, value: ArrayLike) -> Piecewise:
        """Return a function that is one vector over the whole of [0, 1]."""
        return cls.steps([0.0, 1.0], np.reshape(value, (1, -1)))

    @classmethod
    def interpolate(cls, breaks: ArrayLike, values: Array) -> Piecewise:
        """Return the interpolant of `values[piece, node]` at each piece's `chebyshev_nodes`."""
        return cls(np.asarray(breaks, float), _values_to_coefficients(values.shape[1]) @ values)

    @property
    def size(self) -> int:
        return int(self.coefficients.shape[2])

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    def piece_of(self, times: ArrayLike) -> Array:
        """Return the piece that holds each time. A break belongs to the piece that it starts."""
        return np.searchsorted(self.breaks[1:-1], times, side="right")

    def __call__(self, times: ArrayLike, within: ArrayLike | None = None) -> Array:
        """Return the values, with the components on a last axis.

        `within` picks the piece, and so the side of a jump: it is a time inside that piece.
        """
        times = np.asarray(times, float)
        pieces = np.broadcast_to(self.piece_of(times if within is None else within), times.shape)
        low, high = self.breaks[pieces], self.breaks[pieces + 1]
        local = (2 * times - low - high) / (high - low)
        # Clenshaw's recurrence, so that memory does not grow with the degree.
        twice, current, previous = 2 * local[..., None], 0.0, 0.0
        for order in range(self.degree, 0, -1):
            current, previous = (
                self.coefficients[pieces, order] + twice * current - previous,
                current,
            )
        return self.coefficients[pieces, 0] + twice / 2 * current - previous

    def restricted(self, begin: float, end: float) -> Array:
        """Return the Chebyshev series of the function from `begin` to `end`, within one piece."""
        middle = (begin + end) / 2
        if self.degree == 0:
            return self.coefficients[self.piece_of(middle)]
        times = begin + (end - begin) * chebyshev_nodes(self.degree + 1)
        return _values_to_coefficients(self.degree + 1) @ self(times, middle)

    def refined(self, breaks: Array) -> Piecewise:
        """Return the same function on breaks that include its own. Constants stay exact."""
        if len(breaks) == len(self.breaks):
            return self
        low, high = breaks[:-1, None], breaks[1:, None]
        pieces = self.piece_of(breaks[:-1])
        nodes = low + (high - low) * chebyshev_nodes(self.degree + 1)
        parts = Piecewise.interpolate(breaks, self(nodes, within=low)).coefficients
        own = self.coefficients[pieces]
        whole = (self.breaks[pieces] == breaks[:-1]) & (self.breaks[pieces + 1] == breaks[1:])
        kept = whole[:, None, None] | ~own[:, 1:].any(axis=1, keepdims=True)
        return Piecewise(breaks, np.where(kept, own, parts))

    def derivative(self) -> Piecewise:
        series = chebder(self.coefficients, axis=1) * 2 / np.diff(self.breaks)[:, None, None]
        return Piecewise(self.breaks, series)

    def select(self, components: slice | ArrayLike) -> Piecewise:
        return Piecewise(self.breaks, self.coefficients[:, :, components])  # type: ignore[index]

    def affine(self, factor: ArrayLike, offset: ArrayLike = 0.0) -> Piecewise:
        """Return `factor * self + offset`, component by component."""
        coefficients = self.coefficients * np.asarray(factor, float)
        coefficients[:, 0] += np.asarray(offset, float)
        return Piecewise(self.breaks, coefficients)


def stacked(parts: Sequence[Piecewise]) -> Piecewise:
    """Return the components of all parts in their order, on the union of their breaks."""
    if not parts:
        return Piecewise.constant([])
    breaks = np.unique(np.concatenate([part.breaks for part in parts]))
    degree = max(part.degree for part in parts)
    blocks = [
        np.pad(part.refined(breaks).coefficients, [(0, 0), (0, degree - part.degree), (0, 0)])
        for part in parts
    ]
    return Piecewise(breaks, np.dstack(blocks))
