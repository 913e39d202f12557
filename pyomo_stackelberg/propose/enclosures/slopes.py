"""Fits linear functions to a nonlinear one over a box, in floating point."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ...certify.arithmetic import Model, Value
from ...certify.cells.remainders import Rows
from ...certify.game import ExactGame
from ...problem import Array
from ...problem.batch import Batch

_SHARES = np.array([0.7, 0.25, -0.7, -0.25])
"""Slopes at these shares of a width have about the mean that fits a cubic best."""
_TIMES, _PULL_TIMES = 5, 8
"""The slopes, and their product with the transition matrix, take this many times in a step."""
_SWEEPS = 10
"""Picard iteration finds the transition matrix in this many sweeps, since the steps are short."""
_LEAST_AREA = 1e-200
"""This is added to each product of two widths, since those are divided by."""
_POINTS = chebyshev.chebpts1(_PULL_TIMES)
_TO_END = -chebyshev.chebvander(_POINTS, _PULL_TIMES) @ chebyshev.chebint(
    np.linalg.inv(chebyshev.chebvander(_POINTS, _PULL_TIMES - 1)), lbnd=1, scl=0.5
)
"""This maps values at the points to the integral from each to the end of a step of length 1."""


def numbers(centre: list[Value], spans: int, times: int) -> Array:
    """Return the values of all variables as floats, by span and time."""
    values = np.empty((spans, times, len(centre)))
    for k, each in enumerate(centre):
        values[:, :, k] = Model.of(each).at_nodes(times)
    return values


class Fitter:
    """Evaluates and linearises the rows of one column of expressions."""

    def __init__(self, game: ExactGame, rows: Rows) -> None:
        self._states, self._size = list(rows.states), rows.expansion.expressions.numel()
        slopes = game.numbers.restored(rows.expansion.slopes[:, : len(rows.states)])
        self._slopes = Batch([game.variables], [slopes.T])
        self._curved = bool(rows.terms)
        self.value = Batch([game.variables], [game.numbers.restored(rows.expansion.expressions)])
        self._symbolic = game.variables, slopes, game.symbols(rows.states)

    @cached_property
    def _hessian(self) -> Batch:
        variables, slopes, states = self._symbolic
        return Batch([variables], [ca.jacobian(slopes, states)])

    def at(self, points: Array) -> Array:
        """Return the rows' slopes in the states at these points, with zero where not finite."""
        (flat,) = self._slopes(points.reshape(-1, points.shape[-1]))
        flat = np.nan_to_num(flat, posinf=0, neginf=0)
        return flat.reshape(*points.shape[:-1], self._size, len(self._states))

    def fit(self, centre: Array, widths: Array) -> tuple[Array, Array]:
        """Return the slopes by span, time, row and state, and the remainder due to each width."""
        turns = np.arange(len(_SHARES) if self._curved else 1)[:, None] + np.arange(widths.shape[1])
        points = np.repeat(centre[None], len(turns), axis=0)
        points[..., self._states] += _SHARES[turns % len(_SHARES)][:, None, None] * widths[:, None]
        slopes = self.at(points)
        mean = slopes.mean(0)
        return mean, np.abs(slopes - mean).mean((0, 2)) * widths[:, None]

    def concave_part(self, centre: Array, widths: Array) -> Array:
        """Return the negative semidefinite part of a single row's Hessian."""
        size = widths.shape[1]
        if not self._curved:
            return np.zeros((len(centre), size, size))
        square = widths[:, :, None] * widths[:, None, :] + _LEAST_AREA
        hessian = self._hessian(centre)[0].reshape(-1, size, size)
        bends, axes = np.linalg.eigh(np.nan_to_num(hessian * square, posinf=0, neginf=0))
        return np.asarray((axes * np.minimum(bends, 0)[:, None]) @ axes.swapaxes(1, 2) / square)


def dynamics(fitter: Fitter, centre: list[Value], widths: Array) -> tuple[Model, Array]:
    """Return the fitted slopes of the dynamics as polynomials in time, and the remainders."""
    slopes, losses = fitter.fit(numbers(centre, len(widths), _TIMES), widths)
    return Model.through(np.moveaxis(slopes, 1, -1)), losses


def pull(A: Model, lengths: Array) -> Model:
    """Return P A, where P is the transition matrix from each time to the end of its step."""
    slopes, n = np.moveaxis(A.at_nodes(_PULL_TIMES), -1, 1), A.shape[2]
    product, weights = slopes, lengths[:, None, None] * _TO_END
    for _ in range(_SWEEPS):
        ahead = (weights @ product.reshape(len(slopes), _PULL_TIMES, -1)).reshape(slopes.shape)
        product = slopes + ahead @ slopes[:, :, :n]
    return Model.through(np.moveaxis(product, 1, -1))
