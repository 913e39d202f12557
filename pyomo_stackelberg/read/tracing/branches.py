"""Finds every branch that a function of time takes over the horizon, and where.

One run on a stand-in shows the comparisons that the function makes. The same code runs until one of
them changes its outcome, so the run covers an interval. The rest of the horizon is tried in turn
until none is left.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.size_limits import MAX_PIECES
from .compiled_pyomo import operators_with_frames
from .enclosures import UndecidedError, sign_changes
from .formulas import Formulas, Node
from .stand_in import FloatStandIn, Run, StandIn, Test, value_of
from .watching import Watch

_INSIDE = (math.sqrt(5) - 1) / 2
"""The share of an interval at which it is tried. No round number lines up with it."""


@dataclass(frozen=True)
class Branch:
    """An interval of time on which the function's comparisons all keep their outcomes."""

    low: float
    high: float
    tests: list[Test]
    numbers: Mapping[Any, Any]
    """The results by key: each is a Node, or a float if it shows no dependence on time."""


class Tracer:
    """The formulas and roots that the traced functions of one model share."""

    def __init__(self, horizon: tuple[float, float], building: Callable[[], str] = str) -> None:
        self.horizon, self.building = (float(horizon[0]), float(horizon[1])), building
        self.formulas = Formulas()
        self._roots: dict[Node, tuple[float, float, list[float]]] = {}

    def roots(self, gap: Node, low: float, high: float) -> list[float]:
        """Return ascending times that include each sign change of `gap` in [low, high]."""
        if gap.line is not None:
            slope, offset = gap.line
            return [-offset / slope + 0.0] if slope and math.isfinite(offset / slope) else []
        known = self._roots.get(gap)
        if known is None or low < known[0] or high > known[1]:
            known = self._roots[gap] = low, high, sign_changes(gap, low, high)
        return known[2]


class Branches:
    """The branches of `function`, which maps the user's time to numbers by key."""

    def __init__(self, function: Callable[[Any], Mapping[Any, Any]], tracer: Tracer) -> None:
        self._function, self._tracer = function, tracer
        self._kind: type[StandIn] = StandIn
        self.found: list[Branch] = []
        """The branches, in order of time."""
        self.hidden_in: set[str] = set()
        """The components in which time escaped the trace, so that branches may be missing."""
        self.looked_up_in: set[str] = set()
        self.measures_distance = False
        self.needs_floats = False
        """Whether the function computes something else unless time is a plain float."""
        self._tested: set[float] = set()
        self._at_ends: set[float] = set()
        self._mentioned: dict[Any, set[float]] = {}
        self._explore()
        self.found.sort(key=lambda branch: branch.low)
        self._lows = [branch.low for branch in self.found]

    @property
    def is_exact(self) -> bool:
        return not self.hidden_in and not self.looked_up_in

    @property
    def switches(self) -> set[float]:
        """The times at which a comparison changes its outcome. They may be ends of the horizon."""
        ends = {end for branch in self.found for end in (branch.low, branch.high)}
        return ends - set(self._tracer.horizon) | self._at_ends

    def instants(self) -> set[float]:
        """Return the inner times at which the function may act as it does on neither side."""
        start, end = self._tracer.horizon
        times = self._tested | self.switches
        # The root of a test such as 3 * t == 0.9 is a round number only up to rounding.
        times |= {near for t in times if abs((near := float(f"{t:.12g}")) - t) < 64 * math.ulp(t)}
        return {t for t in times if start < t < end and self.stands_alone(t)}

    def mentioned_times(self) -> set[float]:
        """Return guesses at the instants that the function singles out in untraced code."""
        start, end = self._tracer.horizon
        return {time for own in self._mentioned.values() for time in own if start < time < end}

    def stands_alone(self, time: float) -> bool:
        """Return whether the comparisons at `time` differ from those just before and after."""
        try:
            # A float goes first, so that a cache in the user's code never stores a stand-in.
            self._function(float(time))
            tests = self._run(float(time))[0].tests
        except Exception:
            return True
        near = 64 * math.ulp(time)
        return all(tests != branch.tests for branch in self.within(time - near, time + near))

    def within(self, low: float, high: float) -> list[Branch]:
        first = max(bisect.bisect(self._lows, low) - 1, 0)
        return self.found[first : bisect.bisect(self._lows, high)]

    def _run(self, time: float) -> tuple[Run, Mapping[Any, Any]]:
        tracer = self._tracer
        with np.errstate(all="ignore"), operators_with_frames(), Watch(StandIn) as watch:
            run = Run(tracer.formulas, watch, tracer.building, mentioned=self._mentioned)
            numbers = self._function(self._kind(time, tracer.formulas.time, run))
        if watch.asked_type or watch.turned_down:
            run.hidden_in.add("")
        self.needs_floats |= watch.asked_type
        return run, numbers

    def _checked_run(self, time: float) -> tuple[Run, Mapping[Any, Any]] | None:
        """Return a run on a stand-in, or None if the function fails on it.

        The run is compared with one on a float, since the function may catch errors or ask for
        types. A difference is noted in `hidden_in`.
        """
        plain = self._function(time)
        for kind in (FloatStandIn,) if self._kind is FloatStandIn else (StandIn, FloatStandIn):
            self._kind = kind
            try:
                run, numbers = self._run(time)
            except Exception:
                self.hidden_in.add("")
                continue
            if _agree(plain, numbers):
                return run, numbers
            self.hidden_in.add("")
            if kind is FloatStandIn:
                self.needs_floats |= _differ(plain, numbers)
                return run, numbers
        return None

    def _explore(self) -> None:
        gaps = [self._tracer.horizon]
        for _ in range(2 * MAX_PIECES):
            if not gaps:
                return
            low, high = gaps.pop()
            time = low + _INSIDE * (high - low)
            if (result := self._checked_run(time)) is None:
                continue
            run, numbers = result
            self.hidden_in |= run.hidden_in
            self.looked_up_in |= run.looked_up_in
            self.measures_distance |= run.measures_distance
            first, last = self._extent(run.tests, time, low, high)
            nodes = {key: x.node if isinstance(x, StandIn) else x for key, x in numbers.items()}
            self.found.append(Branch(first, last, run.tests, nodes))
            rest = (low, first), (last, high)
            gaps += [(a, b) for a, b in rest if b - a > 8 * math.ulp(max(abs(a), abs(b)))]
        self.found.clear()
        self._tested.clear()
        self.hidden_in.add("")

    def _extent(
        self, tests: list[Test], time: float, low: float, high: float
    ) -> tuple[float, float]:
        """Return the interval around `time` on which all tests keep their outcomes.

        They are taken in order, since each is made only where the earlier ones hold.
        """
        for test in tests:
            try:
                roots = self._tracer.roots(test.gap, low, high)
            except UndecidedError:
                self.hidden_in.add("")
                continue
            if test.equality and not test.outcome and test.gap.line is not None:
                self._tested.update(root for root in roots if low <= root <= high)
                continue
            start, end = self._tracer.horizon
            near = 64 * math.ulp(max(abs(start), abs(end)))
            self._at_ends |= {t for t in (start, end) for root in roots if abs(root - t) <= near}
            after = bisect.bisect(roots, time)
            low, high = max([low, *roots[:after][-1:]]), min([high, *roots[after : after + 1]])
        return low, high


def _agree(plain: Mapping[Any, float], traced: Mapping[Any, Any]) -> bool:
    # A formula that is zero here leaves keys of its own, since Pyomo drops only a plain zero.
    idle = any(isinstance(x, StandIn) and x.number in (0, 1) for x in traced.values())
    return (idle or plain.keys() == traced.keys()) and not _differ(plain, traced)


def _differ(plain: Mapping[Any, float], traced: Mapping[Any, Any]) -> bool:
    shared = plain.keys() & traced.keys()
    return not all(math.isclose(plain[key], value_of(traced[key]), rel_tol=1e-9) for key in shared)
