"""Simulates one reply to a strategy, and checks conditions along it in floating point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ...deadline import UNLIMITED, Deadline
from ...problem import Array, Condition, Piecewise, Problem
from ...problem.batch import Batch, dense_function
from ...problem.integration import Flow
from .proposal import Reply
from .scan import excesses

_TOLERANCE = 1e-7
"""A simulated inequality may fail by this share of its slack at the start, or else of its range."""
_ON_BOUNDARY = 1e-9
"""With less slack than this the game starts on a condition's boundary, so its range is used."""
_LEAST_SLACK = 1e-5
"""Any other slack counts as at least this, which keeps the allowance above rounding."""


@dataclass(frozen=True, eq=False)
class Play:
    """Both players' inputs, and the trajectory that they give."""

    strategy: Piecewise
    reply: Reply
    states: Piecewise


@dataclass(frozen=True, eq=False)
class Breach:
    """The times at which a condition is not shown to hold, and its bound at each."""

    condition: Condition
    times: Array
    values: Array

    @property
    def worst(self) -> tuple[float, float]:
        """The time at which the bound is largest, and that bound."""
        index = self.values.argmax()
        return float(self.times[index]), float(self.values[index])


class Simulator:
    """Integrates plays of a scaled problem. It steers the search, and proves nothing."""

    def __init__(self, problem: Problem, rough: bool = False) -> None:
        """A `rough` simulator is quick, and its plays are good only as guesses."""
        self.problem = p = problem
        rate = dense_function([p.x, p.u, p.w, p.d], [p.rate])
        self._flow = Flow.rough(rate) if rough else Flow(rate)
        self.start = Batch([p.u, p.v], [p.start])
        self.evaluator = cache(self._evaluator)
        self.allowance = cache(self._allowance)
        self.payoff = Condition("the objective", p.payoff, "end")
        self.breaks = np.zeros(0)
        """The times at which the checker found features that the integrator would step over."""

    def _evaluator(self, condition: Condition) -> Batch:
        p = self.problem
        return Batch([p.x, p.u, p.w, p.v, p.d], [condition.expression])

    def room(self, condition: Condition) -> float:
        """Return the condition's slack where the game starts, but no more than its range, 1."""
        p = self.problem
        u, w, v = (np.zeros((1, symbols.numel())) for symbols in (p.u, p.w, p.v))
        (value,) = self.evaluator(condition)(self.start(u, v)[0], u, w, v, p.data([0.0]))
        return float(np.fmin(abs(value[0, 0]), 1))

    def _allowance(self, condition: Condition) -> float:
        room = self.room(condition)
        return _TOLERANCE * (
            1 if condition.equality or room < _ON_BOUNDARY else max(room, _LEAST_SLACK)
        )

    def play(
        self,
        strategy: Piecewise,
        reply: Reply,
        deadline: Deadline = UNLIMITED,
        restarts: Piecewise | None = None,
    ) -> Play:
        """Simulate the nearest reply inside the follower's box, or raise `Diverged`.

        If `restarts` is given, the integration starts afresh from it on each of its pieces.
        """
        reply = reply.within_bounds()
        (start,) = self.start(strategy([0.0]), reply.constants[None])
        signals = [strategy, reply.inputs, self.problem.data]
        states = self._flow.run(
            start[0], signals, breaks=self.breaks, deadline=deadline, restarts=restarts
        )
        return Play(strategy, reply, states)

    def values(
        self, play: Play, condition: Condition, times: Array, within: Array | None = None
    ) -> Array:
        """Return the condition's values along a play, with infinity where it is undefined."""
        signals = play.states, play.strategy, play.reply.inputs, self.problem.data
        x, u, w, d = (signal(times, within) for signal in signals)
        v = np.tile(play.reply.constants, (len(times), 1))
        values = self.evaluator(condition)(x, u, w, v, d)[0][:, 0]
        return np.where(np.isnan(values), np.inf, values)

    def payoff_of(self, play: Play) -> float:
        return float(self.values(play, self.payoff, np.ones(1))[0])

    def breaches(self, play: Play, conditions: Sequence[Condition]) -> list[Breach]:
        """Return a breach for each condition that the play exceeds by more than its allowance."""
        found = []
        for condition in conditions:
            allowance = self.allowance(condition)
            if condition.when == "path":
                bound = partial(self.values, play, condition)
                times, values = excesses(bound, play.states.breaks, allowance)
            else:
                times = np.array([float(condition.when == "end")])
                values = self.values(play, condition, times)
                times, values = times[values > allowance], values[values > allowance]
            if len(times):
                found.append(Breach(condition, times, values))
        return found
