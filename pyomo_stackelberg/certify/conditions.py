"""Proving a condition at all times: cells are halved until one of some bounds decides each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..deadline import Deadline
from ..problem import Array, Condition
from .allowances import Allowance
from .arithmetic import Cells
from .ceilings import Bound

Bounder = Callable[[Cells], Bound]

_DEPTH = 45
_MOST_CELLS = 20_000


@dataclass(frozen=True, eq=False)
class Outcome:
    """What is proved of one condition, in the user's units."""

    condition: Condition
    worst: float
    """It is at most this, at all times."""
    allowance: float
    """Where it is worst."""
    times: Array
    """Where it is not shown to be within its allowance. It is met if there are none."""
    values: Array

    @property
    def met(self) -> bool:
        return not len(self.times)


def cells_of(condition: Condition, breaks: Array) -> Cells:
    """They cover all times at which it applies."""
    if condition.when != "path":
        return Cells.at(float(condition.when == "end"))
    lows, highs = [np.zeros(0)], [np.zeros(0)]
    for begin, end in ((0.0, 1.0),) if condition.windows is None else condition.windows:
        edges = np.array([begin, *breaks[(begin < breaks) & (breaks < end)], end])
        lows.append(edges[:-1])
        highs.append(edges[1:])
    return Cells(np.concatenate(lows), np.concatenate(highs))


def _least(
    bounders: Sequence[Bounder],
    hopeful: Array,
    cells: Cells,
    allowance: Allowance,
    deadline: Deadline,
) -> tuple[Array, Array, Array]:
    """The least bound, its allowance, and which bounders may yet decide a part of each cell."""
    top, dips = np.full(len(cells), np.inf), np.full(hopeful.shape, np.inf)
    allowed = np.zeros(len(cells))
    for k, bounder in enumerate(bounders):
        (own,) = np.nonzero(hopeful[k] & ~(top <= allowed))
        if len(own):
            deadline.check()
            bound = bounder(cells[own])
            top[own], dips[k, own] = np.minimum(top[own], bound.top), bound.dip
            if len(fresh := np.flatnonzero(hopeful[:k, own].sum(0) == 0)):
                allowed[own[fresh]] = allowance(cells[own[fresh]], bound.radius[fresh])
    return top, allowed, hopeful & (dips <= top)


def prove(
    condition: Condition,
    breaks: Array,
    bounders: Sequence[Bounder],
    allowance: Allowance,
    deadline: Deadline,
) -> Outcome:
    cells = cells_of(condition, breaks)
    hopeful = np.ones((len(bounders), len(cells)), bool)
    tops, allowances = [np.array([-np.inf])], [np.zeros(1)]
    times = values = np.zeros(0)

    def failures(shares: Array) -> tuple[Array, Array]:
        """Instants at which no bound will do. They only ever refuse."""
        instants = Cells.at(np.concatenate([cells.inside(share) for share in shares]))
        top, allowed, _ = _least(
            bounders, np.tile(hopeful, len(shares)), instants, allowance, deadline
        )
        return instants.low[~(top <= allowed)], top[~(top <= allowed)]

    for depth in range(_DEPTH if len(cells) else 0):
        top, allowed, hopeful = _least(bounders, hopeful, cells, allowance, deadline)
        undecided = ~(top <= allowed)
        cells, hopeful = cells[undecided], hopeful[:, undecided]
        if len(cells) and depth % 2 and len(failures(np.array([0.5]))[0]):
            times, values = failures(np.linspace(0.1, 0.9, 5))
        last = depth == _DEPTH - 1 or len(cells) > _MOST_CELLS or (cells.low == cells.high).all()
        if last and not len(times):
            times, values = cells.inside(0.5), top[undecided]
        kept = ~undecided | bool(len(times))
        tops.append(top[kept])
        allowances.append(allowed[kept])
        if len(times) or not len(cells):
            break
        cells, hopeful = cells.halves(), np.tile(hopeful, 2)
    top, allowed = np.concatenate(tops), np.concatenate(allowances)
    return Outcome(condition, float(top.max()), float(allowed[top.argmax()]), times, values)
