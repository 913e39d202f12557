"""Adds tubes where a limit is close to binding, and drops those that others make needless."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...problem import Array, Condition
from ..estimates.estimator import Estimator
from ..grid import SAMPLES
from ..rows import sample_mask
from ..workspace import Discretisation
from .tight_tubes import FAR, TightTube, tight_tube

NEAR = 5e-3
"""A scaled limit this close may come to bind, so its bound should be tight."""
_BROKEN = 0.02
"""A bound above this fails plainly, and more tubes would only repeat that."""
_AS_GOOD = 1e-5
"""A tube is dropped if no bound rises by more than this without it."""
_TUBES_WHEN_BROKEN = 3
"""At most this many tubes are spent on times at which a limit fails plainly."""
_REACH = 4
"""Where a limit binds, one tube is taken to cover this many samples on either side."""
_MISSED = 1e-4
"""If a fixed strategy's bound exceeds this on the sample's own tube, no tube will prove it."""
_LONG_ARC = 20
"""A limit that is close at more samples than this first gets one tube for all of them."""
_FREE_TUBES = {True: 8, False: 2}
"""This many tubes for one limit need show no gain, by whether the game is linear."""
_WORTH_A_TUBE, _DEARER = 0.01, 1.5
"""The next must lower the back-off by this share, and each further one by this factor more."""
_STRETCHES = 6
"""After a tube that fails or gains little, one in this many samples is skipped on each side."""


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
        """Each tube's bounds. They are infinite where an earlier tube had left nothing to gain."""

    def least(self, without: TightTube | None = None) -> Array:
        """Return the least bound at each sample, over all tubes but `without`."""
        others = [bounds for tube, bounds in self.bounds.items() if tube is not without]
        return np.min([np.full(len(self.rows), np.inf), *others], axis=0)

    def add(self, tube: TightTube) -> None:
        bounds = np.full(len(self.rows), np.inf)
        (unsettled,) = np.nonzero(self.least() > -FAR)
        if len(unsettled) and not (self._support_bound.certain and self.bounds):
            sections = tube.estimate.seen_by(self._limit, self.rows[unsettled])
            bounds[unsettled] = self._support_bound.excess(sections, -FAR)
        if total := tube.totals.get(self._limit):
            bounds = np.fmin(bounds, total.value)
        self.bounds[tube] = bounds

    def tighten(self, estimator: Estimator, tubes: list[TightTube]) -> None:
        """Append tubes that are tight at the worst times, until no more of them would help."""
        limit, rows, broken = self._limit, self.rows, 0
        pending = np.full(len(rows), not (self._support_bound.certain or limit in tubes[0].totals))
        if pending.any():
            self._cover_arc(estimator, tubes)
        while broken < (_TUBES_WHEN_BROKEN if self._movable else 1):
            before = self.least()
            excess = np.where(pending, before - self._goal, 0)
            if not excess.max() > 0:
                return
            worst = int(excess.argmax())
            row = int(rows[worst])
            own = [tube for tube in reversed(tubes[1:]) if tube.condition is limit]
            nearest = min(own, key=lambda tube: abs(tube.row - row), default=tubes[0])
            new = tight_tube(
                self._discretisation, estimator, limit, row, nearest.estimate.multipliers
            )
            self._adopt(new, tubes)
            bound, reach = self.least()[worst], _REACH
            if bound > (_BROKEN if self._movable else _MISSED):
                broken, reach = broken + 1, len(rows) // _STRETCHES
            elif bound <= self._goal[worst]:
                reach = 0
            elif (
                new
                and new in self.bounds
                and before[worst] - bound < self._least_gain(new, len(own))
            ):
                del self.bounds[tubes.pop()]
                reach = len(rows) // _STRETCHES
            pending[np.abs(rows - row) <= reach] = False

    def _adopt(self, new: TightTube | None, tubes: list[TightTube]) -> None:
        if new and new.estimate.strength == 1:
            tubes.append(new)
            self.add(new)

    def _cover_arc(self, estimator: Estimator, tubes: list[TightTube]) -> None:
        """Add one tube for the whole time in which the limit is close, if that time is long."""
        discretisation, close = self._discretisation, self.rows[self.least() > self._goal]
        served = any(tube.condition is self._limit for tube in tubes)
        if len(close) > _LONG_ARC and not (served or discretisation.workspace.has_duals):
            row, times = int(close[len(close) // 2]), discretisation.sample_times[close]
            given, blur = tubes[0].estimate.multipliers, float(np.ptp(times)) / 2
            self._adopt(tight_tube(discretisation, estimator, self._limit, row, given, blur), tubes)

    def _least_gain(self, new: TightTube, count: int) -> float:
        """Return what a new tube must gain to be worth its proof, beside `count` earlier ones."""
        extra = count - _FREE_TUBES[self._discretisation.workspace.equations.exact]
        if extra < 0 or not self._movable:
            return -np.inf
        section = new.estimate.sections.take([new.row])
        thin = replace(section, y=np.column_stack([section.y[:, :-1], [0.0]]), W=None)
        back_off = float(self._support_bound.bound(section)[0] - self._support_bound.bound(thin)[0])
        return _WORTH_A_TUBE * abs(back_off) * _DEARER**extra

    def enough(self) -> Array:
        """Return the highest bounds that would serve as well as the present ones."""
        return np.maximum(self.least() + _AS_GOOD, self._goal - NEAR)


def needed(tubes: Sequence[TightTube], coverages: Sequence[Coverage]) -> list[TightTube]:
    """Return the tubes that some limit needs, and always the first.

    The oldest are dropped first.
    """
    kept, levels = list(tubes), [coverage.enough() for coverage in coverages]
    for tube in tubes[1:]:
        pairs = zip(coverages, levels, strict=True)
        if all((coverage.least(without=tube) <= level).all() for coverage, level in pairs):
            kept.remove(tube)
            for coverage in coverages:
                coverage.bounds.pop(tube, None)
    return kept
