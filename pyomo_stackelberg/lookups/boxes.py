"""Bounds on a function of the follower's constants, which tubes and cells do not hold."""

from __future__ import annotations

import numpy as np

from ..certify import Enclosure
from ..certify.arithmetic import Cells, Interval
from ..certify.game import ranges
from ..problem import Array, Condition


@np.errstate(all="ignore")
def top_on_box(enclosure: Enclosure, condition: Condition, cells: Cells) -> Array:
    """Bound `condition` from above on each cell, over boxes around the states and the replies."""
    game, tubes, cover = enclosure.checker.game, enclosure.tubes, enclosure.cover
    box = ranges(enclosure.known.on(cells))
    hull = cover.hull(cells) if cover else tubes[0].host(cells, game.moved).box()
    for state in game.moved:
        box[state] = hull[state]
    for position in game.w + game.v:
        box[position] = Interval(np.array(-1.0), np.array(1.0))
    return np.fmin(game.value(condition).range(box, (len(cells),)).high[:, 0, 0], np.inf)
