"""Finds a first enclosure of all legal replies, and splits the constants' range as needed."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from ...certify import Unproved
from ...certify.arithmetic import Model
from ...certify.cells import Boxes, Cell, Cover, Outgrown, Split, Steps
from ...problem import Array, Piecewise
from ...problem.integration import Diverged
from .. import TINY
from . import costs
from .adviser import Adviser
from .branching import constant_shares, constant_split
from .plan import Hints
from .workbench import Workbench

_BUBBLES = 4
"""The first host's centre has this many coefficients on each step, beside its two ends."""
_TRIES = 14
"""A cell's host is grown at most this many times."""
_GROWTH = 0.08, 0.12
"""A host exceeds the last try by the former share, and by the latter more at the final time."""
_RUNAWAY = 3.0
"""Widths that grow by this factor in a try, and faster than in the one before, will not settle."""
_DEEPEST = 12
"""The cover is given up if a cell still fails after this many splits."""
_THINNEST = 1e-12
"""The first host's width is this share of each state."""
_FED = 0.2
"""A split helps only if the constants cause this share of the remainder."""
_NARROW = 1.1
"""A cell this near to the widths of its linearisation has little to gain from a split."""
_LEAST_WIDTH = 1e-60
"""This keeps a width off zero, since it is divided by."""


def _first_host(path: Piecewise, breaks: Array, floor: Array) -> Boxes:
    shares = (chebpts1(_BUBBLES + 2) + 1) / 2
    values = path(breaks[:-1, None] + np.diff(breaks)[:, None] * shares)
    bubbles, ends = Model.through(values.swapaxes(1, 2)).coefficients[..., 2:], path(breaks)
    return Boxes(breaks, ends - floor, ends + floor, bubbles, np.zeros_like(ends[1:]))


def _grown(boxes: Boxes, floor: Array) -> Boxes:
    growth = _GROWTH[0] + _GROWTH[1] * boxes.breaks[:, None]
    more = growth * boxes.at_nodes + floor
    return replace(
        boxes,
        low=boxes.low - more,
        high=boxes.high + more,
        bulge=boxes.bulge * (1 + 2 * growth[1:]),
    )


class _Trial(NamedTuple):
    enclosed: Cell | None
    split: Split | None
    """A split that may help."""
    excess: float = np.inf
    """The ratio of the host's widths to those of the linearisation."""


def _tried(bench: Workbench, cell: Cell) -> _Trial:
    """Grow a host from the trajectory of the cell's middle, until it holds its own enclosure."""
    game, bounds = cell.steps.system.game, cell.bounds
    try:
        path = bench.idle(np.array([sum(bounds[each]) / 2 for each in game.v]))
    except Diverged:  # that reply need not be legal
        return _Trial(None, None)
    floor = _THINNEST * np.abs(path(cell.steps.breaks)) + _LEAST_WIDTH
    host, split, last = _first_host(path, cell.steps.breaks, floor), None, np.inf
    linear = host
    for attempt in range(_TRIES):
        bench.spend(costs.of_pass(cell.steps))
        adviser = Adviser(bench, cell, None)
        try:
            enclosed = cell.enclosed(host, adviser)
        except Outgrown as error:
            wider = _grown(error.boxes, floor)
            if attempt == 0:
                linear, split = wider, _widest(adviser, error.M, wider) if game.v else None
            growth = _ratio(wider, host)
            if wider.empty or not growth < max(last, _RUNAWAY):
                break
            host, last = wider, growth
        except Unproved:
            break
        else:
            return _Trial(enclosed, split, _ratio(host, linear))
    return _Trial(None, split)


def _ratio(boxes: Boxes, others: Boxes) -> float:
    return float((boxes.at_nodes.sum(0) / others.at_nodes.sum(0)).max())


def _widest(adviser: Adviser, M: Array, boxes: Boxes) -> Split | None:
    """Return a split of the constant that feeds the remainder most, or None if all feed little."""
    steps, n = adviser.cell.steps, boxes.low.shape[1]
    adviser.dynamics(steps.on_steps(boxes), boxes.on_steps)
    feeds = np.diff(steps.breaks)[:, None, None] * adviser.remainders[:, :n]
    losses = np.nan_to_num(feeds / boxes.at_nodes.max(0)[:, None]).sum(1) + TINY
    scores = (losses[:, :, None] * constant_shares(adviser, M, boxes)[1:]).sum((0, 1))
    helps = scores.sum() > _FED * losses.sum()
    return constant_split(adviser.cell, int(scores.argmax())) if helps else None


def cover(bench: Workbench, steps: Steps, hints: Hints) -> Cover | None:
    """Return cells that hold every legal reply, or None if none are found.

    The splits in `hints` are made without first trying the whole cell.
    """
    pending, cells = [Cell(steps)], []
    while pending:
        cell = pending.pop()
        trial = _Trial(None, hint) if (hint := hints(cell)) else _tried(bench, cell)
        if trial.enclosed:
            cells.append(trial.enclosed)
        elif trial.split is None or len(cell.path) >= _DEEPEST or bench.exhausted:
            return None
        else:
            pending += cell.split(trial.split)
    return Cover(cells)


def narrowed(bench: Workbench, found: Cover) -> Cover:
    """Split the cover's cells further, until each is nearly as narrow as its linearisation."""
    pending, cells = deque(found.cells), []
    while pending and not bench.exhausted:
        cell = pending.popleft()
        trial = _tried(bench, cell)
        # A half whose own hosts fail keeps the boxes of the whole.
        cell = trial.enclosed or cell
        if trial.split and trial.excess > _NARROW:
            pending += cell.split(trial.split)
        else:
            cells.append(cell)
    return Cover([*cells, *pending])
