"""From a proposal to a guaranteed value, or to the reasons why there is none."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ..deadline import UNLIMITED, Deadline
from ..problem import Array, Condition, Piecewise, Problem
from ..problem.integration import Diverged
from ..problem.piecewise import merge_breaks
from ..tubes.equations import TubeEquations
from ..tubes.gauge import Gauge
from . import messages
from .enclosure import Tube, TubeIntegrator
from .plays import Breach, Play, Referee
from .proposal import Proposal
from .scan import Bound, excesses
from .status import Status

_VALUE_PAD = 1e-9
INCONSISTENT = 1e-5
"""A legal reply that beats the bound by more than this shows that the tube is not to be trusted."""
_FAR = -1e-2


@dataclass(frozen=True, eq=False)
class Certificate:
    proposal: Proposal
    status: Status
    message: str
    value: float = math.inf
    """The scaled payoff that no legal reply exceeds. It is finite only if certified."""
    tubes: Sequence[Tube] = ()
    witness: Play | None = None
    """Set only if it is legal."""
    broken_rules: Sequence[Breach] = field(default=())
    unproven_limits: Sequence[Breach] = field(default=())

    @property
    def certified(self) -> bool:
        return self.status is Status.CERTIFIED


class Certifier:
    """Checks proposals for one scaled problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.equations = TubeEquations(problem)
        self.integrator = TubeIntegrator(self.equations)
        self.referee = Referee(problem)
        self.gauge = cache(self._gauge)

    def _gauge(self, condition: Condition) -> Gauge:
        return Gauge(self.equations, condition.expression, at_end=condition.when == "end")

    def certify(self, proposal: Proposal, deadline: Deadline = UNLIMITED) -> Certificate:
        problem, strategy = self.problem, proposal.strategy
        if complaint := self._outside_box(strategy):
            return Certificate(proposal, Status.CONSTRAINT_NOT_MET, complaint)
        try:
            play = self.referee.play(strategy, proposal.witness, deadline)
        except Diverged as error:
            message = messages.trajectory_ends(problem, error)
            return Certificate(proposal, Status.TUBE_DIVERGED, message)
        broken = self.referee.breaches(play, problem.rules)
        witness = None if broken else play
        try:
            tubes = [self.integrator.integrate(strategy, proposal.tubes[0], deadline)]
        except Diverged as error:
            if broken:
                message = messages.no_reply(problem, broken)
                return Certificate(proposal, Status.NO_LEGAL_REPLY, message, broken_rules=broken)
            message = messages.tube_ends(self.equations, strategy, proposal.tubes[0], error)
            return Certificate(proposal, Status.TUBE_DIVERGED, message, witness=witness)
        for plan in proposal.tubes[1:]:
            with suppress(Diverged):  # the others are enclosures without it
                tubes.append(self.integrator.integrate(strategy, plan, deadline))
        breaches = (self._unproven(limit, tubes, deadline) for limit in problem.limits)
        unproven = [breach for breach in breaches if len(breach.times)]
        value = float(self.gauge(self.referee.payoff).bound(tubes[0].end)[0])
        if broken:
            status, message = Status.NO_LEGAL_REPLY, messages.no_reply(problem, broken)
        elif unproven:
            status, message = Status.CONSTRAINT_NOT_MET, messages.unproven(problem, unproven)
        elif not math.isfinite(value):
            status, message = Status.TUBE_DIVERGED, messages.OBJECTIVE_UNDEFINED
        elif value < self.referee.payoff_of(play) - INCONSISTENT:
            status, message = Status.TUBE_DIVERGED, messages.TUBE_MISSES
        else:
            status, message = Status.CERTIFIED, messages.CERTIFIED
            # A witness that is legal only within the tolerance may lie just outside the tube.
            value = max(value, self.referee.payoff_of(play))
            value += _VALUE_PAD * (1 + abs(value))
        value = value if status is Status.CERTIFIED else math.inf
        return Certificate(proposal, status, message, value, tubes, witness, broken, unproven)

    def _outside_box(self, strategy: Piecewise) -> str | None:
        leader = self.problem.leader
        for index, name in enumerate(leader.names):
            series = strategy.coefficients[:, :, index]
            if leader.constant[index] and not (
                np.ptp(series[:, 0]) == 0 and not series[:, 1:].any()
            ):
                return f"{name} is a constant, but the strategy varies it in time."
            for side, sign, limit in (("lower", -1, leader.lower), ("upper", 1, leader.upper)):

                def bound(
                    times: Array,
                    within: Array,
                    k: int = index,
                    sign: int = sign,
                    limit: Array = limit,
                ) -> Array:
                    return sign * (strategy(times, within)[:, k] - limit[k])

                if math.isfinite(limit[index]):
                    times, values = excesses([bound], strategy.breaks, 1e-9)
                    if len(times):
                        return messages.outside_box(
                            self.problem, f"{side} bound of {name}", times[values.argmax()]
                        )
        return None

    def _unproven(self, limit: Condition, tubes: Sequence[Tube], deadline: Deadline) -> Breach:
        gauge, allowance = self.gauge(limit), self.referee.allowance(limit)
        if limit.when == "end":
            values = np.min([gauge.excess(tube.end, _FAR) for tube in tubes], axis=0)
            return Breach(limit, np.ones(1)[values > allowance], values[values > allowance])

        def bound_from(tube: Tube) -> Bound:
            # The floor hides the jump where sharpening begins, which the scan would stumble on.
            return lambda *times: np.maximum(gauge.excess(tube.sections(*times), _FAR), _FAR)

        tubes = tubes[:1] if gauge.certain else tubes
        breaks = merge_breaks(*(tube.breaks for tube in tubes))
        return Breach(limit, *excesses(list(map(bound_from, tubes)), breaks, allowance, deadline))
