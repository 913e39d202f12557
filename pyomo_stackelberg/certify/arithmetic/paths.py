"""Functions of time: a Chebyshev model on each piece of [0, 1]."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebder

from ...problem import Array, Piecewise
from .intervals import Interval
from .models import ROUNDOFF, Model, above


@dataclass(frozen=True, eq=False)
class Cells:
    """Closed spans of time. One may be a single instant."""

    low: Array
    high: Array

    @classmethod
    def between(cls, *breaks: Array) -> Cells:
        """Return the cells between all these breaks. Only equal breaks are merged."""
        edges = np.unique(np.concatenate(breaks))
        return cls(edges[:-1], edges[1:])

    @classmethod
    def at(cls, times: Any) -> Cells:
        points = np.array(times, float, ndmin=1)
        return cls(points, points)

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, index: Any) -> Cells:
        return Cells(self.low[index], self.high[index])

    @property
    def breaks(self) -> Array:
        return np.append(self.low, self.high[-1])

    @property
    def lengths(self) -> Interval:
        return Interval.of(self.high) - self.low

    def inside(self, share: float) -> Array:
        return np.clip(self.low + share * (self.high - self.low), self.low, self.high)

    def halves(self) -> Cells:
        """Return all first halves, followed by all second halves."""
        middle = self.inside(0.5)
        return Cells(np.append(self.low, middle), np.append(middle, self.high))


def _by_cell(values: Any, like: Model) -> Any:
    return values[(slice(None), *[None] * (len(like.shape) - 1))]


def _chebyshev_basis(x: Model, degree: int) -> Model:
    """Enclose T_0(x) to T_degree(x) by T_(m+j) = 2 T_m T_j - T_(m-j), which keeps radii small."""
    basis = Model.assemble((*x.shape, 2), [(np.s_[:, 0], Model.of(1.0)), (np.s_[:, 1], x)])
    basis = basis.cut_off(degree)
    while (m := basis.shape[1] - 1) < degree:
        j = np.arange(1, min(m, degree - m) + 1)
        more = (basis[:, [m]] * 2) * basis[:, j] - basis[:, m - j]
        parts = [(np.s_[:, : m + 1], basis), (np.s_[:, m + 1 :], more)]
        basis = Model.assemble((*x.shape, m + 1 + len(j)), parts).cut_off(degree)
    return basis


@lru_cache(16)
def _basis_along(lines: bytes, cells: int, degree: int) -> Model:
    """Enclose the basis along lines. It is cached, since many paths share breaks and cells."""
    line = np.frombuffer(lines).reshape(cells, -1)
    return _chebyshev_basis(Model(line, np.full(cells, 12 * ROUNDOFF)), degree)


@dataclass(frozen=True, eq=False)
class Path:
    """An enclosure of an array of functions of time, by one Model for each piece."""

    breaks: Array
    model: Model

    def __post_init__(self) -> None:
        breaks = self.breaks
        if not (breaks[0] == 0 and breaks[-1] == 1 and (np.diff(breaks) > 0).all()):
            raise ValueError("The pieces of a path must rise from 0 to 1.")

    @classmethod
    def of(cls, function: Piecewise) -> Path:
        return cls(function.breaks, Model.exact(function.coefficients.swapaxes(1, 2)))

    def select(self, *index: Any) -> Path:
        return Path(self.breaks, self.model[(slice(None), *index)])

    def pieces_of(self, cells: Cells) -> Array:
        """Return the piece of each cell.

        An instant on a break belongs to the piece that it begins.
        """
        pieces = np.searchsorted(self.breaks[1:-1], cells.low, side="right")
        if (cells.high > self.breaks[pieces + 1]).any():
            raise ValueError("A cell must lie within one piece.")
        return pieces

    def on(self, cells: Cells) -> Model:
        """Enclose the path on cells, each of which must lie within one piece."""
        pieces = self.pieces_of(cells)
        source, begin, end = self.model[pieces], self.breaks[pieces], self.breaks[pieces + 1]
        if not source.degree or ((begin == cells.low) & (end == cells.high)).all():
            return source
        # The cell's own [-1, 1] is mapped into the piece's. No term below exceeds 1, and together
        # they are rounded fewer than 12 times.
        offset = ((cells.low - begin) - (end - cells.high)) / (end - begin)
        line = np.column_stack([offset, (cells.high - cells.low) / (end - begin)])
        line = line if line[:, 1].any() else line[:, :1]
        basis = _basis_along(line.tobytes(), len(line), source.degree)
        flat = source.coefficients.reshape(len(line), source.radius[0].size, source.degree + 1)
        moved = Model.of(flat) @ basis[:, :, None]
        coefficients = moved.coefficients.reshape(*source.shape, moved.degree + 1)
        return Model(coefficients, source.radius, source.most).widened(
            moved.radius.reshape(source.shape)
        )


@cache
def _antiderivative(degree: int) -> Array:
    """Return the matrix from a polynomial's coefficients to those of its integral from -1."""
    matrix = np.zeros((degree + 1, degree + 2))
    matrix[0, :2] = 1
    if degree:
        matrix[1, [0, 2]] = -0.25, 0.25
    for k in range(2, degree + 1):
        matrix[k, [0, k - 1, k + 1]] = (-1) ** k / (1 - k * k), -0.5 / (k - 1), 0.5 / (k + 1)
    return matrix


def partial_integrals(rate: Model, cells: Cells, backward: bool = False) -> Model:
    """Enclose the integral from the start of each cell, or up to its end if `backward`."""
    partial = rate.transformed(_antiderivative(rate.degree))
    own = _mean_twice(rate) - partial if backward else partial
    return own.widened(2 * rate.radius) * _by_cell(cells.lengths / 2, rate)


def _mean_twice(rate: Model) -> Model:
    """Enclose the integral of the polynomial alone over [-1, 1]."""
    areas = [[0 if k % 2 else 2 / (1 - k * k)] for k in range(rate.degree + 1)]
    return rate.transformed(np.array(areas))


def whole_integrals(rate: Model, cells: Cells) -> Model:
    """Enclose the integral over each cell."""
    return _mean_twice(rate).widened(2 * rate.radius) * _by_cell(cells.lengths / 2, rate)


def integral(start: Model, rate: Model, cells: Cells, backward: bool = False) -> Path:
    """Enclose `start` plus the integral of `rate` from time 0, or up to time 1 if `backward`."""
    order = np.s_[:: -1 if backward else 1]
    own, steps = partial_integrals(rate, cells, backward), whole_integrals(rate, cells)[order]
    sums = np.cumsum(np.concatenate([np.zeros_like(steps.mean[:1]), steps.mean[:-1]]), axis=0)
    errors = np.concatenate([np.zeros_like(steps.radius[:1]), steps.radius[:-1]])
    before = Model(sums[..., None], above(np.cumsum(errors + ROUNDOFF * np.abs(sums), axis=0)))
    return Path(cells.breaks, own + before[order] + start)


@dataclass(frozen=True, eq=False)
class Spline:
    """A piecewise polynomial that is continuous by its form, whatever the numbers.

    On a piece it is the line between two `ends`, plus a multiple of T_k - T_(k mod 2) for each
    k from 2 on. Those vanish at both ends.
    """

    breaks: Array
    ends: Array
    bubbles: Array

    def select(self, index: Any) -> Spline:
        return Spline(self.breaks, self.ends[:, index], self.bubbles[:, index])

    @cached_property
    def _terms(self) -> tuple[Model, Array]:
        """The spline as weights of a basis, and the Chebyshev coefficients of that basis."""
        # The one rounding of the rise is allowed for by `transformed`, whose matrix is exact here.
        line = np.stack([self.ends[:-1], np.diff(self.ends, axis=0)], axis=-1)
        weights = Model.exact(np.concatenate([line, self.bubbles], axis=-1))
        basis = np.eye(weights.degree + 1)
        basis[1, :2] = 0.5
        basis[2::2, 0] = basis[3::2, 1] = -1
        return weights, basis

    @cached_property
    def values(self) -> Path:
        weights, basis = self._terms
        return Path(self.breaks, weights.transformed(basis))

    @cached_property
    def rates(self) -> Path:
        weights, basis = self._terms
        slopes = weights.transformed(np.round(2 * chebder(basis, axis=1)))
        lengths = Cells.between(self.breaks).lengths
        return Path(self.breaks, slopes * _by_cell(Interval.of(1.0) / lengths, slopes))
