"""One part of the follower's legal replies, with what is proved of it.

A cell can only come from the whole set by a split, or from another cell by a step that is proved.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from ...problem import Array
from ..arithmetic import Interval, Value
from ..game import Unproved
from .boxes import Boxes
from .majorants import Majorant, Weights, combined
from .relaxation import Relaxation, Slopes
from .remainders import Rows, repeated
from .steps import Steps, Target
from .support import PAD, Inequality, Recursion


class Split(NamedTuple):
    """A division of the replies into those below `value` and those above it."""

    kind: Literal["constant", "state", "time"]
    place: int
    """The place of the constant, or of the state among the moved ones."""
    node: int
    """The node at which the state is compared."""
    value: float
    """For a split in time, this is a place among the target's spans."""


class Guide(Protocol):
    """Guesses that make a bound tight. The bound holds whatever they are."""

    def dynamics(self, centre: list[Value], widths: Array) -> Slopes: ...

    def slopes(
        self, rows: Rows, centre: list[Value], widths: Array, nodes: Array, on: Recursion | None
    ) -> Array:
        """Return a majorant's slopes on spans that begin at `nodes`.

        For a target, `on` is the recursion on which it will be bounded.
        """

    def weights(
        self, recursion: Recursion, target: Majorant, span: int, end: int, rules: Sequence[Majorant]
    ) -> Sequence[Weights]:
        """Return multipliers.

        The first should bound the target at that end, and the rest are cuts.
        """


class Outgrown(Unproved):
    """Raised when the boxes of a relaxation leave its host. A larger host may yet hold them."""

    def __init__(self, boxes: Boxes, M: Array, time: float) -> None:
        super().__init__("the enclosure outgrows the host of its remainder", time)
        self.boxes, self.M = boxes, M


@dataclass(frozen=True, eq=False)
class Cell:
    """The legal replies on one side of each of some splits, with their boxes and bounds."""

    steps: Steps
    path: tuple[tuple[Split, bool], ...] = ()
    """The splits that lead to the cell, and whether it lies above each."""
    boxes: Boxes | None = None
    """They hold those of the cell's replies that exceed `level` on a watched span."""
    level: float = -math.inf
    """While this is -inf, the boxes hold all of its replies."""
    target: Target | None = None
    tops: Array = field(default_factory=lambda: np.zeros(0))
    """Bounds on the target by span, over all the cell's replies, or -inf on another cell's span."""
    watched: Array = field(default_factory=lambda: np.zeros(0, bool))

    @property
    def bounds(self) -> dict[int, tuple[float, float]]:
        """The bounds of the follower's constants in this cell, by position."""
        bounds = dict.fromkeys(self.steps.system.game.v, (-1.0, 1.0))
        for split, upper in self.path:
            if split.kind == "constant":
                position = self.steps.system.game.v[split.place]
                low, high = bounds[position]
                value = min(max(split.value, low), high)
                bounds[position] = (value, high) if upper else (low, value)
        return bounds

    def split(self, split: Split) -> list[Cell]:
        if not math.isfinite(split.value):
            raise Unproved("a cell is split at no number")
        return [self._half(split, upper) for upper in (False, True)]

    def _half(self, split: Split, upper: bool) -> Cell:
        half, boxes = replace(self, path=(*self.path, (split, upper))), self.boxes
        if split.kind == "time":
            if self.target is None:
                raise Unproved("only a target can be split in time")
            own = (np.arange(len(self.tops)) >= split.value) == upper
            return replace(half, tops=np.where(own, self.tops, -np.inf), watched=self.watched & own)
        if split.kind == "state" and boxes:
            ends = np.full(boxes.low.shape, -np.inf), np.full(boxes.low.shape, np.inf)
            ends[not upper][split.node, split.place] = split.value
            return replace(half, boxes=boxes.within(Interval(*ends)))
        return half

    def aimed(self, target: Target, watched: Array) -> Cell:
        """Return the cell with a target, which is to be bounded on the `watched` spans."""
        if self.target is not None:
            raise ValueError("The boxes of this cell hold only what matters to another target.")
        return replace(self, target=target, tops=np.full(len(watched), np.inf), watched=watched)

    def _relaxation(self, host: Boxes, guide: Guide) -> Relaxation:
        slopes = guide.dynamics(self.steps.on_steps(host), host.on_steps)
        return Relaxation(self.steps, host, self.bounds, slopes)

    def enclosed(self, host: Boxes, guide: Guide) -> Cell:
        """Return the cell with boxes that hold all of its replies, or raise `Unproved`.

        No trajectory can be the first to leave a host that strictly holds the boxes of its own
        relaxation, or the bounds that are kept anyway. `Outgrown` says that only the host is too
        small.
        """
        if not np.array_equal(host.breaks, self.steps.breaks):
            raise ValueError("The host is on another mesh.")
        relaxation, centre = self._relaxation(host, guide), host.centre
        boxes = _boxes(relaxation, [], ())
        ends, bulge = Interval(boxes.low, boxes.high) - centre.ends, boxes.bulge_around(centre)
        kept = self.steps.kept - centre.values.model.range
        inside = np.ones(bulge.shape, bool)
        for own, bound in ((ends.high, kept.high), (-ends.low, -kept.low)):
            reach = (Interval.of(np.maximum(own[:-1], own[1:])) + bulge).high
            inside = inside & ((reach < host.on_steps) | (bound < host.on_steps))
        boxes = boxes.within(self.steps.kept)
        if not inside.all():
            time = float(host.breaks[inside.all(1).argmin()])
            raise Outgrown(boxes, relaxation.recursion.M, time)
        return replace(self, boxes=boxes)

    def _rules(self, host: Boxes, guide: Guide) -> list[Majorant]:
        """Return a majorant of the negative of each rule on states, at the nodes where it holds."""
        steps, majorants = self.steps, []
        for rule in steps.system.state_rules:
            if len(nodes := steps.nodes_of(rule)):
                rows, widths = steps.system.rows(rule, -1), host.at_nodes[nodes]
                centre = repeated(steps.at_nodes(host), nodes)
                slopes = guide.slopes(rows, centre, widths, nodes, None)
                ends = np.column_stack([nodes, nodes])
                majorants.append(Majorant.of(rows, centre, widths, slopes, ends))
        return majorants

    def _majorant(self, relaxation: Relaxation, spans: Array, guide: Guide) -> Majorant:
        assert self.target is not None
        host, nodes = relaxation.host, self.target.nodes(self.steps)[spans]
        rows = self.steps.system.rows(self.target.condition, 1)
        centre, widths = self.target.host(self.steps, host, spans)
        bulge: Array | float = 0.0
        if self.target.node is None:
            fresh = replace(host, bubbles=relaxation.bubbles, bulge=relaxation.bulge)
            bulge = np.fmin(host.bulge, fresh.bulge_around(host.centre))[spans]
        slopes = guide.slopes(rows, centre, widths, nodes[:, 0], relaxation.recursion)
        return Majorant.of(rows, centre, widths, slopes, nodes, bulge)

    def _capped(self, tops: Array | float, level: float) -> Cell:
        """Return the cell with its watched tops lowered to max(tops, level).

        `tops` must hold on those spans for the replies that exceed `level` on one of them.
        """
        own = self.tops.copy()
        own[self.watched] = np.minimum(own[self.watched], np.maximum(tops, level))
        return replace(self, tops=own)

    def tightened(self, level: float, guide: Guide) -> Cell:
        """Return the cell with new tops, and boxes for only the replies above `level`.

        It raises `Unproved` if the dynamics cannot be relaxed on the present boxes.
        """
        assert self.boxes is not None and self.target is not None
        host, level = self.boxes, max(level, self.level)
        cell = replace(self, watched=self.watched & (self.tops > level))
        if host.empty or not cell.watched.any():
            return cell._capped(-math.inf, self.level)
        relaxation, rules = self._relaxation(host, guide), self._rules(host, guide)
        recursion, (spans,) = relaxation.recursion, np.nonzero(cell.watched)
        target = cell._majorant(relaxation, spans, guide)
        nodes, slopes = target.nodes.ravel(), np.repeat(target.slopes, 2, axis=0)

        def tops(less: Inequality | None = None, cuts: Sequence[Inequality] = ()) -> Array:
            return recursion.tops(nodes, slopes, cuts, less).reshape(-1, 2) + target.offsets

        ends = np.fmin(tops(), target.on_boxes(host))
        span, end = divmod(int(ends.argmax()), 2)
        weights = guide.weights(recursion, target, span, end, rules)
        legal, *cuts = (combined(each, rules, host) for each in weights)
        if legal.slopes.any():
            ends = np.fmin(ends, np.fmin(tops(legal), tops(None, [legal])))
        cell = cell._capped(ends.max(1), self.level)
        if not (exceeds := (ends > level).ravel()).any():
            return cell

        # If a reply exceeds the level at any of these ends, then the chosen end's function is at
        # least level - leads. That is the cut `near`.
        pivot = np.zeros_like(legal.slopes)
        pivot[target.nodes[span, end], : slopes.shape[1]] = target.slopes[span]
        leads = tops(Inequality(pivot, 0.0)).ravel()[exceeds].max()
        terms = np.array([legal.bound, leads, -level])
        near = Inequality(legal.slopes - pivot, float(terms.sum() + PAD * np.abs(terms).sum()))
        boxes = _boxes(relaxation, [*cuts, near], self.steps.system.curved(self.target.condition))
        for known in (Interval(host.low, host.high), *(rule.confine(host) for rule in rules)):
            boxes = boxes.within(known)
        cell = replace(cell, boxes=boxes, level=level, watched=cell.watched & (cell.tops > level))
        return cell._capped(-math.inf, level) if boxes.empty else cell


def _boxes(relaxation: Relaxation, cuts: Sequence[Inequality], cut_states: Sequence[int]) -> Boxes:
    """Return the relaxation's boxes. The cuts are costly, so they narrow only `cut_states`."""
    host, recursion = relaxation.host, relaxation.recursion
    count, n = host.low.shape
    tops = np.empty((count, n, 2))
    for states, own in ((cut_states, cuts), (sorted({*range(n)} - {*cut_states}), [])):
        slopes = np.stack([-np.eye(n)[list(states)], np.eye(n)[list(states)]], axis=1)
        nodes = np.repeat(np.arange(count), 2 * len(states))
        found = recursion.tops(nodes, np.tile(slopes.reshape(-1, n), (count, 1)), own)
        tops[:, list(states)] = found.reshape(count, len(states), 2)
    ends = Interval(-tops[..., 0], tops[..., 1]) + host.centre.ends
    return Boxes(host.breaks, ends.low, ends.high, relaxation.bubbles, relaxation.bulge)
