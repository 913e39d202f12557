"""What the work on cells shares for one strategy, and the effort that it has left."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ...certify.cells import System
from ...deadline import Deadline
from ...problem import Array, Piecewise
from ..evidence import Certifier, Reply
from ..evidence.plays import Play
from . import costs
from .slopes import Fitter

Path = Callable[[Array], Array]
"""From times to the moved states, in the user's units."""
_SLOW_MACHINE = 3.0
"""The most seconds that a unit of effort is expected to take."""


class Workbench:
    def __init__(
        self, certifier: Certifier, strategy: Piecewise, effort: float, deadline: Deadline
    ) -> None:
        """Raises `Unproved` for a game that has no relaxation."""
        self.certifier, self.strategy, self.deadline = certifier, strategy, deadline
        self.checker, self.known = certifier.known(strategy, deadline)
        self.system = System(self.checker.game)
        self.fitter = cache(partial(Fitter, self.checker.game))
        self._hurry = deadline.share(0.8)
        """When to stop, so that there is time to put the certificate together."""
        self.effort, self.spent = effort, 0.0
        """In the unit of `costs`."""

    def spend(self, cost: float) -> None:
        """Before the work. It cannot be interrupted, so it is not begun without time for it."""
        self.deadline.check(_SLOW_MACHINE * cost - 1)
        self.spent += cost

    @property
    def exhausted(self) -> bool:
        return self.spent >= self.effort or self._hurry.passed

    def play(self, reply: Reply) -> Play:
        """Raises `Diverged`."""
        self.spend(costs.PLAY)
        return self.certifier.simulator.play(self.strategy, reply, self.deadline)

    def proves_legal(self, play: Play) -> bool:
        self.spend(costs.PROOF)
        return self.certifier.legal(self.strategy, play.reply, self.deadline) is play.reply

    def payoff_of(self, play: Play) -> float:
        """In the user's units."""
        scaling = self.certifier.scaling
        return scaling.payoff_offset + scaling.payoff_unit * self.certifier.simulator.payoff_of(
            play
        )

    def path(self, play: Play) -> Path:
        scaling, moved = self.certifier.scaling, list(self.system.states)
        states = play.states.affine(scaling.state_unit, scaling.state_offset).select(moved)
        return states.__call__

    def idle(self, constants: Array) -> Path:
        inputs = Piecewise.constant(np.zeros(len(self.checker.game.w)))
        return self.path(self.play(Reply(constants, inputs)))
