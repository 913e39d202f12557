"""Sets the slack of one piece of a tube, for the errors that the checker will find in it.

An error e in the vector's rate costs the tube's level e**2 / slack. An error in the matrix's rate
must be dominated by the slack. So slack is set from both, relative to the sizes on that piece.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....problem import Array
from ....tubes.layout import unpack_numbers

NOISE = 5e-14
"""This relative error is assumed in every number. It exceeds that of the checker's arithmetic."""
_DOMINANCE = 4
"""The slack is this many times the errors that it must dominate."""
_LEAST_SHARE, _MOST_SHARE = 1e-8, 1e-5
"""One state may cost between these shares of the level on one piece, more if it is thinner."""
THIN_HOST = 20
"""The level of a thin tube's host is this many times what its errors are expected to cost."""
_THIN_NOISE = 1e-6
"""The matrix of a thin tube may have this relative error, since its shape hardly matters."""
_FLOOR, _THIN_FLOOR = 1e-14, 1e-25
"""Sizes below this share of a state's unit are not resolved."""
_FADED = 1e-9
"""Sizes below this share of their own earlier size are not resolved either."""
_COUPLING = 1e-7
"""The noise that a state has in common with a thinner one may widen it by this share."""
_LEAST_SIZE, _LEAST_SLACK = 1e-45, 1e-125
"""These keep sizes and slacks, which are divided by, clear of underflow."""
_RESIDUAL_MARGIN, _COST_MARGIN, _ITERATION_MARGIN = 5, 4, 20
"""Residuals stay below the slack, the cost and the expected error by these factors.

The integrator sees a residual only at some times, and the checker bounds it at all times.
"""


@dataclass(frozen=True, eq=False)
class Room:
    """The slack that one piece sets aside for its errors, and the sizes that it was set from."""

    length: float
    sizes: Array
    slack: Array
    scales: Array
    cost: Array
    """What the expected error in the vector's rate may add to the tube's level, by state."""
    enough: Array
    """A residual at the nodes that is this small needs no more iterations."""


@dataclass(eq=False)
class ErrorControl:
    """Sets the room of each piece of one tube, whose y is a vector and a matrix's triangle."""

    units: Array
    level: float | None
    """An estimate of the final level, or None for a thin tube, whose level is its errors' cost."""
    least_error: Array
    """The errors that the checker found in an earlier attempt, by cell and state."""
    least_slack: Array
    widths: Array | None = None
    """The host's widths by cell, if this is a backward tube."""
    remainder: Callable[[Array, Array, Array], Array] | None = None
    """Estimates a thin tube's remainder from its vector, the signals and its widths."""
    spent: float = 0.0
    cell: int = 0
    """The cell that is being integrated."""

    def __post_init__(self) -> None:
        self._n = n = len(self.units)
        self._rows, self._columns = np.triu_indices(n)
        self._diagonal = n + np.flatnonzero(self._rows == self._columns)
        self._square = unpack_numbers(np.arange(len(self._rows))).astype(int)
        floor = np.maximum(
            (_THIN_FLOOR if self.level is None else _FLOOR) * self.units, _LEAST_SIZE
        )
        self._floors = floor, floor * (NOISE if self.level is None else 1)

    def _outer(self, scales: Array) -> Array:
        return scales[self._rows] * scales[self._columns]

    def forcing(self, slack: Array) -> Array:
        """Return the rate of y that adds `slack` to the matrix's diagonal."""
        rates = np.zeros(self._n + len(self._rows))
        rates[self._diagonal] = slack
        return rates

    def sizes(self, largest: Array) -> Array:
        """Return the size against which the error in each entry of y is measured."""
        vector, matrix = largest[: self._n], largest[self._n :]
        if self.widths is None:
            scales = np.maximum(np.sqrt(largest[self._diagonal]), self._floors[1])
            return np.concatenate([np.maximum(vector, self._floors[0]), self._outer(scales)])
        widths = self.widths[self.cell]
        least = (self.level or 1) * _FADED
        outer = self._outer(widths)
        return np.concatenate(
            [
                max((vector * widths).max(), least) / widths,
                max((matrix * outer).max(), least) / outer,
            ]
        )

    def room(self, sizes: Array, noise: Array, y: Array, signals: Array, length: float) -> Room:
        """Return the room for a piece of this `length`, whose rates have this `noise`."""
        n, scales = self._n, np.sqrt(sizes[self._diagonal])
        # A squared error that stays at zero has no width, and its noise would swell the others.
        wider = scales / self.units > (scales / self.units)[:, None]
        coupled = noise[n:][self._square] * length / (_COUPLING * scales)
        scales = np.fmax(scales, np.where(wider, coupled, 0).max(1))
        errors = noise + NOISE * sizes / length
        error = np.maximum(errors[:n], self.least_error[self.cell])
        if self.level is None:
            errors[n:] += _THIN_NOISE * sizes[n:] / length
            if self.remainder:
                error = error + self.remainder(y[:, :n], signals, scales * np.sqrt(self.host_level))
            cost = np.ones(n)
        else:
            share = error * length / (scales * np.sqrt(self.level))
            cost = self.level * share.clip(_LEAST_SHARE, _MOST_SHARE)
        slack = _DOMINANCE * scales * (errors[n:][self._square] @ (1 / scales))
        slack = np.maximum(np.maximum(slack, error**2 * length / cost), self.least_slack[self.cell])
        slack = np.maximum(slack, _LEAST_SLACK)
        enough = np.concatenate([error, self._outer(scales) * (slack / scales**2).min() / (4 * n)])
        enough = np.maximum(enough, errors) / _ITERATION_MARGIN
        return Room(length, sizes, slack, scales, cost, enough)

    def passes(self, room: Room, residuals: Array, least: Array) -> bool:
        """Return whether the sampled residuals are well within the `least` slack on the piece."""
        worst = np.abs(residuals).max(0)
        errors = room.scales * (worst[self._n :][self._square] @ (1 / room.scales))
        costs = worst[: self._n] ** 2 * room.length / least
        return bool(
            (errors < least / _RESIDUAL_MARGIN).all() and (costs <= room.cost / _COST_MARGIN).all()
        )

    def spend(self, room: Room) -> None:
        """Record the cost and the sizes of a piece that has passed."""
        self.spent += room.cost.sum()
        now = room.sizes[: self._n], room.scales
        self._floors = tuple(
            np.maximum(a, _FADED * b) for a, b in zip(self._floors, now, strict=True)
        )

    @property
    def host_level(self) -> float:
        """A level above what the errors can have cost by the end of the next piece."""
        return THIN_HOST * (self.spent + 2 * self._n)
