"""The leader's inputs as Pyomo expressions of the strategy's variables."""

from __future__ import annotations

from functools import cache
from typing import Any

from ..problem import Array
from .grid import Grid, StrategyBasis
from .rows import LeaderAt

_DECIMALS = 12
"""A knot's share is rounded to this many decimals, so that it is exactly 0 or 1 at a knot."""


def leader_inputs(basis: StrategyBasis, theta: Array, time: float, within: float) -> list[Any]:
    """Return the inputs at `time`, on the piece that holds `within`, as expressions of `theta`."""
    knot, exact_share = basis.blend(time, within)
    share = round(float(exact_share), _DECIMALS)
    if share in (0, 1):
        return list(theta[basis.index[knot + int(share)]])
    pairs = zip(theta[basis.index[knot]], theta[basis.index[knot + 1]], strict=True)
    return [left if left is right else (1 - share) * left + share * right for left, right in pairs]


def inputs_on(grid: Grid, basis: StrategyBasis, theta: Array) -> LeaderAt:
    """Return a function that gives those expressions by element and position within it."""
    middles = grid.middles

    @cache
    def leader(element: int, local: float) -> list[Any]:
        time = grid.mesh[element] + local * (grid.mesh[element + 1] - grid.mesh[element])
        return leader_inputs(basis, theta, time, middles[element])

    return leader
