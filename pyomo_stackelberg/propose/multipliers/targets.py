"""A tube that is tight for one function at one time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...deadline import Deadline
from ...problem import Condition
from ...tubes.equations import TubeEquations
from ...tubes.gauge import Gauge
from ..follower.aim import Heading
from ..grid import SAMPLES
from ..toolkit import Discretisation, Toolkit
from .polish import polish
from .shaping import OVERALL_SIZE, Focus, shape, sweep
from .sketch import Multipliers, Outline, Seeds, Sketch
from .totals import Condensed, Total

_POLISHES = 100
_BLENDS, _SHARES = 4, (0.6, 0.45, 0.3, 0.2, 0.1, 0.03)
"""So many duals are blended in turn, each with the best of these shares."""
_CRUDE = 2e-3
_FAR = 0.1
_NEIGHBOURS = np.array([0, -1, -0.5, 0.5, 1])
_NEIGHBOUR_WEIGHTS = np.array([1, 0.002, 0.005, 0.005, 0.002])
"""A little weight on nearby times keeps the tube useful there."""


@dataclass(frozen=True, eq=False)
class Target:
    condition: Condition
    row: int
    """The sample at which the tube is tight."""
    outline: Outline
    optimal: bool = False
    """Whether no better multipliers exist on this mesh."""
    totals: Mapping[Condition, Total] = field(default_factory=dict)
    """Bounds on conditions with integrals, with this tube as their host."""

    def bound_on(self, toolkit: Toolkit) -> float:
        """The payoff's, if this is the first target."""
        total = self.totals.get(toolkit.payoff)
        gauge = toolkit.certifier.gauge(toolkit.payoff)
        return total.value if total else float(gauge.bound(self.outline.end)[0])


def focus_on(
    discretisation: Discretisation, condition: Condition, row: int, blur: float | None = None
) -> Focus:
    gauge = discretisation.toolkit.certifier.gauge(condition)
    if gauge.certain:
        return OVERALL_SIZE
    if condition.when == "end":
        return Focus(gauge, np.array([row]), np.ones(1), at_end=True)
    weights = _NEIGHBOUR_WEIGHTS if blur is None else _NEIGHBOUR_WEIGHTS**0.25
    if blur is None:
        blur = 1.5 * discretisation.grid.lengths[row // len(SAMPLES)]
    times = discretisation.sample_times[row] + blur * _NEIGHBOURS
    rows = np.abs(discretisation.sample_times[:, None] - times).argmin(0)
    return Focus(gauge, np.where(times == times[0], row, rows), weights)


def heading_for(
    discretisation: Discretisation,
    condition: Condition,
    row: int,
    outline: Outline,
    concave: bool = True,
) -> Heading:
    """Towards the worst point of the outline."""
    section = outline.end if condition.when == "end" else outline.sections.take([row])
    toolkit, (element, sample) = discretisation.toolkit, divmod(row, len(SAMPLES))
    gauge = toolkit.certifier.gauge(condition)
    x, w = section.y[0, : toolkit.equations.layout.n], np.zeros(toolkit.problem.w.numel())
    if not gauge.majorant.affine:
        worst = gauge.sensitivity(section)
        x, w = worst.states[0], worst.inputs[0]
    compass = toolkit.compass(condition)
    return compass.heading(element, SAMPLES[sample], concave, x, section.u, w, section.d)


def _from_duals(
    discretisation: Discretisation,
    sketch: Sketch,
    condition: Condition,
    row: int,
    known: Outline | None,
) -> Multipliers | None:
    toolkit, layout = discretisation.toolkit, discretisation.toolkit.equations.layout
    plain = sketch.outline(discretisation.sketcher.neutral, strength=1e-9)
    if plain is None:
        return None
    heading = heading_for(discretisation, condition, row, known or plain)
    direction, Q = heading.gradient[layout.moved], layout.ellipsoids(plain.sections.y[row])[1]
    width = np.sqrt(abs(direction @ Q @ direction)) + np.abs(heading.hessian).max() * np.trace(Q)
    if not width > 1e-9:
        return None
    states = discretisation.at_supports(sketch.nominal)
    duals = discretisation.duals.solve(sketch.strategy, heading, width, states, toolkit.deadline)
    if duals is None or condition.when == "end":
        return duals and replace(duals, backward=None)
    slots, later = toolkit.equations.path.slots, slice(heading.element + 1, None)
    spent = discretisation.grid.lengths[:, None] * duals.forward
    ahead = spent[heading.element :, slots.beta][:, toolkit.equations.path.reads_states].sum()
    forward = duals.forward.copy()
    typical = duals.forward[: heading.element + 1, slots.alpha].mean(0)
    forward[later, slots.alpha] = np.maximum(forward[later, slots.alpha], typical)
    looks_ahead = ahead + duals.final.sum() > 1e-3 * width
    return replace(duals, forward=forward, backward=duals.backward if looks_ahead else None)


def _is_linear(equations: TubeEquations, gauge: Gauge | None) -> bool:
    return bool(gauge and equations.exact and gauge.majorant.affine and not gauge.reads_inputs)


def _if_optimal(
    sketch: Sketch, focus: Focus, duals: Multipliers, deadline: Deadline
) -> Outline | None:
    """In a linear game the duals cannot be bettered, unless the scheme that gave them is crude."""
    equations = sketch.sketcher.equations
    plain = sketch.outline(duals) if _is_linear(equations, focus.gauge) else None
    if plain is None or (focus.at_end and sketch.sketcher.resolved):
        return plain
    swept = sweep(sketch, focus, plain, 1 if focus.at_end else 2, deadline)
    if focus.score(plain, equations) - focus.score(swept, equations) > _CRUDE:
        return None
    return plain if focus.at_end else swept


def aim_at(
    discretisation: Discretisation,
    sketch: Sketch,
    condition: Condition,
    row: int,
    inherited: Multipliers | None,
    blur: float | None = None,
) -> Target | None:
    """The best tube that can be found, starting also from `inherited`. None if all diverge."""
    toolkit, equations = discretisation.toolkit, discretisation.toolkit.equations
    focus, deadline = focus_on(discretisation, condition, row, blur), toolkit.deadline
    candidates: list[Outline | None] = []
    if toolkit.has_duals and focus.gauge is not None:
        known = sketch.outline(inherited) if inherited else None
        if duals := _from_duals(discretisation, sketch, condition, row, known):
            if outline := _if_optimal(sketch, focus, duals, deadline):
                return Target(condition, row, outline, optimal=True)
            candidates.append(shape(sketch, focus, duals, deadline, persist=not inherited))
    if inherited:
        candidates.append(shape(sketch, focus, inherited, deadline, persist=False))
    if not (inherited and any(candidates)):
        neutral = discretisation.sketcher.neutral
        candidates.append(shape(sketch, focus, neutral, deadline))
        if equations.budgets:  # sweeps cannot raise a weight from zero
            rates = equations.path.minorants[equations.path.slots.rules :]
            spending = replace(neutral, budgets=np.array([float(each.quadratic) for each in rates]))
            candidates.append(shape(sketch, focus, spending, deadline))
    outlines = [each for each in candidates if each]
    if not outlines:
        return None
    best = min(outlines, key=lambda each: (-each.strength, focus.score(each, equations)))
    return Target(
        condition, row, best, _is_linear(equations, focus.gauge) and not toolkit.has_duals
    )


def _with_totals(discretisation: Discretisation, target: Target) -> Target:
    """For those conditions that the tube alone bounds worse, unless they are far from binding."""
    toolkit, outline, totals = discretisation.toolkit, target.outline, {}
    for condition in (toolkit.payoff, *toolkit.problem.limits) if outline.strength == 1 else ():
        if relaxed := toolkit.relaxed(condition):
            sections = outline.end if condition.when == "end" else outline.sections
            plain = toolkit.certifier.gauge(condition).bound(sections).max()
            if condition is toolkit.payoff or plain > -_FAR:
                model = Condensed(relaxed, discretisation.grid, toolkit.modes.fastest, outline)
                if (total := model.solve(toolkit.deadline)) and total.value < plain:
                    totals[condition] = total
    return replace(target, totals=totals)


def first_target(
    discretisation: Discretisation, sketch: Sketch, inherited: Multipliers | None
) -> Target | None:
    """The payoff's tube, with the totals that it hosts."""
    toolkit, last = discretisation.toolkit, len(discretisation.sample_times) - 1
    relaxed = toolkit.relaxed(toolkit.payoff)
    # Where any host will do, sweeps could only spread its multipliers too far to be integrated.
    if relaxed and relaxed.exact and (outline := sketch.outline(discretisation.sketcher.neutral)):
        target = _with_totals(discretisation, Target(toolkit.payoff, last, outline))
        if toolkit.payoff in target.totals:
            return target
    aimed = aim_at(discretisation, sketch, toolkit.payoff, last, inherited)
    return aimed and _with_totals(discretisation, aimed)


def _blended(
    discretisation: Discretisation, sketch: Sketch, target: Target, focus: Focus
) -> Outline:
    """Where several replies are equally bad, the best multipliers lie between the duals of each."""
    toolkit, blend = discretisation.toolkit, None
    curved = focus.gauge and not focus.gauge.majorant.affine

    def best_of(*outlines: Outline | None) -> Outline | None:
        lasting = filter(None, outlines)
        return min(lasting, key=lambda each: focus.score(each, toolkit.equations), default=None)

    for _ in range(_BLENDS if curved and toolkit.has_duals else 0):
        last = blend or target.outline
        if not (duals := _from_duals(discretisation, sketch, target.condition, target.row, last)):
            break
        tried = [last.multipliers.towards(duals, share) for share in _SHARES] if blend else [duals]
        if (blend := best_of(blend, *map(sketch.outline, tried))) is last:
            break
    loosened, path = None, toolkit.equations.path
    if blend and any(path.reads_inputs):
        # IPOPT's barrier leaves a price on the inputs' box, even where a rule binds in its place.
        forward = blend.multipliers.forward.copy()
        forward[:, path.slots.alpha] /= 100
        loosened = sketch.outline(replace(blend.multipliers, forward=forward))
    return best_of(target.outline, blend, loosened) or target.outline


def polished(discretisation: Discretisation, sketch: Sketch, target: Target) -> Outline | None:
    """A tighter tube for the payoff, where duals and sweeps are not already the best there is."""
    equations, focus = (
        discretisation.toolkit.equations,
        focus_on(discretisation, target.condition, target.row),
    )
    if focus.gauge is None or target.outline.strength < 1 or target.optimal:
        return None
    if total := target.totals.get(target.condition):
        # A total that needs no host got a round one. Where one reply is worst, a tube can beat it.
        aimed = total.model.relaxed.exact and aim_at(
            discretisation, sketch, target.condition, target.row, None
        )
        better = aimed and focus.score(aimed.outline, equations) < total.value
        return aimed.outline if aimed and better else None

    def objective(outline: Outline) -> tuple[float, Seeds]:
        return focus.score(outline, equations), focus.seeds(outline, equations)

    parts, deadline = ["start", "forward", "final", "budgets"], discretisation.toolkit.deadline
    start = _blended(discretisation, sketch, target, focus)
    outline = polish(sketch, start, parts, objective, _POLISHES, deadline)
    gain = focus.score(target.outline, equations) - focus.score(outline, equations)
    return outline if gain > 1e-4 * min(OVERALL_SIZE.score(outline, equations), 1) else None
