"""What a branch and bound has to reach, and the replies that it turns up on the way."""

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
"""A legal reply near a play, which pushes the target at a time."""

_HOPES, _ENOUGH = (0.1, 0.3, 0.6), 0.95
"""The shares of the tolerance that are aimed at in turn. Only the last hope is worth splits."""
_PATIENCE = 0.25
"""The share of the effort after which `_ENOUGH` will do."""
_BETTER = 0.05
"""The share of the tolerance that a reply must gain to count."""
_POLISHES = 4
"""Each takes a solve by IPOPT."""


@dataclass
class Goal:
    level: float
    """Only replies above this matter. It may rise."""
    may_give_up: ClassVar[bool] = False
    """A level that was reached once is pursued however slow the progress."""

    def concede(self) -> bool:
        """Whether the level rises, now that cuts alone do not reach it."""
        return False

    def offer(self, adviser: Adviser, promise: float) -> bool:
        """Whether the relaxation's worst reply, which may reach `promise`, raises the level."""
        return False


class _Searching(Goal):
    may_give_up = True

    def __init__(self, bench: Workbench, polish: Polish | None) -> None:
        self._bench, self._polish, self._polishes = bench, polish, _POLISHES

    def _legal(self, adviser: Adviser) -> Play | None:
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
    """To within `tolerance` of the best reply. `reached` is a reply's value of the target."""

    def __init__(
        self,
        bench: Workbench,
        reached: Callable[[Play], float],
        best: Play,
        tolerance: float,
        polish: Polish | None = None,
    ) -> None:
        super().__init__(bench, polish)
        self._reached, self._tolerance, self._share = reached, tolerance, _HOPES[0]
        self._impatient = bench.spent + _PATIENCE * (bench.effort - bench.spent)
        self._adopt(best)

    def _adopt(self, best: Play) -> None:
        self.best, self.value = best, self._reached(best)
        self.level = self.value + self._share * self._tolerance

    def concede(self) -> bool:
        hoped = self._share
        self._share = next((each for each in _HOPES if each > hoped), hoped)
        if self._bench.spent > self._impatient:
            self._share = _ENOUGH
        self.level = self.value + self._share * self._tolerance
        return hoped < self._share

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
    def __init__(self, bench: Workbench, scaled: Condition, level: float, polish: Polish) -> None:
        super().__init__(bench, polish)
        self._scaled, self.level = scaled, level

    def offer(self, adviser: Adviser, promise: float) -> bool:
        """Raises `Refuted`."""
        certifier = self._bench.certifier
        if promise > self.level and (play := self._legal(adviser)):
            suspects = certifier.simulator.breaches(play, [self._scaled])
            if breach := certifier.refutation(play.strategy, play.reply, suspects):
                raise Refuted(play, breach)
        return False
