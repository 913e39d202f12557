"""The strategies from which the leader's search sets out."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, repeat

import numpy as np

from ...problem import Array, LeaderInputs, Piecewise

_NUDGE = 0.02
"""A symmetric start can be a saddle, as with an obstacle dead ahead. This much leaves it."""
_STRETCH = 2.0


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
    count, guess, random = len(leader.names), first_guess(leader), np.random.default_rng(0)
    yield Piecewise.constant(guess)
    pairs = [-0.9, -0.9], [0.9, 0.9], [0.9, -0.9], [-0.9, 0.9]
    extremes = (np.outer(halves, np.ones(count)) for halves in pairs)
    # A constant with one bound has no extreme, and is often singular on that bound.
    one_sided = leader.constant & (np.isinf(leader.lower) != np.isinf(leader.upper))
    bound = np.where(one_sided, np.where(np.isinf(leader.lower), leader.upper, leader.lower), 0)
    for values in chain(extremes, (random.uniform(-1, 1, (3, count)) for _ in repeat(None))):
        stretched = bound + (guess - bound) * _STRETCH ** values[0]
        breaks = np.linspace(0, 1, len(values) + 1)
        yield Piecewise.steps(breaks, np.where(one_sided & (guess != bound), stretched, values))
