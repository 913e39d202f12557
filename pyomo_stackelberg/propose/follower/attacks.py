"""Finds the replies that do most harm to one strategy, for the leader to design against."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from ...problem import Array, Condition, Piecewise, Problem
from ..evidence import Reply
from ..evidence.plays import Play
from ..grid import SAMPLES, inside
from .replies import ReplyProblem, varied_replies

_MOST_CORNERS = 16
"""The corners of the follower's box are all tried if there are at most this many."""
_RANDOM_REPLIES = 10
"""Otherwise this many varied replies take their place."""
_NEAR = 0.1
"""A scaled limit is watched if it comes this close, plus the follower's range in it."""
_NEW = 1e-4
"""A reply is new if it does more harm than the known ones by this share of the follower's range."""
_NOISE = 1e-7
"""The harm must also grow by this much, so that integration error makes no reply new."""
_PAYOFF_PEAKS = 2
"""The payoff is maximised from this many of the worst plays, since it may have several peaks."""
_LARGEST = 1e6
"""Values are clipped to this, so that an infinite one leaves the ranges defined."""


def corners(problem: Problem) -> Iterator[Reply]:
    """Yield the constant replies at the corners of the follower's box, or else varied ones."""
    constants, size = problem.v.numel(), problem.v.numel() + problem.w.numel()
    if 2**size > _MOST_CORNERS:
        yield from islice(varied_replies(problem), _RANDOM_REPLIES)
        return
    for signs in map(np.array, product((-1.0, 1.0), repeat=size)):
        yield Reply(signs[:constants], Piecewise.constant(signs[constants:]))


@dataclass(frozen=True, eq=False)
class Attack:
    """What a search against one strategy found."""

    new: Sequence[Play]
    """Legal replies that do more harm than the known ones, to the payoff or to a limit."""
    worst: Play
    """The legal reply with the largest payoff."""
    spread: float
    """The range of the payoff over the legal replies that were tried."""
    spreads: dict[Condition, Array]
    """The range of each limit that comes close, by element."""


class _Tally:
    """The plays that were tried, sorted into the legal ones and the others."""

    def __init__(self, replies: ReplyProblem, known: Sequence[Play]) -> None:
        self._replies, self._known, self.legal = replies, known, list(known)
        self._simulator, self.others = replies.context.certifier.simulator, list[Play]()

    def add(self, play: Play | None) -> None:
        if play:
            illegal = self._simulator.breaches(play, self._simulator.problem.rules)
            (self.others if illegal else self.legal).append(play)

    def values(self, condition: Condition, plays: Sequence[Play]) -> tuple[Array, Array]:
        """Return the sample times by element, and the condition's values by play and element."""
        grid = self._replies.grid
        times, within = grid.times(SAMPLES), grid.times(inside(SAMPLES))
        if condition.when == "end":
            times = within = np.ones((1, 1))
        values = [
            self._simulator.values(p, condition, times.ravel(), within.ravel()) for p in plays
        ]
        return times, np.reshape(values, (len(plays), *times.shape)).clip(-_LARGEST, _LARGEST)

    def climb(self, condition: Condition, peaks: int) -> None:
        """Add the local maxima of `condition` that are reached from the `peaks` worst plays."""
        plays = [*self.legal, *self.others]
        times, values = self.values(condition, plays)
        for index in np.argsort(-values.max((1, 2)), kind="stable")[:peaks]:
            time = times.flat[values[index].argmax()]
            if play := self._replies.pushing(condition, plays[index], time, self._known[0]):
                self.legal.append(play)

    def worse(self, condition: Condition, floor: float) -> Play | None:
        """Return the worst legal play if it exceeds both `floor` and the known plays, or None."""
        values = self.values(condition, self.legal)[1]
        tops = values.max((1, 2))
        known = max(tops[: len(self._known)].max(), floor)
        new = tops.max() > known + _NEW * np.ptp(values, axis=0).max() + _NOISE
        return self.legal[tops.argmax()] if new else None


def attack(replies: ReplyProblem, strategy: Piecewise, known: Sequence[Reply]) -> Attack | None:
    """Search for replies that do more harm than the `known` ones, which must be legal.

    Return None if the trajectory of a known reply diverges.
    """
    context = replies.context
    rough = not context.problem.rules
    plays = [play for reply in known if (play := context.play(strategy, reply, rough))]
    if len(plays) < len(known):
        return None
    tally, payoff, spreads = _Tally(replies, plays), context.payoff, {}
    for reply in corners(context.problem):
        tally.add(context.play(strategy, reply, rough))
    if not context.certifier.support_bound(payoff).certain:
        tally.climb(payoff, _PAYOFF_PEAKS)
    new = [tally.worse(payoff, -np.inf)]
    for limit in context.problem.limits:
        values = tally.values(limit, tally.legal + tally.others)[1]
        near = (values.max(0) + np.ptp(values, axis=0)).max() > -_NEAR
        if near and not context.certifier.support_bound(limit).certain:
            tally.climb(limit, 1)
            new.append(tally.worse(limit, 0.0))
            spread = np.ptp(tally.values(limit, tally.legal)[1], axis=0).max(1)
            spreads[limit] = np.broadcast_to(spread, replies.grid.elements)
    payoffs = tally.values(payoff, tally.legal)[1].ravel()
    found = list(dict.fromkeys(filter(None, new)))
    return Attack(found, tally.legal[payoffs.argmax()], float(np.ptp(payoffs)), spreads)
