"""Linear functions of the nodes that lie above a function of the game, and cuts made of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...problem import Array
from ..arithmetic import Interval, Model, Value
from ..arithmetic.models import above
from .boxes import Boxes
from .remainders import Rows
from .support import PAD, Inequality


@dataclass(frozen=True, eq=False)
class Majorant:
    """On each span, a function is at most slopes'z + offset at one of the two end nodes.

    Here z is the distance from the centre. The offsets leave room to round sums of these terms.
    """

    nodes: Array
    slopes: Array
    offsets: Array

    @classmethod
    def of(
        cls,
        rows: Rows,
        centre: list[Value],
        widths: Array,
        slopes: Array,
        nodes: Array,
        bulge: Array | float = 0.0,
    ) -> Majorant:
        relaxed = rows.relaxed(centre, widths, Model.of(slopes[:, None]), {})
        line = relaxed.base[:, 0].cut_off(1).widened(above((np.abs(slopes) * bulge).sum(1)))
        for hull in relaxed.hulls:
            line += hull.range.high.max((1, 2))
        offsets = np.column_stack([line.at_end(side).range.high for side in (-1, 1)])
        room = PAD * (np.abs(offsets) + (np.abs(slopes) * widths).sum(1)[:, None])
        return cls(nodes, slopes, np.where(np.isnan(offsets + room), np.inf, offsets + room))

    def on_boxes(self, boxes: Boxes) -> Array:
        """Return the largest value on the boxes, at each end of each span."""
        return (np.abs(self.slopes)[:, None] * boxes.at_nodes[self.nodes]).sum(2) + self.offsets

    def confine(self, boxes: Boxes) -> Interval:
        """Return a box of the states for which this is not negative. Its spans must be nodes."""
        low, high = np.full(boxes.low.shape, -np.inf), np.full(boxes.low.shape, np.inf)
        nodes = self.nodes[:, 0]
        # One state falls short of its best end by no more than the whole has to spare.
        spare = Interval.of(self.on_boxes(boxes)[:, :1]) / np.abs(self.slopes)
        inwards = (spare - boxes.at_nodes[nodes]).high
        middle = Interval.of(boxes.centre.ends[nodes])
        low[nodes] = np.where(self.slopes > 0, (middle - inwards).low, -np.inf)
        high[nodes] = np.where(self.slopes < 0, (middle + inwards).high, np.inf)
        return Interval(low, high)


@dataclass(frozen=True, eq=False)
class Weights:
    """The multipliers of one cut. Any are valid, since one of the wrong sign counts as zero."""

    rules: Sequence[Array]
    """The weights of the rules on states, by span."""
    entries: Array
    """The weights at each node: of each state's box, and then of each rule that reads inputs."""


def combined(weights: Weights, rules: Sequence[Majorant], boxes: Boxes) -> Inequality:
    """Return a weighted inequality that legal trajectories in the boxes keep.

    `rules` lie above the negatives of the follower's rules.
    """
    n, slopes = boxes.low.shape[1], weights.entries.copy()
    slopes[:, n:] = slopes[:, n:].clip(0)
    terms = [(np.abs(slopes[:, :n]) * boxes.at_nodes).ravel()]
    for rule, weight in zip(rules, weights.rules, strict=False):
        used = weight > 0
        slopes[rule.nodes[used, 0], :n] -= weight[used, None] * rule.slopes[used]
        terms.append(weight[used] * rule.offsets[used, 0])
    every = np.concatenate(terms)
    return Inequality(slopes, float(every.sum() + PAD * np.abs(every).sum()))
