"""Where the leader would gain from shorter pieces."""

from __future__ import annotations

import numpy as np

from ..problem import Array, Piecewise
from . import meshes
from .grid import StrategyBasis
from .rows import SLACK_PRICE

_WORTHWHILE, _NOTABLE = 3e-3, 1e-2
"""Pieces are split for this share of the payoff, and the user is told of that share."""
PAYS = 0.3
"""A finer mesh is kept if it gains this share of the goal."""
_LEAST_REFERENCE = 1e-5
_MOST_PARTS = 4
_LEAST_SWING = 0.05
"""A scaled input is taken to be able to move this far within a piece, even if it is constant."""
_INSIDE = 1e-5
"""A scaled input is off its bounds if it is this far from them."""


def splitting_gains(
    basis: StrategyBasis, strategy: Piecewise, times: Array, switching: Array, pressing: bool = True
) -> Array:
    """For each piece, the order of what the payoff would gain if the piece were split.

    `switching` is the derivative of the Lagrangian by each input at each of `times`, so the
    switching function times its quadrature weight. At an optimum its sum over a piece is zero, or
    holds the input against a bound. Its tilt within the piece is what more pieces could use.
    With `pressing`, a sum that is left off the bounds is put down to a limit on the inputs.
    """
    breaks, inputs = basis.breaks, basis.index.shape[1]
    times, switching = times.ravel(), np.nan_to_num(switching).reshape(-1, inputs)
    piece = np.searchsorted(breaks[1:-1], times - 1e-13)
    local = 2 * (times - breaks[piece]) / np.diff(breaks)[piece] - 1
    level, tilt = np.zeros((2, len(breaks) - 1, inputs))
    np.add.at(level, piece, switching)
    np.add.at(tilt, piece, local[:, None] * switching)
    values = strategy((breaks[:-1] + breaks[1:]) / 2)
    steps = np.pad(np.diff(values, axis=0), [(1, 1), (0, 0)])
    swing = np.maximum((np.abs(steps[:-1]) + np.abs(steps[1:])) / 2, _LEAST_SWING)
    varies = ~basis.constant
    gains = (np.maximum(np.abs(tilt) - np.abs(level) / 3, 0) * swing / 2) @ varies
    # Against a limit that moves, a constant input must give way for the whole piece.
    lower, upper = basis.lower[basis.index[0]], basis.upper[basis.index[0]]
    inside = (lower + _INSIDE < values) & (values < upper - _INSIDE)
    pressed = np.abs((level * inside * (steps[:-1] + steps[1:]) / 2) @ varies) / 2
    return np.asarray(gains + pressed * (pressing and not basis.linear))


def reference(size: float, spread: float) -> float:
    """What gains are measured against, given the scaled payoff's size and the follower's range.

    The size means nothing if the payoff has a large offset, or if it happens to be near zero.
    """
    return max(min(size, 1.0), spread / 10, _LEAST_REFERENCE)


def goal(reference: float, excess: float) -> float:
    """The gain that is worth a finer mesh. If limits fail by `excess`, it is a share of that."""
    return SLACK_PRICE * excess / 5 if excess else _WORTHWHILE * reference


def worth_a_mention(gains: Array, reference: float) -> float:
    """The sum of the gains, or zero if that is too small to trouble the user with."""
    return float(gains.sum() * (gains.sum() > _NOTABLE * reference))


def split(mesh: Array, gains: Array, goal: float) -> Array:
    """With as few more pieces as bring the gains below the goal, or else the same mesh.

    Splitting a piece into k divides its gain by k squared, so k goes as the gain's cube root.
    """
    if not gains.sum() > goal:
        return mesh
    roots = np.cbrt(gains)
    parts = np.rint(roots * np.sqrt(2 * roots.sum() / goal)).clip(1, _MOST_PARTS).astype(int)
    parts[gains.argmax()] = max(parts[gains.argmax()], 2)
    return meshes.within_limits(mesh, parts, gains)
