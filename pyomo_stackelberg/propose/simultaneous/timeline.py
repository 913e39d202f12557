"""The map from the model's time points to the game's times and elements."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...problem import Array, Piecewise

_INSIDE = 1e-9
"""A signal may jump at a mesh point, so its piece is chosen this far inside the element."""


@dataclass(frozen=True)
class Point:
    """Where one of the model's time points lies in the game's scaled time."""

    element: int
    time: float
    middle: float
    """The middle of its element."""
    stretch: float
    """The game's time for each unit of the model's time."""


class Timeline:
    """Locates the model's time points, or labels. `labels` are those of the points of `mesh`.

    A mesh point belongs to the element that it ends, or with `ahead` to the one that it begins,
    as FORWARD differences need.
    """

    def __init__(self, mesh: Array, labels: Array, ahead: bool) -> None:
        self.mesh, self.labels, self._ahead = mesh, labels, ahead
        self.locate, self.sample = cache(self._locate), cache(self._sample)

    def _locate(self, label: float) -> Point:
        labels, mesh = self.labels, self.mesh
        e = int(np.searchsorted(labels[1:-1], label, side="right" if self._ahead else "left"))
        stretch = (mesh[e + 1] - mesh[e]) / (labels[e + 1] - labels[e])
        time = mesh[e] + (label - labels[e]) * stretch
        return Point(e, float(time), float(mesh[e] + mesh[e + 1]) / 2, float(stretch))

    def _sample(self, signal: Piecewise, label: float) -> Array:
        """Return the signal at a time point, as the limit from inside that point's element."""
        point = self.locate(label)
        inwards = _INSIDE if point.time < point.middle else -_INSIDE
        return signal(point.time, point.time + inwards)
