"""Piecewise polynomials of time: the form of all data, inputs, multipliers and tubes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


@cache
def chebyshev_nodes(count: int) -> Array:
    """Interpolation points inside (0, 1), ascending. They avoid the ends, where data may jump."""
    return (chebpts1(count) + 1) / 2


@cache
def _values_to_coefficients(count: int) -> Array:
    return np.linalg.inv(chebvander(chebpts1(count), count - 1))


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A vector function that is a Chebyshev series between breaks, and may jump at them."""

    breaks: Array
    """Ascending, one more than there are pieces."""
    coefficients: Array
    """Indexed by piece, degree and component."""

    @classmethod
    def steps(cls, breaks: ArrayLike, values: ArrayLike) -> Piecewise:
        """Constant on each piece, with one row of `values` for each."""
        return cls(np.asarray(breaks, float), np.asarray(values, float)[:, None, :])

    @classmethod
    def constant(cls, value: ArrayLike) -> Piecewise:
        """One vector over the whole of [0, 1]."""
        return cls.steps([0.0, 1.0], np.reshape(value, (1, -1)))

    @classmethod
    def interpolate(cls, breaks: ArrayLike, values: Array) -> Piecewise:
        """Through `values[piece, node]`, taken at the `chebyshev_nodes` of each piece."""
        return cls(np.asarray(breaks, float), _values_to_coefficients(values.shape[1]) @ values)

    @property
    def size(self) -> int:
        return int(self.coefficients.shape[2])

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    def piece_of(self, times: ArrayLike) -> Array:
        """The piece that holds each time. A break belongs to the piece that it starts."""
        return np.searchsorted(self.breaks[1:-1], times, side="right")

    def __call__(self, times: ArrayLike, within: ArrayLike | None = None) -> Array:
        """Values, with the components on a last axis.

        `within` picks the piece, and so the side of a jump: it is a time inside that piece.
        """
        times = np.asarray(times, float)
        pieces = np.broadcast_to(self.piece_of(times if within is None else within), times.shape)
        low, high = self.breaks[pieces], self.breaks[pieces + 1]
        local = (2 * times - low - high) / (high - low)
        # Clenshaw's recurrence, so that memory does not grow with the degree.
        twice, current, previous = 2 * local[..., None], 0.0, 0.0
        for order in range(self.degree, 0, -1):
            current, previous = self.coefficients[pieces, order] + twice * current - previous, current
        return self.coefficients[pieces, 0] + twice / 2 * current - previous

    def on_piece(self, within: float) -> Callable[[float], Array]:
        """A quick evaluator of the one polynomial that holds at time `within`."""
        piece = int(self.piece_of(within))
        low, high = float(self.breaks[piece]), float(self.breaks[piece + 1])
        series = self.coefficients[piece]
        orders = np.arange(len(series))

        def evaluate(time: float) -> Array:
            local = min(1.0, max(-1.0, (2 * time - low - high) / (high - low)))
            return np.cos(orders * np.arccos(local)) @ series

        return evaluate

    def select(self, components: slice | ArrayLike) -> Piecewise:
        return Piecewise(self.breaks, self.coefficients[:, :, components])  # type: ignore[index]

    def affine(self, factor: ArrayLike, offset: ArrayLike = 0.0) -> Piecewise:
        """`factor * self + offset`, component by component."""
        coefficients = self.coefficients * np.asarray(factor, float)
        coefficients[:, 0] += np.asarray(offset, float)
        return Piecewise(self.breaks, coefficients)
