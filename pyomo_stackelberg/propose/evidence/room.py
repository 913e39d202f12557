"""How much slack one piece of a tube gets, for the errors that the checker will find in it.

An error e in the vector's rate costs the tube's level e**2 / slack. An error in the matrix's rate
must be dominated by the slack. So slack is set from both, relative to the sizes on that piece.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...problem import Array
from ...tubes.layout import unpack_numbers

NOISE = 5e-14
"""A relative error above that of the checker's arithmetic."""
_DOMINANCE = 4
_LEAST_SHARE, _MOST_SHARE = 1e-8, 1e-5
"""What one state may cost the level on one piece. A thinner state may cost more."""
THIN_HOST = 20
"""The level of a thin tube's host, over what its errors are expected to cost."""
_THIN_NOISE = 1e-6
"""The shape of a thin tube hardly matters."""
_FLOOR, _THIN_FLOOR = 1e-14, 1e-25
"""Sizes below this share of a state's unit are not resolved."""
_FADED = 1e-9
"""Nor are those below this share of their own earlier size."""
_COUPLING = 1e-7
"""The share by which the noise that a state has in common with a thinner one may widen it."""


@dataclass(frozen=True, eq=False)
class Room:
    length: float
    sizes: Array
    slack: Array
    scales: Array
    error: Array
    """What is expected in the vector's rate."""
    cost: Array
    """What that may cost the level, by state."""
    enough: Array
    """A residual at the nodes that needs no more iterations."""


@dataclass(eq=False)
class Budget:
    """The rules for one tube, whose y is a vector and then the triangle of a matrix."""

    units: Array
    level: float | None
    """About the tube's final level. None for a thin tube, whose level is only its errors' cost."""
    least_error: Array
    """By cell and state, as the checker measured in an earlier attempt."""
    least_slack: Array
    widths: Array | None = None
    """Those of the host by cell, if this is a backward tube."""
    remainder: Callable[[Array, Array, Array], Array] | None = None
    """Of a thin tube, from its vector, the signals and its widths."""
    spent: float = 0.0
    cell: int = 0
    """Where the integration is."""

    def __post_init__(self) -> None:
        self._n = n = len(self.units)
        self._rows, self._columns = np.triu_indices(n)
        self._diagonal = n + np.flatnonzero(self._rows == self._columns)
        self._square = unpack_numbers(np.arange(len(self._rows))).astype(int)
        floor = np.maximum((_THIN_FLOOR if self.level is None else _FLOOR) * self.units, 1e-45)
        self._floors = floor, floor * (NOISE if self.level is None else 1)

    def _outer(self, scales: Array) -> Array:
        return scales[self._rows] * scales[self._columns]

    def forcing(self, slack: Array) -> Array:
        rates = np.zeros(self._n + len(self._rows))
        rates[self._diagonal] = slack
        return rates

    def sizes(self, largest: Array) -> Array:
        """What each entry of y is measured against."""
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
        slack = np.maximum(slack, 1e-125)
        enough = np.concatenate([error, self._outer(scales) * (slack / scales**2).min() / (4 * n)])
        return Room(length, sizes, slack, scales, error, cost, np.maximum(enough, errors) / 20)

    def passes(self, room: Room, residuals: Array, least: Array) -> bool:
        """Whether the residuals at some times are well within the `least` slack on the piece."""
        worst = np.abs(residuals).max(0)
        errors = room.scales * (worst[self._n :][self._square] @ (1 / room.scales))
        costs = worst[: self._n] ** 2 * room.length / least
        return bool((errors < least / 5).all() and (costs <= room.cost / 4).all())

    def spend(self, room: Room) -> None:
        self.spent += room.cost.sum()
        now = room.sizes[: self._n], room.scales
        self._floors = tuple(
            np.maximum(a, _FADED * b) for a, b in zip(self._floors, now, strict=True)
        )

    @property
    def host_level(self) -> float:
        """Above what the errors can have cost by the end of the next piece."""
        return THIN_HOST * (self.spent + 2 * self._n)
