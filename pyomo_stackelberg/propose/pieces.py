"""Estimates where the leader would gain from shorter pieces, and splits the mesh there."""

from __future__ import annotations

import numpy as np

from ..problem import Array, Piecewise
from . import meshes
from .grid import StrategyBasis
from .rows import SLACK_PRICE

# Estimating the savings:
_LEAST_SWING = 0.05
"""A scaled input is taken to be able to move this far within a piece, even if it is constant."""
_INSIDE = 1e-5
"""A scaled input is off its bounds if it is this far from them. IPOPT never quite reaches one."""
_ROUNDING = 1e-13
"""A time this little after a break still belongs to the piece that the break ends."""

# What they are measured against:
_RANGE_DIVISOR = 10
"""The payoff's size counts as at least the follower's range over this, since it may be zero."""
_LEAST_REFERENCE = 1e-5
"""It also counts as at least this, so that no piece is split for solver noise."""

# When and how far to split:
_WORTHWHILE = 3e-3
"""Pieces are split if that promises this share of the payoff. Less is not worth another solve."""
_NOTABLE = 1e-2
"""The user is told if further pieces promise this share of the payoff."""
_EXCESS_DIVISOR = 5
"""Where limits fail, a split must promise the price of that over this, or it cannot mend them."""
PAYS = 0.3
"""A split has paid if it saves this share of the goal, since the estimates are only rough."""
_MOST_PARTS = 4
"""A piece is split into at most this many at once, since its estimate holds only locally."""


def splitting_savings(
    basis: StrategyBasis, strategy: Piecewise, times: Array, switching: Array, pressing: bool = True
) -> Array:
    """Return a rough estimate, for each piece, of what the leader would save if it were split.

    `switching` is the derivative of the Lagrangian by each input at each of `times`, so the
    switching function times its quadrature weight. At an optimum its sum over a piece is zero, or
    holds the input against a bound. Its tilt within the piece is what more pieces could use.
    With `pressing`, a sum that is left off the bounds is put down to a limit on the inputs.
    """
    breaks, inputs = basis.breaks, basis.index.shape[1]
    times, switching = times.ravel(), np.nan_to_num(switching).reshape(-1, inputs)
    piece = np.searchsorted(breaks[1:-1], times - _ROUNDING)
    local = 2 * (times - breaks[piece]) / np.diff(breaks)[piece] - 1
    level, tilt = np.zeros((2, len(breaks) - 1, inputs))
    np.add.at(level, piece, switching)
    np.add.at(tilt, piece, local[:, None] * switching)
    values = strategy((breaks[:-1] + breaks[1:]) / 2)
    steps = np.pad(np.diff(values, axis=0), [(1, 1), (0, 0)])
    swing = np.maximum((np.abs(steps[:-1]) + np.abs(steps[1:])) / 2, _LEAST_SWING)
    varies = ~basis.constant
    # A linear switching function changes sign within its piece only if |tilt| > |level| / 3.
    savings = (np.maximum(np.abs(tilt) - np.abs(level) / 3, 0) * swing / 2) @ varies
    # Against a limit that moves, a constant input must give way for the whole piece.
    lower, upper = basis.lower[basis.index[0]], basis.upper[basis.index[0]]
    inside = (lower + _INSIDE < values) & (values < upper - _INSIDE)
    pressed = np.abs((level * inside * (steps[:-1] + steps[1:]) / 2) @ varies) / 2
    return np.asarray(savings + pressed * (pressing and not basis.linear))


def reference(size: float, spread: float) -> float:
    """Return what savings are measured against, from the payoff's size and the follower's range.

    Both are scaled. The size means nothing if the payoff has a large offset, or is near zero.
    """
    return max(min(size, 1.0), spread / _RANGE_DIVISOR, _LEAST_REFERENCE)


def goal(reference: float, excess: float) -> float:
    """Return the saving worth a finer mesh, where the limits fail by `excess`, if at all."""
    return SLACK_PRICE * excess / _EXCESS_DIVISOR if excess else _WORTHWHILE * reference


def worth_a_mention(savings: Array, reference: float) -> float:
    """Return the sum of the savings, or zero if that is too small to trouble the user with."""
    return float(savings.sum() * (savings.sum() > _NOTABLE * reference))


def split(mesh: Array, savings: Array, goal: float) -> Array:
    """Return the mesh with as few more pieces as bring the savings below the goal, if they are not.

    Splitting a piece into k divides its saving by k squared, so k goes as the saving's cube root.
    """
    if not savings.sum() > goal:
        return mesh
    roots = np.cbrt(savings)
    parts = np.rint(roots * np.sqrt(2 * roots.sum() / goal)).clip(1, _MOST_PARTS).astype(int)
    parts[savings.argmax()] = max(parts[savings.argmax()], 2)
    return meshes.within_limits(mesh, parts, savings)
