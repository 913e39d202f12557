"""Bounds the range of a variable at one time, by cuts and cells for each side."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ...certify import Unproved
from ...certify.arithmetic import Cells
from ...certify.cells import Cover, Steps, Target
from ...deadline import UNLIMITED
from ...problem import Array, Condition
from ...problem.integration import Diverged
from ..evidence import Certifier
from ..evidence.plays import Play
from .climbing import ONE_SPAN, climb
from .covering import cover, narrowed
from .goals import Gap
from .nodes import mesh_for
from .plan import NO_HINTS, Plan, hints_from
from .workbench import Workbench

_EFFORT = 4.0
"""The effort for each side in each round, and for a first enclosure if the result has none."""
_NARROWED = 0.6
"""Bounds that shrink to this share of their width call for another round, with a finer goal."""


class Extremes:
    """Bounds the ranges of variables under the strategy of one result."""

    def __init__(
        self, certifier: Certifier, near: Play, plan: Plan | None, known: Cover | None
    ) -> None:
        """`near` is a legal reply. `known` is the cover of the `plan`."""
        self._certifier, self._near, self._plan = certifier, near, plan
        self._known = self._latest = known

    @cached_property
    def _shared_bench(self) -> Workbench:
        return Workbench(self._certifier, self._near.strategy, _EFFORT, UNLIMITED)

    def _bench(self, effort: float) -> Workbench:
        self._shared_bench.restart(effort)
        return self._shared_bench

    @cached_property
    def narrow_cover(self) -> Cover | None:
        """A cover that is narrow at all times, whereas the result's own only had to last."""
        with np.errstate(all="ignore"):
            return self._known and narrowed(self._bench(_EFFORT), self._known)

    def _cover(self, time: float) -> Cover | None:
        """Return a cover that has a node at this time, or None if none is found."""
        if not (self._latest and time in self._latest.breaks):
            plan, bench = self._plan, self._bench(np.inf if self._plan else _EFFORT)
            mesh = plan.mesh if plan else mesh_for(bench, [self._near], 1)
            if mesh is None:
                return None
            steps = Steps(bench.system, bench.known, np.union1d(mesh, time))
            self._latest = cover(bench, steps, hints_from(plan.cover) if plan else NO_HINTS)
        return self._latest

    @np.errstate(all="ignore")
    def tops(
        self, sides: Sequence[Condition], scaled: Condition, time: float, share: float
    ) -> Array:
        """Return upper bounds on the `sides`, which are a variable's negative and the variable.

        They are tight to about this `share` of its range. `scaled` is the variable as a function of
        the search's variables.
        """
        tops, simulator = np.full(2, np.inf), self._certifier.simulator
        best, width = [self._near] * 2, np.inf

        def reached(sign: int, play: Play) -> float:
            return sign * float(simulator.values(play, scaled, np.array([time]))[0])

        with suppress(Diverged, Unproved):
            if found := self._cover(time):
                node = int(np.searchsorted(found.breaks, time))
                tops = np.array([found.top(side, Cells.at(time), None)[0] for side in sides])
            while found and 0 < tops.sum() < _NARROWED * width:
                width = tops.sum()
                for k, side in enumerate(sides):
                    bench = self._bench(_EFFORT)
                    goal = Gap(bench, partial(reached, 2 * k - 1), best[k], share * width)
                    summit = climb(bench, found, Target(side, node), ONE_SPAN, best[k], goal)
                    tops[k], best[k] = min(tops[k], summit.tops[0]), goal.best
        return tops
