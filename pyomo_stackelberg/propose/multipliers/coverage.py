"""Tubes on demand: more where a limit is close, and none that the others make needless."""

from __future__ import annotations

from collections.abc import Sequence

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
        while broken < (_TUBES_WHEN_BROKEN if self._movable else 1):
            excess = np.where(pending, self.least() - self._goal, 0)
            if not excess.max() > 0:
                return
            worst = int(excess.argmax())
            row = int(rows[worst])
            own = [target for target in reversed(targets[1:]) if target.condition is limit]
            nearest = min(own, key=lambda target: abs(target.row - row), default=targets[0])
            aimed = aim_at(self._discretisation, sketch, limit, row, nearest.outline.multipliers)
            if aimed and aimed.outline.strength == 1:
                targets.append(aimed)
                self.add(aimed)
            if (bound := self.least()[worst]) > _BROKEN:
                broken, reach = broken + 1, len(rows) // 6
            else:
                reach = _REACH * (bound > self._goal[worst])
            pending[np.abs(rows - row) <= reach] = False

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
