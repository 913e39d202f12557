"""The instants at which a defined variable jumps, or has a value of its own.

They move no state, so only look-ups read them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from .piecewise import Array

SAME_TIME = 1e-14
"""A time that is a break only up to rounding still counts as that break."""


def places_of(times: Array, among: Array, within: float = SAME_TIME) -> Array:
    """Return each time's place in the ascending `among`, or -1 if none is `within` reach."""
    places = np.searchsorted((among[:-1] + among[1:]) / 2, times)
    return np.where(np.abs(np.append(among, np.inf)[places] - times) <= within, places, -1)


@dataclass(frozen=True, eq=False)
class Moments:
    times: Array = field(default_factory=lambda: np.zeros(0))
    """The instants in [0, 1], ascending."""
    symbols: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    """The symbols of the instants' own data, each taken from the side that its row follows."""
    data: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """The values of those symbols, by time and symbol."""
    outputs: tuple[Mapping[str, ca.SX], ...] = ()
    """The variables concerned, from (x, u, w, v, d) and `symbols`. NaN is an unknown value."""
    kinds: Array = field(default_factory=lambda: np.zeros(0, int))
    """For each time its place in `outputs`, which many times may share."""

    def times_of(self, name: str) -> Array:
        return self.times[np.array([name in each for each in self.outputs], bool)[self.kinds]]

    def output(self, name: str, time: float) -> ca.SX | None:
        """Return a variable's expression at an instant, or None if it is as usual there."""
        place = int(places_of(np.array(time), self.times))
        if place < 0 or name not in (own := self.outputs[self.kinds[place]]):
            return None
        return ca.substitute(own[name], self.symbols, ca.SX(self.data[place]))

    def changed(self, change: Callable[[ca.SX], ca.SX]) -> Moments:
        return replace(self, outputs=tuple(changed_outputs(each, change) for each in self.outputs))


def changed_outputs(
    outputs: Mapping[str, ca.SX], change: Callable[[ca.SX], ca.SX]
) -> dict[str, ca.SX]:
    """Return the outputs after an elementwise change, which is applied to all at once."""
    column = ca.densify(change(ca.vertcat(ca.SX(0, 1), *outputs.values())))
    return dict(zip(outputs, column.elements(), strict=True))
