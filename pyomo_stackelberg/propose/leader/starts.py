"""The strategies from which the leader's search sets out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...problem import Array, LeaderInputs, Piecewise

_NUDGE = 0.02
"""A symmetric start can be a saddle, as with an obstacle dead ahead. This much leaves it."""


def first_guess(leader: LeaderInputs) -> Array:
    """The scaled values of the user's variables, or else the middle of their bounds.

    An unbounded constant starts one unit from rest: a duration or a size of zero has no slopes.
    """
    unbounded = leader.constant & np.isinf(leader.upper - leader.lower)
    away = np.where(leader.upper > 0, 1.0, -1.0) * unbounded
    return np.where(np.isnan(leader.guess), away, leader.guess).clip(leader.lower, leader.upper)


def nudged(leader: LeaderInputs, strategy: Piecewise) -> Piecewise:
    """A little off a strategy, and by another amount in each input."""
    sizes = np.random.default_rng(0).uniform(0.5, 1, len(leader.names))
    return strategy.affine(1.0, _NUDGE * sizes)


def starts(leader: LeaderInputs) -> Iterator[Piecewise]:
    """The first guess, both extremes, both switches between them, and then seeded random steps."""
    count = len(leader.names)
    yield Piecewise.constant(first_guess(leader))
    for halves in ([-0.9, -0.9], [0.9, 0.9], [0.9, -0.9], [-0.9, 0.9]):
        yield Piecewise.steps([0, 0.5, 1], np.outer(halves, np.ones(count)))
    random = np.random.default_rng(0)
    while True:
        yield Piecewise.steps(np.linspace(0, 1, 4), random.uniform(-1, 1, (3, count)))
