"""Estimating the worst cases of one strategy, with more tubes wherever a limit is close."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..certify import TubePlan
from ..problem import Array, Condition, Piecewise
from .grid import SAMPLES
from .rows import Margins, sample_mask
from .sketch import Multipliers, Seeds, Sketch
from .targets import Target, aim_at
from .toolkit import Discretisation

NEAR = 5e-3
"""A limit this close may come to bind, so its bound should be tight."""
_BROKEN = 0.02
"""Beyond this a limit fails plainly, and more tubes would only repeat that."""
_FAR = 0.1
_TUBES_WHEN_BROKEN = 3
_REACH = 4
"""The samples on either side that one tube is taken to cover while the leader still moves."""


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
        return tuple(
            target.outline.multipliers.plan(self.discretisation.sketcher.mesh)
            for target in self.targets
        )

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
        worst = gauge.sensitivity(section)
        by_steps = sketch.gradient(outline, Seeds(np.array([row]), worst.y, worst.W)).inputs
        if not toolkit.steps_need_dynamics:
            return by_steps, worst.u
        idle = np.zeros_like(worst.inputs)
        by_x, by_u = gauge.majorant.slopes(sketch.nominal[[row]], section.u, idle, section.d)
        return by_steps - sketch.nominal_gradient(row, by_x[0]), worst.u - by_u


def _bounds(discretisation: Discretisation, limit: Condition, target: Target, rows: Array) -> Array:
    gauge, outline = discretisation.toolkit.certifier.gauge(limit), target.outline
    return gauge.excess(outline.end if limit.when == "end" else outline.sections.take(rows), -_FAR)


class _Surveyor:
    def __init__(
        self,
        discretisation: Discretisation,
        sketch: Sketch,
        targets: list[Target],
        margins: Margins,
        movable: bool,
    ) -> None:
        self.discretisation, self.sketch, self.targets = discretisation, sketch, targets
        self._margins, self._movable = margins, movable

    def tighten(self, limit: Condition, rows: Array) -> None:
        """Aim tubes at the worst times of one limit, until what remains is real or harmless."""
        discretisation, targets = self.discretisation, self.targets
        least = np.full(len(rows), np.inf)
        own_first = sorted(targets, key=lambda target: target.condition is not limit)
        for target in own_first:
            open_rows = np.flatnonzero(least > -_FAR)
            if len(open_rows):
                least[open_rows] = np.fmin(
                    least[open_rows], _bounds(discretisation, limit, target, rows[open_rows])
                )
        goal = -self._margins[limit][rows // len(SAMPLES)] - NEAR * self._movable
        stale = {id(target) for target in targets[1:] if target.condition is limit}
        pending, broken = np.ones(len(rows), bool), 0
        while (pending & (least > goal)).any() and broken < (
            _TUBES_WHEN_BROKEN if self._movable else 1
        ):
            worst = int(np.where(pending, least - goal, -np.inf).argmax())
            row = int(rows[worst])
            own = [target for target in targets[1:] if target.condition is limit]
            nearest = min(own, key=lambda target: abs(target.row - row), default=targets[0])
            moved = id(nearest) in stale and abs(nearest.row - row) <= _REACH
            aimed = aim_at(discretisation, self.sketch, limit, row, nearest.outline.multipliers)
            if aimed and aimed.outline.strength == targets[0].outline.strength:
                if moved:
                    targets[targets.index(nearest)] = aimed
                else:
                    targets.append(aimed)
                open_rows = np.flatnonzero(least > goal)
                least[open_rows] = np.fmin(
                    least[open_rows], _bounds(discretisation, limit, aimed, rows[open_rows])
                )
            if least[worst] > _BROKEN:
                broken, reach = broken + 1, len(rows) // 6
            else:
                reach = _REACH * (least[worst] > goal[worst])
            pending[np.abs(rows - row) <= reach] = False


def take_survey(
    discretisation: Discretisation,
    strategy: Piecewise,
    margins: Margins,
    inherited: Sequence[tuple[Condition, int, Multipliers]] = (),
    *,
    movable: bool,
) -> Survey | None:
    """`movable` says that the leader may yet use any room that a tighter bound frees.

    None means that no tube lasts, however weak its remainder.
    """
    toolkit, sketch = discretisation.toolkit, Sketch(discretisation.sketcher, strategy)
    problem, last = toolkit.problem, len(discretisation.sample_times) - 1
    first = aim_at(
        discretisation, sketch, toolkit.payoff, last, inherited[0][2] if inherited else None
    )
    if first is None:
        return None
    targets = [first]
    for condition, row, multipliers in inherited[1:]:
        if outline := sketch.outline(multipliers, first.outline.strength):
            targets.append(Target(condition, row, outline))
    rows = {
        limit: np.flatnonzero(sample_mask(problem, discretisation.grid, limit))
        for limit in problem.limits
    }
    surveyor = _Surveyor(discretisation, sketch, targets, margins, movable)
    for limit in problem.limits:
        if first.outline.strength == 1 and not toolkit.certifier.gauge(limit).certain:
            surveyor.tighten(limit, rows[limit])
    bounds, owners = {}, {}
    for limit in problem.limits:
        bounds[limit], owners[limit] = np.full(last + 1, -np.inf), np.zeros(last + 1, int)
        bounds[limit][rows[limit]] = np.inf
        for index, target in enumerate(
            targets[:1] if toolkit.certifier.gauge(limit).certain else targets
        ):
            open_rows = np.flatnonzero(bounds[limit] > -_FAR)
            if len(open_rows):
                values = _bounds(discretisation, limit, target, open_rows)
                better = values < bounds[limit][open_rows]
                bounds[limit][open_rows[better]], owners[limit][open_rows[better]] = (
                    values[better],
                    index,
                )
    used = sorted({0, *(int(index) for each in owners.values() for index in each)})
    owners = {limit: np.searchsorted(used, each) for limit, each in owners.items()}
    value = float(toolkit.certifier.gauge(toolkit.payoff).bound(first.outline.end)[0])
    return Survey(discretisation, sketch, [targets[index] for index in used], value, bounds, owners)


def legacy(survey: Survey | None) -> list[tuple[Condition, int, Multipliers]]:
    """What the next survey can start from."""
    targets = survey.targets if survey else ()
    return [(target.condition, target.row, target.outline.multipliers) for target in targets]
