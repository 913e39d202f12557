"""The levels that a branch and bound has to reach, and the replies that it finds on the way."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

from ...problem import Condition
from ...problem.integration import Diverged
from ..evidence import Breach
from ..evidence.plays import Play
from . import costs
from .adviser import Adviser
from .workbench import Workbench

Polish = Callable[[Play, float], Play | None]
"""Finds a legal reply near a play that maximises the bounded function at a time."""

_SHARES, _ENOUGH = (0.1, 0.3, 0.6), 0.95
"""Cuts try for each of these shares of the tolerance in turn, and splits only for the last."""
_PATIENCE = 0.25
"""After this share of the effort, the share `_ENOUGH` of the tolerance will do."""
_BETTER = 0.05
"""A reply counts as better if it gains this share of the tolerance."""
_POLISHES = 4
"""At most this many replies are made legal for one goal, since each takes a solve by IPOPT."""


@dataclass
class Goal:
    """A fixed level below which a bound is to be brought."""

    level: float
    """Only replies above this matter. It may rise."""
    may_give_up: ClassVar[bool] = False
    """Whether slow progress ends the work. A level that a stored result reached is pursued."""

    def concede(self) -> bool:
        """Raise the level now that cuts alone do not reach it, and return whether it rose."""
        return False

    def offer(self, adviser: Adviser, promise: float) -> bool:
        """Try the relaxation's worst reply, and return whether that raised the level.

        `promise` estimates the value that the reply reaches.
        """
        return False


class _Searching(Goal):
    """A goal that also tries the relaxation's worst replies on the true game."""

    may_give_up = True

    def __init__(self, bench: Workbench, polish: Polish | None) -> None:
        self._bench, self._polish, self._polishes = bench, polish, _POLISHES

    def _legal(self, adviser: Adviser) -> Play | None:
        """Return the play of the relaxation's worst reply, or of a legal one near it, or None."""
        bench, simulator = self._bench, self._bench.certifier.simulator
        with suppress(Diverged):
            play, rules = bench.play(adviser.reply), simulator.problem.rules
            # A reply may ride a rule's boundary, where the simulation forgives more than the proof.
            if not rules or (not simulator.breaches(play, rules) and bench.proves_legal(play)):
                return play
            if self._polish and self._polishes:
                self._polishes -= 1
                bench.spend(costs.POLISH)
                return self._polish(play, adviser.cell.steps.breaks[adviser.node])
        return None


class Gap(_Searching):
    """The goal of coming within `tolerance` of the best reply, whose value `reached` gives."""

    def __init__(
        self,
        bench: Workbench,
        reached: Callable[[Play], float],
        best: Play,
        tolerance: float,
        polish: Polish | None = None,
    ) -> None:
        super().__init__(bench, polish)
        self._reached, self._tolerance, self._share = reached, tolerance, _SHARES[0]
        self._impatient = bench.spent + _PATIENCE * (bench.effort - bench.spent)
        self._adopt(best)

    def _adopt(self, best: Play) -> None:
        self.best, self.value = best, self._reached(best)
        self.level = self.value + self._share * self._tolerance

    def concede(self) -> bool:
        before = self._share
        self._share = next((each for each in _SHARES if each > before), before)
        if self._bench.spent > self._impatient:
            self._share = _ENOUGH
        self.level = self.value + self._share * self._tolerance
        return before < self._share

    def offer(self, adviser: Adviser, promise: float) -> bool:
        play = self._legal(adviser) if promise > self.level else None
        if not (play and self.value + _BETTER * self._tolerance < self._reached(play) < math.inf):
            return False
        self._adopt(play)
        return True


class Refuted(Exception):
    """A legal reply is proved to break a limit. It never leaves the package."""

    def __init__(self, play: Play, breach: Breach) -> None:
        super().__init__(breach.condition.name)
        self.play, self.breach = play, breach


class Limit(_Searching):
    """The goal of proving a limit. Its `offer` raises `Refuted` if a legal reply breaks it."""

    def __init__(self, bench: Workbench, scaled: Condition, level: float, polish: Polish) -> None:
        super().__init__(bench, polish)
        self._scaled, self.level = scaled, level

    def offer(self, adviser: Adviser, promise: float) -> bool:
        certifier = self._bench.certifier
        if promise > self.level and (play := self._legal(adviser)):
            suspects = certifier.simulator.breaches(play, [self._scaled])
            deadline = self._bench.deadline
            if breach := certifier.refutation(play.strategy, play.reply, suspects, deadline):
                raise Refuted(play, breach)
        return False
