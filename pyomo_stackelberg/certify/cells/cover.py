"""Joins the bounds of cells into bounds for all legal replies, if the cells leave none out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...problem import Array, Condition
from ..arithmetic import Cells, Interval
from ..game import Known, Unproved, ranges
from .cell import Cell
from .steps import Steps, Target


def _check_cover(cells: Sequence[Cell], depth: int = 0) -> None:
    """Raise unless the cells are the leaves of one tree that has both sides of each split."""
    if any(len(cell.path) == depth for cell in cells):
        return
    if len({cell.path[depth][0] for cell in cells}) != 1:
        raise Unproved("the cells do not cover the follower's replies")
    for side in (False, True):
        _check_cover([cell for cell in cells if cell.path[depth][1] == side], depth + 1)


@dataclass(frozen=True, eq=False)
class _Partition:
    cells: Sequence[Cell]

    def __post_init__(self) -> None:
        _check_cover(self.cells)
        if any(cell.steps is not self.steps for cell in self.cells):
            raise Unproved("the cells are on different meshes")

    @property
    def steps(self) -> Steps:
        return self.cells[0].steps

    @property
    def known(self) -> Known:
        return self.steps.known

    @property
    def breaks(self) -> Array:
        return self.steps.breaks


class Cover(_Partition):
    """Boxes that together hold every legal trajectory."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(cell.target or not cell.boxes for cell in self.cells):
            raise Unproved("a cell has no boxes that hold all of its replies")

    def box(self, times: Cells) -> list[Interval]:
        """Return the box of every variable, by cell and then by span of time."""
        game, box = self.known.game, ranges(self.known.on(times))
        own = [cell.boxes.on(times) for cell in self.cells if cell.boxes]
        low, high = np.array([each.low for each in own]), np.array([each.high for each in own])
        for k, state in enumerate(game.moved):
            box[state] = Interval(low[..., k], high[..., k])
        for position in game.w:
            box[position] = Interval(np.array(-1.0), np.array(1.0))
        return box

    def hull(self, times: Cells) -> list[Interval]:
        """Return the box of every variable over all cells, by span of time."""
        box = self.box(times)
        for state in self.known.game.moved:
            box[state] = Interval(box[state].low.min(0), box[state].high.max(0))
        return box

    def top(self, condition: Condition, times: Cells, kept: Interval | None) -> Array:
        """Bound a condition on the boxes, cut to the bounds `kept` of all legal trajectories."""
        game, box = self.known.game, self.box(times)
        for state in game.x if kept else ():
            assert kept is not None
            box[state] = box[state].clip(kept.low[state], kept.high[state])
        tops = game.value(condition).range(box, (len(self.cells), len(times))).high[..., 0, 0]
        return np.asarray(tops.max(0))


class Summit(_Partition):
    """A bound on one target over all legal replies."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(cell.target is not self.target for cell in self.cells):
            raise Unproved("the cells bound different things")

    @property
    def target(self) -> Target:
        assert self.cells[0].target is not None
        return self.cells[0].target

    @property
    def tops(self) -> Array:
        """The bound on each span of the target."""
        return np.asarray(np.max([cell.tops for cell in self.cells], axis=0))

    def top(self, condition: Condition, times: Cells, kept: Interval | None) -> Array:
        """Return the bound on these spans of time.

        It is infinite for any other condition or time.
        """
        target, tops = self.target, self.tops
        if target.condition is not condition:
            return np.full(len(times), np.inf)
        if target.node is not None:
            time = self.breaks[target.node]
            return np.where((times.low == time) & (times.high == time), tops[0], np.inf)
        steps = np.searchsorted(self.breaks[1:-1], times.low, side="right")
        return np.where(times.high <= self.breaks[steps + 1], tops[steps], np.inf)
