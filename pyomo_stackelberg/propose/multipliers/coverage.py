"""Tubes on demand: more where a limit is close, and none that the others make needless."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...problem import Array, Condition
from ..grid import SAMPLES
from ..rows import sample_mask
from ..toolkit import Discretisation
from .sketch import Sketch
from .targets import Target, aim_at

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
        toolkit = discretisation.toolkit
        self._discretisation, self._limit, self._movable = discretisation, limit, movable
        self._gauge = toolkit.certifier.gauge(limit)
        self.rows = np.flatnonzero(sample_mask(toolkit.problem, discretisation.grid, limit))
        self._goal = -margins[self.rows // len(SAMPLES)] - NEAR * movable
        self.bounds: dict[Target, Array] = {}
        """Infinite where an earlier tube had left nothing to gain."""

    def least(self, without: Target | None = None) -> Array:
        others = [bounds for target, bounds in self.bounds.items() if target is not without]
        return np.min([np.full(len(self.rows), np.inf), *others], axis=0)

    def add(self, target: Target) -> None:
        bounds, outline = np.full(len(self.rows), np.inf), target.outline
        (unsettled,) = np.nonzero(self.least() > -_FAR)
        if len(unsettled) and not (self._gauge.certain and self.bounds):
            at_end = self._limit.when == "end"
            sections = outline.end if at_end else outline.sections.take(self.rows[unsettled])
            bounds[unsettled] = self._gauge.excess(sections, -_FAR)
        if total := target.totals.get(self._limit):
            bounds = np.fmin(bounds, total.value)
        self.bounds[target] = bounds

    def tighten(self, sketch: Sketch, targets: list[Target]) -> None:
        """Aim tubes at the worst times, until what remains is real or harmless."""
        limit, rows, broken = self._limit, self.rows, 0
        pending = np.full(len(rows), not (self._gauge.certain or limit in targets[0].totals))
        if pending.any():
            self._cover_arc(sketch, targets)
        while broken < (_TUBES_WHEN_BROKEN if self._movable else 1):
            before = self.least()
            excess = np.where(pending, before - self._goal, 0)
            if not excess.max() > 0:
                return
            worst = int(excess.argmax())
            row = int(rows[worst])
            own = [target for target in reversed(targets[1:]) if target.condition is limit]
            nearest = min(own, key=lambda target: abs(target.row - row), default=targets[0])
            aimed = aim_at(self._discretisation, sketch, limit, row, nearest.outline.multipliers)
            self._adopt(aimed, targets)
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
                del self.bounds[targets.pop()]
                reach = len(rows) // 6
            pending[np.abs(rows - row) <= reach] = False

    def _adopt(self, aimed: Target | None, targets: list[Target]) -> None:
        if aimed and aimed.outline.strength == 1:
            targets.append(aimed)
            self.add(aimed)

    def _cover_arc(self, sketch: Sketch, targets: list[Target]) -> None:
        """Where a limit is close for long, one tube for all that time may leave little to gain."""
        discretisation, close = self._discretisation, self.rows[self.least() > self._goal]
        served = any(target.condition is self._limit for target in targets)
        if len(close) > _LONG_ARC and not (served or discretisation.toolkit.has_duals):
            row, times = int(close[len(close) // 2]), discretisation.sample_times[close]
            given, blur = targets[0].outline.multipliers, float(np.ptp(times)) / 2
            self._adopt(aim_at(discretisation, sketch, self._limit, row, given, blur), targets)

    def _least_gain(self, aimed: Target, count: int) -> float:
        """What a further tube must gain to be worth its proof, if there are `count` already."""
        extra = count - _FREE_TUBES[self._discretisation.toolkit.equations.exact]
        if extra < 0 or not self._movable:
            return -np.inf
        section = aimed.outline.sections.take([aimed.row])
        thin = replace(section, y=np.column_stack([section.y[:, :-1], [0.0]]), W=None)
        back_off = float(self._gauge.bound(section)[0] - self._gauge.bound(thin)[0])
        return _WORTH_A_TUBE * abs(back_off) * 1.5**extra

    def enough(self) -> Array:
        """The bounds that would serve as well as the present ones."""
        return np.maximum(self.least() + _AS_GOOD, self._goal - NEAR)


def needed(targets: Sequence[Target], coverages: Sequence[Coverage]) -> list[Target]:
    """Drops tubes, the oldest first, while every limit stays as well served. The first stays."""
    kept, levels = list(targets), [coverage.enough() for coverage in coverages]
    for target in targets[1:]:
        pairs = zip(coverages, levels, strict=True)
        if all((coverage.least(without=target) <= level).all() for coverage, level in pairs):
            kept.remove(target)
            for coverage in coverages:
                coverage.bounds.pop(target, None)
    return kept
