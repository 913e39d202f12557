"""What a branch and bound has to reach, and the replies that it turns up on the way."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from ...problem import Condition
from ...problem.integration import Diverged
from ..evidence import Breach, Reply
from ..evidence.plays import Play
from .adviser import Adviser
from .workbench import Workbench

Polish = Callable[[Condition, Play, float], Play | None]
"""A legal reply near a play, which pushes a scaled condition at a time."""

_HOPED, _ENOUGH = 0.3, 0.9
"""The shares of the tolerance at which replies are cut off, before and after the first split."""
_POLISHES = 4


@dataclass
class Goal:
    level: float
    """Only replies above this matter. It may rise."""

    def concede(self) -> bool:
        """Whether the level rises, now that cuts alone do not reach it."""
        return False

    def offer(self, adviser: Adviser, promise: float) -> bool:
        """Whether the relaxation's worst reply, which may reach `promise`, raises the level."""
        return False


class _Searching(Goal):
    def __init__(self, bench: Workbench, condition: Condition, polish: Polish) -> None:
        self._bench, self._condition, self._polish = bench, condition, polish
        self._polishes = _POLISHES

    def _legal(self, adviser: Adviser) -> Play | None:
        bench, referee = self._bench, self._bench.certifier.referee
        bench.spend(adviser.cell.steps, 0.5)
        with suppress(Diverged):
            play = bench.play(adviser.reply)
            if not referee.breaches(play, referee.problem.rules):
                return play
            if self._polishes:
                self._polishes -= 1
                return self._polish(self._condition, play, adviser.cell.steps.breaks[adviser.node])
        return None


class Gap(_Searching):
    """The payoff, to within `tolerance` of the best reply. All is in the user's units."""

    def __init__(self, bench: Workbench, best: Play, tolerance: float, polish: Polish) -> None:
        super().__init__(bench, bench.certifier.referee.payoff, polish)
        self._tolerance, self._share = tolerance, _HOPED
        self._adopt(best)

    def _payoff(self, play: Play) -> float:
        certifier = self._bench.certifier
        scaling = certifier.scaling
        return scaling.payoff_offset + scaling.payoff_unit * certifier.referee.payoff_of(play)

    def _adopt(self, best: Play) -> None:
        self.best, self.value = best, self._payoff(best)
        self.level = self.value + self._share * self._tolerance

    def concede(self) -> bool:
        hoped, self._share = self._share, _ENOUGH
        self._adopt(self.best)
        return hoped < _ENOUGH

    def offer(self, adviser: Adviser, promise: float) -> bool:
        play = self._legal(adviser) if promise > self.level else None
        if not (play and self._payoff(play) > self.value + self._tolerance / 20):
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
        super().__init__(bench, scaled, polish)
        self.level = level

    def offer(self, adviser: Adviser, promise: float) -> bool:
        """Raises `Refuted`."""
        certifier = self._bench.certifier
        if promise > self.level and (play := self._legal(adviser)):
            suspects = certifier.referee.breaches(play, [self._condition])
            if breach := certifier.refutation(play.strategy, play.reply, suspects):
                raise Refuted(play, breach)
        return False
