"""The strategies from which the leader's search sets out."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, repeat

import numpy as np

from ...problem import Array, LeaderInputs, Piecewise

STARTS, SPARE_STARTS = 3, 3
"""The number of starts by default, and of further ones that are tried while none is feasible."""
_NUDGE = 0.02
"""A symmetric start can be a saddle, as with an obstacle dead ahead. This much leaves it."""
_EXTREME = 0.9
"""The extreme starts have scaled inputs of this size, since IPOPT starts best off the bounds."""
_RANDOM_STEPS = 3
"""A random start has this many pieces, so that it differs in shape from the extreme ones."""
_STRETCH = 2.0
"""A constant with one bound starts up to this factor nearer to it, or further from it."""


def first_guess(leader: LeaderInputs) -> Array:
    """Return the scaled values of the user's variables, or else the middle of their bounds.

    An unbounded constant starts one unit from rest: a duration or a size of zero has no slopes.
    """
    unbounded = leader.constant & np.isinf(leader.upper - leader.lower)
    away = np.where(leader.upper > 0, 1.0, -1.0) * unbounded
    return np.where(np.isnan(leader.guess), away, leader.guess).clip(leader.lower, leader.upper)


def nudged(leader: LeaderInputs, strategy: Piecewise) -> Piecewise:
    """Return the strategy shifted a little, by a different amount in each input."""
    sizes = np.random.default_rng(0).uniform(0.5, 1, len(leader.names))
    return strategy.affine(1.0, _NUDGE * sizes)


def starts(leader: LeaderInputs) -> Iterator[Piecewise]:
    """Yield the first guess, both extremes, both switches between them, and then random steps."""
    count, guess, random = len(leader.names), first_guess(leader), np.random.default_rng(0)
    yield Piecewise.constant(guess)
    signs = [-1, -1], [1, 1], [1, -1], [-1, 1]
    extremes = (np.outer(halves, np.full(count, _EXTREME)) for halves in signs)
    steps = (random.uniform(-1, 1, (_RANDOM_STEPS, count)) for _ in repeat(None))
    # A constant with one bound has no extreme, and is often singular on that bound.
    one_sided = leader.constant & (np.isinf(leader.lower) != np.isinf(leader.upper))
    bound = np.where(one_sided, np.where(np.isinf(leader.lower), leader.upper, leader.lower), 0)
    for values in chain(extremes, steps):
        stretched = bound + (guess - bound) * _STRETCH ** values[0]
        breaks = np.linspace(0, 1, len(values) + 1)
        yield Piecewise.steps(breaks, np.where(one_sided & (guess != bound), stretched, values))
