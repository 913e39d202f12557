"""Simulating one reply to a strategy, and checking it against the true rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...deadline import UNLIMITED, Deadline
from ...problem import Array, Condition, Piecewise, Problem
from ...problem.batch import Batch, dense_function
from ...problem.integration import Flow
from .proposal import Reply
from .scan import excesses

TOLERANCE = 1e-7
"""By how much an inequality may fail, relative to its slack at the start or else its range."""
_ON_BOUNDARY = 1e-9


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
        """The time and the bound."""
        index = self.values.argmax()
        return float(self.times[index]), float(self.values[index])


class Simulator:
    def __init__(self, problem: Problem, rough: bool = False) -> None:
        """`rough` plays are quick, and good only as guesses."""
        self.problem = p = problem
        rate = dense_function([p.x, p.u, p.w, p.d], [p.rate])
        self._flow = Flow.rough(rate) if rough else Flow(rate)
        self.start = Batch([p.u, p.v], [p.start])
        self.evaluator = cache(self._evaluator)
        self.allowance = cache(self._allowance)
        self.payoff = Condition("the objective", p.payoff, "end")
        self.breaks = np.zeros(0)
        """Where the checker found features that the integrator would step over."""

    def _evaluator(self, condition: Condition) -> Batch:
        p = self.problem
        return Batch([p.x, p.u, p.w, p.v, p.d], [condition.expression])

    def room(self, condition: Condition) -> float:
        """The condition's slack where the game starts, if that is less than its range."""
        p = self.problem
        u, w, v = (np.zeros((1, symbols.numel())) for symbols in (p.u, p.w, p.v))
        (value,) = self.evaluator(condition)(self.start(u, v)[0], u, w, v, p.data([0.0]))
        return float(np.fmin(abs(value[0, 0]), 1))

    def _allowance(self, condition: Condition) -> float:
        room = self.room(condition)
        return TOLERANCE * (1 if condition.equality or room < _ON_BOUNDARY else max(room, 1e-5))

    def play(
        self,
        strategy: Piecewise,
        reply: Reply,
        deadline: Deadline = UNLIMITED,
        restarts: Piecewise | None = None,
    ) -> Play:
        """The play of the nearest reply inside the follower's box. Raises `Diverged`.

        `restarts` are states from which each of their pieces is shot anew.
        """
        reply = reply.within_bounds()
        (start,) = self.start(strategy([0.0]), reply.constants[None])
        signals = [strategy, reply.inputs, self.problem.data]
        solution = self._flow.run(
            start[0], signals, breaks=self.breaks, deadline=deadline, restarts=restarts
        )
        return Play(strategy, reply, solution.path)

    def values(
        self, play: Play, condition: Condition, times: Array, within: Array | None = None
    ) -> Array:
        signals = play.states, play.strategy, play.reply.inputs, self.problem.data
        x, u, w, d = (signal(times, within) for signal in signals)
        v = np.tile(play.reply.constants, (len(times), 1))
        values = self.evaluator(condition)(x, u, w, v, d)[0][:, 0]
        return np.where(np.isnan(values), np.inf, values)

    def payoff_of(self, play: Play) -> float:
        return float(self.values(play, self.payoff, np.ones(1))[0])

    def breaches(self, play: Play, conditions: Sequence[Condition]) -> list[Breach]:
        """The conditions that this play is not shown to meet."""
        found = []
        for condition in conditions:
            allowance = self.allowance(condition)
            if condition.when == "path":

                def bound(times: Array, within: Array, condition: Condition = condition) -> Array:
                    return self.values(play, condition, times, within)

                times, values = excesses([bound], play.states.breaks, allowance)
            else:
                times = np.array([float(condition.when == "end")])
                values = self.values(play, condition, times)
                times, values = times[values > allowance], values[values > allowance]
            if len(times):
                found.append(Breach(condition, times, values))
        return found
