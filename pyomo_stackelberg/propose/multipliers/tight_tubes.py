"""A tube that is tight for one function at one time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...deadline import Deadline
from ...problem import Condition
from ...tubes.equations import TubeEquations
from ...tubes.support_bound import SupportBound
from ..estimates.estimator import Estimator, Multipliers, Seeds, TubeEstimate
from ..follower.headings import Heading
from ..grid import SAMPLES
from ..workspace import Discretisation, Workspace
from .polish import polish
from .shaping import OVERALL_SIZE, Focus, shape, sweep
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
class TightTube:
    condition: Condition
    row: int
    """The sample at which the tube is tight."""
    estimate: TubeEstimate
    optimal: bool = False
    """Whether no better multipliers exist on this mesh."""
    totals: Mapping[Condition, Total] = field(default_factory=dict)
    """Bounds on conditions with integrals, with this tube as their host."""

    def bound_on(self, workspace: Workspace) -> float:
        """The payoff's, if this is the first target."""
        total = self.totals.get(workspace.payoff)
        support_bound = workspace.certifier.support_bound(workspace.payoff)
        return total.value if total else float(support_bound.bound(self.estimate.end)[0])


def focus_on(
    discretisation: Discretisation, condition: Condition, row: int, blur: float | None = None
) -> Focus:
    support_bound = discretisation.workspace.certifier.support_bound(condition)
    if support_bound.certain:
        return OVERALL_SIZE
    if condition.when == "end":
        return Focus(support_bound, np.array([row]), np.ones(1), at_end=True)
    weights = _NEIGHBOUR_WEIGHTS if blur is None else _NEIGHBOUR_WEIGHTS**0.25
    if blur is None:
        blur = 1.5 * discretisation.grid.lengths[row // len(SAMPLES)]
    times = discretisation.sample_times[row] + blur * _NEIGHBOURS
    rows = np.abs(discretisation.sample_times[:, None] - times).argmin(0)
    return Focus(support_bound, np.where(times == times[0], row, rows), weights)


def heading_for(
    discretisation: Discretisation,
    condition: Condition,
    row: int,
    estimate: TubeEstimate,
    concave: bool = True,
) -> Heading:
    """Towards the worst point of the tube estimate."""
    section = estimate.end if condition.when == "end" else estimate.sections.take([row])
    workspace, (element, sample) = discretisation.workspace, divmod(row, len(SAMPLES))
    support_bound = workspace.certifier.support_bound(condition)
    x, w = section.y[0, : workspace.equations.layout.n], np.zeros(workspace.problem.w.numel())
    if not support_bound.majorant.affine:
        worst = support_bound.sensitivity(section)
        x, w = worst.states[0], worst.inputs[0]
    headings = workspace.headings(condition)
    return headings.heading(element, SAMPLES[sample], concave, x, section.u, w, section.d)


def _from_duals(
    discretisation: Discretisation,
    estimator: Estimator,
    condition: Condition,
    row: int,
    known: TubeEstimate | None,
) -> Multipliers | None:
    workspace, layout = discretisation.workspace, discretisation.workspace.equations.layout
    plain = estimator.estimate(discretisation.stepper.neutral, strength=1e-9)
    if plain is None:
        return None
    heading = heading_for(discretisation, condition, row, known or plain)
    direction, Q = heading.gradient[layout.moved], layout.ellipsoids(plain.sections.y[row])[1]
    width = np.sqrt(abs(direction @ Q @ direction)) + np.abs(heading.hessian).max() * np.trace(Q)
    if not width > 1e-9:
        return None
    states = discretisation.at_supports(estimator.nominal)
    duals = discretisation.duals.solve(
        estimator.strategy, heading, width, states, workspace.deadline
    )
    if duals is None or condition.when == "end":
        return duals and replace(duals, backward=None)
    slots, later = workspace.equations.path.slots, slice(heading.element + 1, None)
    spent = discretisation.grid.lengths[:, None] * duals.forward
    ahead = spent[heading.element :, slots.beta][:, workspace.equations.path.reads_states].sum()
    forward = duals.forward.copy()
    typical = duals.forward[: heading.element + 1, slots.alpha].mean(0)
    forward[later, slots.alpha] = np.maximum(forward[later, slots.alpha], typical)
    looks_ahead = ahead + duals.final.sum() > 1e-3 * width
    return replace(duals, forward=forward, backward=duals.backward if looks_ahead else None)


def _is_linear(equations: TubeEquations, support_bound: SupportBound | None) -> bool:
    return bool(
        support_bound
        and equations.exact
        and support_bound.majorant.affine
        and not support_bound.reads_inputs
    )


def _if_optimal(
    estimator: Estimator, focus: Focus, duals: Multipliers, deadline: Deadline
) -> TubeEstimate | None:
    """In a linear game the duals cannot be bettered, unless the scheme that gave them is crude."""
    equations = estimator.stepper.equations
    plain = estimator.estimate(duals) if _is_linear(equations, focus.support_bound) else None
    if plain is None or (focus.at_end and estimator.stepper.resolved):
        return plain
    swept = sweep(estimator, focus, plain, 1 if focus.at_end else 2, deadline)
    if focus.score(plain, equations) - focus.score(swept, equations) > _CRUDE:
        return None
    return plain if focus.at_end else swept


def tight_tube(
    discretisation: Discretisation,
    estimator: Estimator,
    condition: Condition,
    row: int,
    inherited: Multipliers | None,
    blur: float | None = None,
) -> TightTube | None:
    """The best tube that can be found, starting also from `inherited`. None if all diverge."""
    workspace, equations = discretisation.workspace, discretisation.workspace.equations
    focus, deadline = focus_on(discretisation, condition, row, blur), workspace.deadline
    candidates: list[TubeEstimate | None] = []
    if workspace.has_duals and focus.support_bound is not None:
        known = estimator.estimate(inherited) if inherited else None
        if duals := _from_duals(discretisation, estimator, condition, row, known):
            if estimate := _if_optimal(estimator, focus, duals, deadline):
                return TightTube(condition, row, estimate, optimal=True)
            candidates.append(shape(estimator, focus, duals, deadline, persist=not inherited))
    if inherited:
        candidates.append(shape(estimator, focus, inherited, deadline, persist=False))
    if not (inherited and any(candidates)):
        neutral = discretisation.stepper.neutral
        candidates.append(shape(estimator, focus, neutral, deadline))
        if equations.budgets:  # sweeps cannot raise a weight from zero
            rates = equations.path.minorants[equations.path.slots.rules :]
            spending = replace(neutral, budgets=np.array([float(each.quadratic) for each in rates]))
            candidates.append(shape(estimator, focus, spending, deadline))
    estimates = [each for each in candidates if each]
    if not estimates:
        return None
    best = min(estimates, key=lambda each: (-each.strength, focus.score(each, equations)))
    return TightTube(
        condition, row, best, _is_linear(equations, focus.support_bound) and not workspace.has_duals
    )


def _with_totals(discretisation: Discretisation, tight: TightTube) -> TightTube:
    """For those conditions that the tube alone bounds worse, unless they are far from binding."""
    workspace, estimate, totals = discretisation.workspace, tight.estimate, {}
    for condition in (
        (workspace.payoff, *workspace.problem.limits) if estimate.strength == 1 else ()
    ):
        if relaxed := workspace.relaxed(condition):
            sections = estimate.end if condition.when == "end" else estimate.sections
            plain = workspace.certifier.support_bound(condition).bound(sections).max()
            if condition is workspace.payoff or plain > -_FAR:
                model = Condensed(relaxed, discretisation.grid, workspace.modes.fastest, estimate)
                if (total := model.solve(workspace.deadline)) and total.value < plain:
                    totals[condition] = total
    return replace(tight, totals=totals)


def payoff_tube(
    discretisation: Discretisation, estimator: Estimator, inherited: Multipliers | None
) -> TightTube | None:
    """The payoff's tube, with the totals that it hosts."""
    workspace, last = discretisation.workspace, len(discretisation.sample_times) - 1
    relaxed = workspace.relaxed(workspace.payoff)
    # Where any host will do, sweeps could only spread its multipliers too far to be integrated.
    if (
        relaxed
        and relaxed.exact
        and (estimate := estimator.estimate(discretisation.stepper.neutral))
    ):
        tight = _with_totals(discretisation, TightTube(workspace.payoff, last, estimate))
        if workspace.payoff in tight.totals:
            return tight
    aimed = tight_tube(discretisation, estimator, workspace.payoff, last, inherited)
    return aimed and _with_totals(discretisation, aimed)


def _blended(
    discretisation: Discretisation, estimator: Estimator, tight: TightTube, focus: Focus
) -> TubeEstimate:
    """Where several replies are equally bad, the best multipliers lie between the duals of each."""
    workspace, blend = discretisation.workspace, None
    curved = focus.support_bound and not focus.support_bound.majorant.affine

    def best_of(*estimates: TubeEstimate | None) -> TubeEstimate | None:
        lasting = filter(None, estimates)
        return min(lasting, key=lambda each: focus.score(each, workspace.equations), default=None)

    for _ in range(_BLENDS if curved and workspace.has_duals else 0):
        last = blend or tight.estimate
        if not (duals := _from_duals(discretisation, estimator, tight.condition, tight.row, last)):
            break
        tried = [last.multipliers.towards(duals, share) for share in _SHARES] if blend else [duals]
        if (blend := best_of(blend, *map(estimator.estimate, tried))) is last:
            break
    loosened, path = None, workspace.equations.path
    if blend and any(path.reads_inputs):
        # IPOPT's barrier leaves a price on the inputs' box, even where a rule binds in its place.
        forward = blend.multipliers.forward.copy()
        forward[:, path.slots.alpha] /= 100
        loosened = estimator.estimate(replace(blend.multipliers, forward=forward))
    return best_of(tight.estimate, blend, loosened) or tight.estimate


def polished(
    discretisation: Discretisation, estimator: Estimator, tight: TightTube
) -> TubeEstimate | None:
    """A tighter tube for the payoff, where duals and sweeps are not already the best there is."""
    equations, focus = (
        discretisation.workspace.equations,
        focus_on(discretisation, tight.condition, tight.row),
    )
    if focus.support_bound is None or tight.estimate.strength < 1 or tight.optimal:
        return None
    if total := tight.totals.get(tight.condition):
        # A total that needs no host got a round one. Where one reply is worst, a tube can beat it.
        aimed = total.model.relaxed.exact and tight_tube(
            discretisation, estimator, tight.condition, tight.row, None
        )
        better = aimed and focus.score(aimed.estimate, equations) < total.value
        return aimed.estimate if aimed and better else None

    def objective(estimate: TubeEstimate) -> tuple[float, Seeds]:
        return focus.score(estimate, equations), focus.seeds(estimate, equations)

    parts, deadline = ["start", "forward", "final", "budgets"], discretisation.workspace.deadline
    start = _blended(discretisation, estimator, tight, focus)
    estimate = polish(estimator, start, parts, objective, _POLISHES, deadline)
    gain = focus.score(tight.estimate, equations) - focus.score(estimate, equations)
    return estimate if gain > 1e-4 * min(OVERALL_SIZE.score(estimate, equations), 1) else None
