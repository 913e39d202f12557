"""A fitted number, which keeps its error wherever it goes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...problem.piecewise import Array


@dataclass(frozen=True, eq=False)
class Datum:
    series: Array
    """The Chebyshev coefficients, by piece and degree."""
    error: Array
    """How far the user's own number may be from the series, on each piece."""

    def __bool__(self) -> bool:
        return bool(self.series.any() or self.error.any())

    def __add__(self, other: Datum | float) -> Datum:
        if isinstance(other, Datum):
            return Datum(self.series + other.series, self.error + other.error)
        series = self.series.copy()
        series[:, 0] += other
        return Datum(series, self.error)

    __radd__ = __add__

    def __rmul__(self, factor: float) -> Datum:
        return Datum(factor * self.series, abs(factor) * self.error)

    def on(self, pieces: Array) -> Datum:
        """Return this number with no error outside `pieces`, where it is exactly zero."""
        return Datum(self.series, np.where(pieces, self.error, 0.0))
