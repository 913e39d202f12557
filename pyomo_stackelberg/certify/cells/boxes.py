"""A box of states at each node of a mesh, and how far trajectories can bulge between the nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...problem import Array
from ..arithmetic import Cells, Interval, Model, Path, Spline
from ..arithmetic.models import above


@dataclass(frozen=True, eq=False)
class Boxes:
    """The boxes of a cell.

    On a step, a trajectory is within `bulge` of its chord plus `bubbles`.
    """

    breaks: Array
    low: Array
    high: Array
    bubbles: Array
    """The weights of polynomials that vanish at both ends of a step, as in `Spline`."""
    bulge: Array

    @cached_property
    def centre(self) -> Spline:
        return Spline(self.breaks, self.low / 2 + self.high / 2, self.bubbles)

    @cached_property
    def at_nodes(self) -> Array:
        """A bound on each state's distance from the centre, at each node."""
        return self._distance(self.centre.ends)

    @cached_property
    def on_steps(self) -> Array:
        """A bound on each state's distance from the centre, on each step."""
        return self.around(self.centre)

    @property
    def empty(self) -> bool:
        return bool((self.low > self.high).any())

    def _distance(self, points: Array) -> Array:
        return above(np.maximum(self.high - points, points - self.low))

    def bulge_around(self, centre: Spline) -> Array:
        """Return the bulge about another centre's bubbles. No bubble exceeds twice its weight."""
        return above(self.bulge + 2 * np.abs(self.bubbles - centre.bubbles).sum(-1))

    def around(self, centre: Spline) -> Array:
        """Bound the distance from another centre on the same mesh, on each step."""
        distance = self._distance(centre.ends)
        return above(np.maximum(distance[:-1], distance[1:]) + self.bulge_around(centre))

    def within(self, other: Interval) -> Boxes:
        return replace(self, low=np.fmax(self.low, other.low), high=np.fmin(self.high, other.high))

    def on(self, cells: Cells) -> Interval:
        """Enclose the states on cells of time that each lie within one step."""
        ends = self.at_nodes[:-1], self.at_nodes[1:]
        line = np.stack([above(ends[0] + ends[1]), ends[1] - ends[0]], axis=-1) / 2
        widths = Path(self.breaks, Model.exact(line))
        on_node = (cells.low == cells.high) & np.isin(cells.low, self.breaks)
        bulge = self.bulge[widths.pieces_of(cells)] * ~on_node[:, None]
        return self.centre.values.on(cells).widened(widths.on(cells).magnitude + bulge).range
