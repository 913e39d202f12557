"""Proves a condition at all times, by halving cells until some bound decides each of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..deadline import Deadline
from ..problem import Array, Condition
from .arithmetic import Cells
from .ceilings import Bound

Bounder = Callable[[Cells], Bound]
Allowed = Callable[[Cells, Array], Array]
"""A function from cells, and the radius of the arithmetic on each, to the allowance on each."""

_DEPTH = 45
_MOST_CELLS = 20_000
_REPORTED = np.linspace(0.1, 0.9, 5)
"""The shares of each undecided cell at which failures are sought, once one is known."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """What is proved of one condition, in the user's units."""

    condition: Condition
    met: bool
    worst: float
    """The condition's value is at most this, at all times at which it applies."""
    allowance: float
    """The allowance on the cell with the worst bound."""
    times: Array
    """Some times at which it is not shown to be within its allowance. `values` has the bounds."""
    values: Array


def cells_of(condition: Condition, breaks: Array) -> Cells:
    """Return cells that cover all times at which the condition applies."""
    if condition.when != "path":
        return Cells.at(float(condition.when == "end"))
    lows, highs = [np.zeros(0)], [np.zeros(0)]
    for begin, end in ((0.0, 1.0),) if condition.windows is None else condition.windows:
        edges = np.array([begin, *breaks[(begin < breaks) & (breaks < end)], end])
        lows.append(edges[:-1])
        highs.append(edges[1:])
    return Cells(np.concatenate(lows), np.concatenate(highs))


@dataclass(frozen=True, eq=False)
class _Trial:
    bounders: Sequence[Bounder]
    allowance: Allowed
    deadline: Deadline

    def on(self, cells: Cells, hopeful: Array) -> tuple[Array, Array, Array]:
        """Return each cell's least bound, its allowance, and the bounders worth trying on it again.

        `hopeful` says by bounder and cell which are tried now.
        """
        top, dips = np.full(len(cells), np.inf), np.full(hopeful.shape, np.inf)
        allowed = np.full(len(cells), np.nan)
        for k, bounder in enumerate(self.bounders):
            (own,) = np.nonzero(hopeful[k] & ~(top <= allowed))
            if len(own):
                self.deadline.check()
                bound, fresh = bounder(cells[own]), np.isnan(allowed[own])
                top[own], dips[k, own] = np.minimum(top[own], bound.top), bound.dip
                if fresh.any():
                    allowed[own[fresh]] = self.allowance(cells[own[fresh]], bound.radius[fresh])
        return top, allowed, hopeful & (dips <= top)

    def failures(self, times: Array, hopeful: Array) -> tuple[Array, Array]:
        """Return at which instants every bound fails, and the bounds. This never accepts a cell."""
        top, allowed, _ = self.on(Cells.at(times), hopeful)
        return ~(top <= allowed), top


def prove(
    condition: Condition,
    breaks: Array,
    bounders: Sequence[Bounder],
    allowance: Allowed,
    deadline: Deadline,
) -> Outcome:
    """Prove that on each cell some bounder is within the allowance, halving the other cells.

    The condition is met only if no cell is left undecided. NaN leaves a cell undecided.
    """
    trial, cells = _Trial(bounders, allowance, deadline), cells_of(condition, breaks)
    hopeful = np.ones((len(bounders), len(cells)), bool)
    decided = [np.array([[-np.inf], [0.0]])]
    for depth in range(_DEPTH):
        top, allowed, hopeful = trial.on(cells, hopeful)
        undecided = ~(top <= allowed)
        decided.append(np.array([top, allowed])[:, ~undecided])
        cells, hopeful, rest = (
            cells[undecided],
            hopeful[:, undecided],
            np.array([top, allowed])[:, undecided],
        )
        times, values = cells.inside(0.5), top[undecided]
        if len(cells) > _MOST_CELLS or (cells.low == cells.high).all() or depth == _DEPTH - 1:
            break
        if depth % 2:
            # A bound that was poor on a wide cell may yet be the one that holds.
            doubtful = trial.failures(times, hopeful)[0]
            hopeful[:, doubtful] = True
            if trial.failures(times[doubtful], hopeful[:, doubtful])[0].any():
                times = np.concatenate([cells.inside(share) for share in _REPORTED])
                failed, values = trial.failures(times, np.ones((len(bounders), len(times)), bool))
                times, values = times[failed], values[failed]
                break
        cells, hopeful = cells.halves(), np.tile(hopeful, 2)
    top, allowed = np.hstack([*decided, rest])
    return Outcome(
        condition, not len(cells), float(top.max()), float(allowed[top.argmax()]), times, values
    )
