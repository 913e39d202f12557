"""What the work on cells shares for one strategy, and the effort that it has left."""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from ...certify.cells import System
from ...deadline import Deadline
from ...problem import Array, Piecewise
from ..evidence import Certifier, Reply
from ..evidence.plays import Play
from . import costs
from .slopes import Fitter

_SLOW_MACHINE = 3.0
"""A unit of effort is expected to take at most this many seconds."""
_HURRY = 0.8
"""Work stops after this share of the time, so that the certificate can still be put together."""


class Workbench:
    """The relaxed game under one strategy, and the account of the effort spent on it."""

    def __init__(
        self, certifier: Certifier, strategy: Piecewise, effort: float, deadline: Deadline
    ) -> None:
        """Raise `Unproved` if the game has no relaxation."""
        self.certifier, self.strategy, self.deadline = certifier, strategy, deadline
        self.checker, self.known = certifier.known(strategy, deadline)
        self.system = System(self.checker.game)
        self.fitter = cache(partial(Fitter, self.checker.game))
        self._hurry = deadline.share(_HURRY)
        self.effort, self.spent = effort, 0.0
        """Both are in the unit of `costs`."""

    def restart(self, effort: float) -> None:
        """Begin a new task with this much effort."""
        self.effort, self.spent = effort, 0.0

    def spend(self, cost: float) -> None:
        """Charge for work that is about to begin, or raise `OutOfTime` if it would not finish."""
        self.deadline.check(_SLOW_MACHINE * cost - 1)
        self.spent += cost

    @property
    def exhausted(self) -> bool:
        return self.spent >= self.effort or self._hurry.passed

    def play(self, reply: Reply) -> Play:
        """Simulate a reply, or raise `Diverged`."""
        self.spend(costs.PLAY)
        return self.certifier.simulator.play(self.strategy, reply, self.deadline)

    def proves_legal(self, play: Play) -> bool:
        self.spend(costs.PROOF)
        return self.certifier.legal(self.strategy, play.reply, self.deadline) is play.reply

    def payoff_of(self, play: Play) -> float:
        """Return the simulated payoff, in the user's units."""
        scaling, payoff = self.certifier.scaling, self.certifier.simulator.payoff_of(play)
        return scaling.payoff_offset + scaling.payoff_unit * payoff

    def path(self, play: Play) -> Piecewise:
        """Return the moved states of a play, in the user's units."""
        return self.certifier.scaling.user_states(play.states).select(list(self.system.states))

    def idle(self, constants: Array) -> Piecewise:
        """Return the trajectory with these constants, and the follower's inputs idle."""
        inputs = Piecewise.constant(np.zeros(len(self.checker.game.w)))
        return self.path(self.play(Reply(constants, inputs)))
