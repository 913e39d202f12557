"""A bundle of cuts, which shows the leader's step the kinks in the payoff's back-off.

The back-off is a maximum over the follower's replies, so it has a kink wherever the worst reply
changes. One linearisation would zigzag across it.
"""

from __future__ import annotations

from typing import NamedTuple

from ...problem import Array

MOST_CUTS = 6
"""A step uses at most this many cuts, since each is a dense row."""
_OVERSHOOT = 0.2
"""An old cut may pass above the back-off by this share of its turn: change in slope times distance.

A higher one shows concave curvature, and not a kink.
"""


class Cut(NamedTuple):
    """The value and the gradient of the payoff's back-off at one strategy."""

    value: float
    slope: Array


class Bundle:
    """The cuts from the strategies that one descent has tried."""

    def __init__(self) -> None:
        self._cuts: list[tuple[Array, Cut]] = []

    def add(self, point: Array, cut: Cut) -> None:
        self._cuts.append((point, cut))

    def cuts_at(self, centre: Array, own: Cut) -> list[Cut]:
        """Return `own`, and then the newest usable cuts, moved to `centre` and none above `own`."""
        cuts = [own]
        for point, (value, slope) in reversed(self._cuts):
            here = value + float(slope @ (centre - point))
            turn = float((slope - own.slope) @ (point - centre))
            if here - own.value < _OVERSHOOT * turn:
                cuts.append(Cut(min(here, own.value), slope))
        return cuts[:MOST_CUTS]
