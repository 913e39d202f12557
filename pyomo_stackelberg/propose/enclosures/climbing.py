"""Branch and bound on one function: it cuts the cell with the worst bound, or splits it."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from ...certify import Unproved
from ...certify.cells import Cell, Cover, Summit, Target
from ...problem import Array
from ..evidence.plays import Play
from . import costs
from .adviser import Adviser, Anchor
from .branching import Losses
from .goals import Goal
from .plan import NO_HINTS, Hints
from .workbench import Workbench

logger = logging.getLogger(__name__)

ONE_SPAN = np.ones(1, bool)
"""The mask of watched spans for a function that is bounded at a single node."""
_SHRINKING = 0.8
"""A cell is cut again while a cut leaves less than this share of its loss."""
_EXPLAINED = 0.3
"""A split cannot help where the loss is less than this share of what has to be gained."""
_FIRST_REVIEW, _STALLED = 2.0, 0.9
"""Progress is reviewed after the former effort, and again whenever the effort has doubled.

It has stalled if the latter share of the excess is left.
"""


@dataclass(eq=False)
class _Leaf:
    """A cell of the tree. It is stuck if neither a cut nor a split can lower its bound."""

    cell: Cell
    anchor: Anchor
    stuck: bool = False

    @property
    def top(self) -> float:
        return float(self.cell.tops[self.cell.watched].max(initial=-np.inf))


def _advance(bench: Workbench, leaf: _Leaf, goal: Goal, hints: Hints) -> list[_Leaf]:
    """Return the cell after one more cut, or its two halves if the cut gained too little."""
    bench.spend(costs.of_pass(leaf.cell.steps))
    adviser = Adviser(bench, leaf.cell, leaf.anchor)
    try:
        cell = leaf.cell.tightened(goal.level, adviser)
    except Unproved:
        return [replace(leaf, stuck=True)]
    new = _Leaf(cell, leaf.anchor)
    if new.top <= goal.level or adviser.found is None or cell.boxes is None:
        return [new]
    losses, excess = Losses(adviser), new.top - goal.level
    new.anchor = Anchor(leaf.anchor.states, adviser.reply.inputs(cell.steps.cells.inside(0.5)))
    loss, left = losses.by_state.sum(), losses.left_in(cell.boxes)
    logger.debug("A cell at depth %d is %.3g above its goal.", len(cell.path), excess)
    if left < _SHRINKING or leaf.anchor.inputs is None:
        return [new]
    if goal.offer(adviser, new.top - loss / 2) or goal.concede():
        return [new]
    split = hints(cell)
    if not split and cell.steps.system.path.inputs and losses.of_window(cell) > excess / 2:
        split = losses.time_split(cell)
    if not split and (loss > _EXPLAINED * excess or losses.breaks_rules):
        split = losses.split(cell)
    if not split:
        return [replace(new, stuck=True)]
    return [_Leaf(half, new.anchor) for half in cell.split(split)]


def climb(
    bench: Workbench,
    cover: Cover,
    target: Target,
    watched: Array,
    near: Play,
    goal: Goal,
    hints: Hints = NO_HINTS,
) -> Summit:
    """Bound `target` on the `watched` spans, until `goal` is met or the effort is spent.

    The worst replies are expected `near` the given play.
    """
    anchor = Anchor(bench.path(near)(cover.breaks))
    leaves = [_Leaf(cell.aimed(target, watched), anchor) for cell in cover.cells]
    began, review, earlier = bench.spent, _FIRST_REVIEW, math.inf
    while not bench.exhausted:
        floor = max([goal.level, *(leaf.top for leaf in leaves if leaf.stuck)])
        leaf = max(leaves, key=lambda each: (each.top, -len(each.cell.path)))
        if leaf.top <= floor:
            break
        if bench.spent - began > review:
            excess, name = leaf.top - goal.level, target.condition.name
            logger.info("In %d cells, %s is %.3g above its goal.", len(leaves), name, excess)
            if excess > _STALLED * earlier and goal.may_give_up:
                break
            review, earlier = 2 * review, excess
        leaves.remove(leaf)
        leaves += _advance(bench, leaf, goal, hints)
    return Summit([leaf.cell for leaf in leaves])
