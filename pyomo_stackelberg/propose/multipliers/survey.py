"""Estimating the worst cases of one strategy, with more tubes wherever a limit is close."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...problem import Array, Condition, Piecewise
from ..evidence import TubePlan
from ..grid import SAMPLES
from ..rows import Margins
from ..toolkit import Discretisation
from .coverage import Coverage, needed
from .sketch import Seeds, Sketch
from .targets import Target, first_target


@dataclass(frozen=True, eq=False)
class Survey:
    discretisation: Discretisation
    sketch: Sketch
    targets: Sequence[Target]
    """The first is the payoff's."""
    value: float
    bounds: dict[Condition, Array]
    """For each limit, by sample. It is -inf where the limit has no row."""
    owners: dict[Condition, Array]
    """The target that gives each bound."""

    @property
    def strength(self) -> float:
        return self.targets[0].outline.strength

    def plans(self) -> tuple[TubePlan, ...]:
        return self._plans

    @cached_property
    def _plans(self) -> tuple[TubePlan, ...]:
        return tuple(map(self._plan_of, self.targets))

    def _plan_of(self, target: Target) -> TubePlan:
        hurry = self.discretisation.toolkit.hurry
        plan = target.outline.multipliers.plan(self.discretisation.sketcher.mesh)
        totals = tuple(total.sharpest(hurry) for total in target.totals.values())
        return replace(plan, totals=totals) if totals else plan

    def excess(self, margins: Margins) -> float:
        """By how much the limits miss their margins, beyond the margins that they start with."""
        excesses = (
            (bounds + np.repeat(margins[limit], len(SAMPLES))).max() - margins.initial[limit] / 2
            for limit, bounds in self.bounds.items()
        )
        return float(sum(np.clip(each, 0, 1e6) for each in excesses))

    def nominal(self, condition: Condition, states: Array | None = None) -> Array:
        """The condition at each sample under an idle follower, if the leader's step models that."""
        if not self.discretisation.toolkit.steps_need_dynamics:
            return np.zeros(len(self.sketch.u))
        p, sketch = self.discretisation.toolkit.problem, self.sketch
        w, v = (np.zeros((len(sketch.u), each.numel())) for each in (p.w, p.v))
        evaluate = self.discretisation.toolkit.certifier.referee.evaluator(condition)
        return evaluate(sketch.nominal if states is None else states, sketch.u, w, v, sketch.d)[0][
            :, 0
        ]

    def premium_slope(self, condition: Condition, row: int) -> tuple[Array, Array]:
        """How the bound's lead over `nominal` changes with the inputs at the steps and the row."""
        toolkit, sketch = self.discretisation.toolkit, self.sketch
        owner = self.owners[condition][row] if condition in self.owners else 0
        outline, gauge = self.targets[owner].outline, toolkit.certifier.gauge(condition)
        section = outline.end if condition.when == "end" else outline.sections.take([row])
        total = self.targets[owner].totals.get(condition)
        if total and not gauge.bound(section)[0] < total.value:
            by_steps, by_row = sketch.sample_gradient(outline, *total.slopes), 0 * section.u
        else:
            worst = gauge.sensitivity(section)
            by_steps = sketch.gradient(outline, Seeds(np.array([row]), worst.y, worst.W)).inputs
            by_row = worst.u
        if not toolkit.steps_need_dynamics:
            return by_steps, by_row
        idle = np.zeros((1, toolkit.problem.w.numel()))
        by_x, by_u = gauge.majorant.slopes(sketch.nominal[[row]], section.u, idle, section.d)
        return by_steps - sketch.nominal_gradient(row, by_x[0]), by_row - by_u


def take_survey(
    discretisation: Discretisation,
    strategy: Piecewise,
    margins: Margins,
    inherited: Sequence[Target],
    *,
    movable: bool,
) -> Survey | None:
    """None if no tube lasts, however weak its remainder."""
    toolkit, sketch = discretisation.toolkit, Sketch(discretisation.sketcher, strategy)
    problem, last = toolkit.problem, len(discretisation.sample_times) - 1
    first = first_target(
        discretisation, sketch, inherited[0].outline.multipliers if inherited else None
    )
    if first is None:
        return None
    targets = [first]
    for target in inherited[1:]:
        if outline := sketch.outline(target.outline.multipliers, first.outline.strength):
            targets.append(Target(target.condition, target.row, outline))
    coverages = {
        limit: Coverage(discretisation, limit, margins[limit], movable) for limit in problem.limits
    }
    for limit, coverage in coverages.items():
        for target in sorted(targets, key=lambda target: target.condition is not limit):
            coverage.add(target)
        if first.outline.strength == 1:
            coverage.tighten(sketch, targets)
    targets = needed(targets, list(coverages.values()))
    bounds, owners = {}, {}
    for limit, coverage in coverages.items():
        bounds[limit], owners[limit] = np.full(last + 1, -np.inf), np.zeros(last + 1, int)
        bounds[limit][coverage.rows] = coverage.least()
        places = np.array([targets.index(target) for target in coverage.bounds])
        owners[limit][coverage.rows] = places[np.argmin(list(coverage.bounds.values()), axis=0)]
    return Survey(discretisation, sketch, targets, first.bound_on(toolkit), bounds, owners)
