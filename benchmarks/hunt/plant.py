"""A game in plain units with its known worst case, and the dice that draw it."""

from __future__ import annotations

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

LEAST_MISS = 1e-6

Range = tuple[float, float]
Formula = Callable[[Any], Any]
"""Takes a point whose attributes are `t`, `exp` and each variable, as numbers or as Pyomo's."""
Play = dict[str, Any]
"""A number or a function of time for each of one player's variables."""


@dataclass(frozen=True, kw_only=True)
class Plant:
    """The leader keeps `output` low, and the follower drives it up."""

    horizon: float
    start: dict[str, float | Range]
    """By state. The follower chooses from a range."""
    rates: Formula
    """In the order of `start`."""
    output: Formula
    window: Range | None = None
    """When the output is limited; None for the final time alone."""

    follower: dict[str, Range] = field(default_factory=dict)
    leader: dict[str, Range] = field(default_factory=dict)
    constants: tuple[str, ...] = ()
    """The players' variables that do not vary in time."""
    strategy: Play = field(default_factory=dict)
    solve: bool = False
    """Whether the leader must find a strategy. If so, none does better than `strategy`."""

    rule: Formula | None = None
    """A legal reply keeps this at most 0, along the path or at the end."""
    rule_at_end: bool = False
    nonnegative: tuple[str, ...] = ()
    targets: dict[str, float] = field(default_factory=dict)
    """Terminal equalities."""

    worst: float
    """The largest output over all legal replies to `strategy`."""
    spread: float
    """The follower's range: how far it can move the output at the time of the worst case."""
    replies: list[Play]
    """Legal replies, one of which is the worst whatever the leader does."""
    nonlinear: bool = False
    sensitivity: float = 1
    """By how much the output magnifies a relative change in the states, and so their allowance."""
    infeasible: bool = False
    """Whether a rule, a bound or a target fails, whatever the limit on the output."""
    breaks: tuple[float, ...] = ()
    """Jumps, the edges of narrow features and the time of an interior worst case."""

    @property
    def size(self) -> float:
        return max(abs(self.worst), self.spread)


class Dice(random.Random):
    """All that is random in one game."""

    def __init__(self, seed: int, true: bool) -> None:
        super().__init__(seed)
        self.true = true
        self.miss = self.log_uniform(LEAST_MISS, 1e-1)
        """By how much a false game fails, relative to the size of what fails."""

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def chance(self, probability: float) -> bool:
        return self.random() < probability


def pushed(bound: float) -> dict[str, Any]:
    """The fields for a follower with |w| <= bound, in a plant that is monotone in w."""
    return {"follower": {"w": (-bound, bound)}, "replies": [{"w": bound}, {"w": -bound}]}


def step_response(pole: float, t: float) -> float:
    """x(t) for x' = pole x + 1 from 0."""
    return math.expm1(pole * t) / pole if pole else t
