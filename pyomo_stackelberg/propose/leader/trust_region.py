"""The trust region of the leader's step: a box around the present scaled strategy."""

from __future__ import annotations

import numpy as np

from ...problem import Array

_FIRST = 4.0
"""The first radius is this much above the largest scaled input, so that it seldom binds."""
_POOR, _GOOD = 0.25, 0.7
"""The region shrinks or grows if a step gains less or more than these shares of the prediction."""
_AFTER_POOR, _AFTER_FAILED = 2, 3
"""The radius becomes the step's length over these, after a poor gain and after none."""
_GROWTH = 2
"""After a good step, the radius is at least this multiple of the step's length."""
_LONGEST = 1e3
"""A poor step counts as at most this long, so that one runaway step needs few to undo it."""
_SMALLEST = 1e-4
"""A region smaller than this leaves too little to gain."""


class TrustRegion:
    def __init__(self, centre: Array, exact: bool) -> None:
        """`exact` says that the model of the back-offs has no error, so any step is trusted."""
        self.radius = np.inf if exact else _FIRST + np.abs(centre).max()

    def update(self, length: float, gain: float, predicted: float) -> None:
        """Resize the region after a step of this length, by how its gain met the prediction."""
        if gain < _POOR * predicted:
            divisor = _AFTER_POOR if gain > 0 else _AFTER_FAILED
            self.radius = min(self.radius, length, _LONGEST) / divisor
        elif gain > _GOOD * predicted:
            self.radius = max(self.radius, _GROWTH * length)

    @property
    def collapsed(self) -> bool:
        return bool(self.radius < _SMALLEST)
