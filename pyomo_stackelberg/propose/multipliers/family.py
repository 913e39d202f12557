"""Estimates the worst cases of one strategy, with more tubes wherever a limit is close."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...problem import Array, Condition, Piecewise
from ..estimates.estimator import Estimator, Seeds
from ..evidence import TubePlan
from ..grid import SAMPLES
from ..rows import Margins
from ..workspace import Discretisation
from .coverage import Coverage, needed
from .tight_tubes import TightTube, payoff_tube

_LARGEST_EXCESS = 1e6
"""An infinite bound counts as this, so that strategies can still be compared."""


@dataclass(frozen=True, eq=False)
class TubeFamily:
    """The tubes of one strategy, and the bounds that they give on the payoff and the limits."""

    discretisation: Discretisation
    estimator: Estimator
    tight_tubes: Sequence[TightTube]
    """The first of these is the payoff's tube."""
    value: float
    bounds: dict[Condition, Array]
    """Each limit's bound by sample. It is -inf where the limit has no row."""
    owners: dict[Condition, Array]
    """The index of the tube that gives each of those bounds."""

    @property
    def strength(self) -> float:
        return self.tight_tubes[0].estimate.strength

    @cached_property
    def plans(self) -> tuple[TubePlan, ...]:
        return tuple(map(self._plan_of, self.tight_tubes))

    def _plan_of(self, tube: TightTube) -> TubePlan:
        hurry = self.discretisation.workspace.hurry
        plan = tube.estimate.multipliers.plan(self.discretisation.stepper.mesh)
        totals = tuple(total.sharpest(hurry) for total in tube.totals.values())
        return replace(plan, totals=totals) if totals else plan

    def excess(self, margins: Margins) -> float:
        """Return by how much the limits miss their margins, forgiving half of the initial ones."""
        excesses = (
            (bounds + np.repeat(margins[limit], len(SAMPLES))).max() - margins.initial[limit] / 2
            for limit, bounds in self.bounds.items()
        )
        return float(sum(np.clip(each, 0, _LARGEST_EXCESS) for each in excesses))

    def nominal(self, condition: Condition, states: Array | None = None) -> Array:
        """Return the condition at each sample under an idle follower.

        It is zero if the leader's step leaves out the dynamics.
        """
        if not self.discretisation.workspace.steps_need_dynamics:
            return np.zeros(len(self.estimator.u))
        p, estimator = self.discretisation.workspace.problem, self.estimator
        w, v = (np.zeros((len(estimator.u), each.numel())) for each in (p.w, p.v))
        evaluate = self.discretisation.workspace.certifier.simulator.evaluator(condition)
        return evaluate(
            estimator.nominal if states is None else states, estimator.u, w, v, estimator.d
        )[0][:, 0]

    @np.errstate(invalid="ignore")
    def back_off_slope(self, condition: Condition, row: int) -> tuple[Array, Array]:
        """Return the back-off's gradient in the inputs at the steps, and in those at `row`.

        The back-off is the bound less `nominal`. The gradient holds NaN if both have an infinite
        slope, as a square root has at zero.
        """
        workspace, estimator = self.discretisation.workspace, self.estimator
        owner = self.owners[condition][row] if condition in self.owners else 0
        estimate = self.tight_tubes[owner].estimate
        support_bound = workspace.certifier.support_bound(condition)
        section = estimate.seen_by(condition, [row])
        total = self.tight_tubes[owner].totals.get(condition)
        if total and not support_bound.bound(section)[0] < total.value:
            by_steps, by_row = estimator.sample_gradient(estimate, *total.slopes), 0 * section.u
        else:
            worst = support_bound.sensitivity(section)
            by_steps = estimator.gradient(estimate, Seeds(np.array([row]), worst.y, worst.W)).inputs
            by_row = worst.u
        if not workspace.steps_need_dynamics:
            return by_steps, by_row
        idle = np.zeros((1, workspace.problem.w.numel()))
        by_x, by_u = support_bound.majorant.slopes(
            estimator.nominal[[row]], section.u, idle, section.d
        )
        return by_steps - estimator.nominal_gradient(row, by_x[0]), by_row - by_u


def tube_family(
    discretisation: Discretisation,
    strategy: Piecewise,
    margins: Margins,
    inherited: Sequence[TightTube],
    *,
    movable: bool,
) -> TubeFamily | None:
    """Return the tubes of `strategy`, or None if no tube lasts even at a small strength.

    They start from the `inherited` ones. For `movable`, see `Coverage`.
    """
    workspace, estimator = discretisation.workspace, Estimator(discretisation.stepper, strategy)
    problem, samples = workspace.problem, len(discretisation.sample_times)
    first = payoff_tube(
        discretisation, estimator, inherited[0].estimate.multipliers if inherited else None
    )
    if first is None:
        return None
    tight_tubes = [first]
    for tube in inherited[1:]:
        if estimate := estimator.estimate(tube.estimate.multipliers, first.estimate.strength):
            tight_tubes.append(TightTube(tube.condition, tube.row, estimate))
    coverages = {
        limit: Coverage(discretisation, limit, margins[limit], movable) for limit in problem.limits
    }
    for limit, coverage in coverages.items():
        for tube in sorted(tight_tubes, key=lambda tube: tube.condition is not limit):
            coverage.add(tube)
        if first.estimate.strength == 1:
            coverage.tighten(estimator, tight_tubes)
    tight_tubes = needed(tight_tubes, list(coverages.values()))
    bounds, owners = {}, {}
    for limit, coverage in coverages.items():
        bounds[limit], owners[limit] = np.full(samples, -np.inf), np.zeros(samples, int)
        bounds[limit][coverage.rows] = coverage.least()
        places = np.array([tight_tubes.index(tube) for tube in coverage.bounds])
        owners[limit][coverage.rows] = places[np.argmin(list(coverage.bounds.values()), axis=0)]
    return TubeFamily(
        discretisation, estimator, tight_tubes, first.payoff_bound(workspace), bounds, owners
    )
