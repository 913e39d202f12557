"""Tubes on demand: more where a limit is close, and none that the others make needless."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...problem import Array, Condition
from ..estimates.estimator import Estimator
from ..grid import SAMPLES
from ..rows import sample_mask
from ..workspace import Discretisation
from .tight_tubes import TightTube, tight_tube

NEAR = 5e-3
"""A limit this close may come to bind, so its bound should be tight."""
_BROKEN = 0.02
"""Beyond this a limit fails plainly, and more tubes would only repeat that."""
_FAR = 0.1
_AS_GOOD = 1e-5
_TUBES_WHEN_BROKEN = 3
_REACH = 4
"""The samples on either side that one tube is taken to cover where a limit binds."""
_MISSED = 1e-4
"""If a given strategy's own tube for a sample is this far out, no other tube will prove it."""
_LONG_ARC = 20
"""In samples."""
_FREE_TUBES = {True: 8, False: 2}
"""So many tubes of a limit need no gain to show, in a linear game and in another."""
_WORTH_A_TUBE = 0.01
"""The next must lower the back-off by this share, and each further one by half as much again."""


class Coverage:
    """The bounds that each tube gives on one limit, at the samples where that has a row."""

    def __init__(
        self, discretisation: Discretisation, limit: Condition, margins: Array, movable: bool
    ) -> None:
        """`movable` says that the leader may yet use any room that a tighter bound frees."""
        workspace = discretisation.workspace
        self._discretisation, self._limit, self._movable = discretisation, limit, movable
        self._support_bound = workspace.certifier.support_bound(limit)
        self.rows = np.flatnonzero(sample_mask(workspace.problem, discretisation.grid, limit))
        self._goal = -margins[self.rows // len(SAMPLES)] - NEAR * movable
        self.bounds: dict[TightTube, Array] = {}
        """Infinite where an earlier tube had left nothing to gain."""

    def least(self, without: TightTube | None = None) -> Array:
        others = [bounds for tight, bounds in self.bounds.items() if tight is not without]
        return np.min([np.full(len(self.rows), np.inf), *others], axis=0)

    def add(self, tight: TightTube) -> None:
        bounds, estimate = np.full(len(self.rows), np.inf), tight.estimate
        (unsettled,) = np.nonzero(self.least() > -_FAR)
        if len(unsettled) and not (self._support_bound.certain and self.bounds):
            at_end = self._limit.when == "end"
            sections = estimate.end if at_end else estimate.sections.take(self.rows[unsettled])
            bounds[unsettled] = self._support_bound.excess(sections, -_FAR)
        if total := tight.totals.get(self._limit):
            bounds = np.fmin(bounds, total.value)
        self.bounds[tight] = bounds

    def tighten(self, estimator: Estimator, tight_tubes: list[TightTube]) -> None:
        """Aim tubes at the worst times, until what remains is real or harmless."""
        limit, rows, broken = self._limit, self.rows, 0
        pending = np.full(
            len(rows), not (self._support_bound.certain or limit in tight_tubes[0].totals)
        )
        if pending.any():
            self._cover_arc(estimator, tight_tubes)
        while broken < (_TUBES_WHEN_BROKEN if self._movable else 1):
            before = self.least()
            excess = np.where(pending, before - self._goal, 0)
            if not excess.max() > 0:
                return
            worst = int(excess.argmax())
            row = int(rows[worst])
            own = [tight for tight in reversed(tight_tubes[1:]) if tight.condition is limit]
            nearest = min(own, key=lambda tight: abs(tight.row - row), default=tight_tubes[0])
            aimed = tight_tube(
                self._discretisation, estimator, limit, row, nearest.estimate.multipliers
            )
            self._adopt(aimed, tight_tubes)
            bound, reach = self.least()[worst], _REACH
            if bound > (_BROKEN if self._movable else _MISSED):
                broken, reach = broken + 1, len(rows) // 6
            elif bound <= self._goal[worst]:
                reach = 0
            elif (
                aimed
                and aimed in self.bounds
                and before[worst] - bound < self._least_gain(aimed, len(own))
            ):
                del self.bounds[tight_tubes.pop()]
                reach = len(rows) // 6
            pending[np.abs(rows - row) <= reach] = False

    def _adopt(self, aimed: TightTube | None, tight_tubes: list[TightTube]) -> None:
        if aimed and aimed.estimate.strength == 1:
            tight_tubes.append(aimed)
            self.add(aimed)

    def _cover_arc(self, estimator: Estimator, tight_tubes: list[TightTube]) -> None:
        """Where a limit is close for long, one tube for all that time may leave little to gain."""
        discretisation, close = self._discretisation, self.rows[self.least() > self._goal]
        served = any(tight.condition is self._limit for tight in tight_tubes)
        if len(close) > _LONG_ARC and not (served or discretisation.workspace.has_duals):
            row, times = int(close[len(close) // 2]), discretisation.sample_times[close]
            given, blur = tight_tubes[0].estimate.multipliers, float(np.ptp(times)) / 2
            self._adopt(
                tight_tube(discretisation, estimator, self._limit, row, given, blur), tight_tubes
            )

    def _least_gain(self, aimed: TightTube, count: int) -> float:
        """What a further tube must gain to be worth its proof, if there are `count` already."""
        extra = count - _FREE_TUBES[self._discretisation.workspace.equations.exact]
        if extra < 0 or not self._movable:
            return -np.inf
        section = aimed.estimate.sections.take([aimed.row])
        thin = replace(section, y=np.column_stack([section.y[:, :-1], [0.0]]), W=None)
        back_off = float(self._support_bound.bound(section)[0] - self._support_bound.bound(thin)[0])
        return _WORTH_A_TUBE * abs(back_off) * 1.5**extra

    def enough(self) -> Array:
        """The bounds that would serve as well as the present ones."""
        return np.maximum(self.least() + _AS_GOOD, self._goal - NEAR)


def needed(tight_tubes: Sequence[TightTube], coverages: Sequence[Coverage]) -> list[TightTube]:
    """Drops tubes, the oldest first, while every limit stays as well served. The first stays."""
    kept, levels = list(tight_tubes), [coverage.enough() for coverage in coverages]
    for tight in tight_tubes[1:]:
        pairs = zip(coverages, levels, strict=True)
        if all((coverage.least(without=tight) <= level).all() for coverage, level in pairs):
            kept.remove(tight)
            for coverage in coverages:
                coverage.bounds.pop(tight, None)
    return kept
