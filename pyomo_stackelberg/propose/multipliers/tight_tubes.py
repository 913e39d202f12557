"""Finds a tube that is tight for one function at one time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...deadline import Deadline
from ...problem import Condition
from ...tubes.equations import TubeEquations
from ...tubes.support_bound import SupportBound
from ..estimates.estimator import Estimator, Seeds, TubeEstimate
from ..estimates.multipliers import Multipliers
from ..follower.headings import Heading
from ..grid import SAMPLES
from ..workspace import Discretisation, Workspace
from .polish import polish
from .shaping import OVERALL_SIZE, Focus, shape, sweep
from .totals import Condensed, Total

_POLISHES = 100
"""Polishing a tube takes at most this many evaluations, which bounds its cost."""
_BLENDS, _SHARES = 4, (0.6, 0.45, 0.3, 0.2, 0.1, 0.03)
"""Up to this many duals are blended in turn, each with the best of these shares."""
_CRUDE = 2e-3
"""If sweeps improve on the duals by more than this, the scheme that gave them was too crude."""
_NEIGHBOURS = np.array([0, -1, -0.5, 0.5, 1])
"""A tube is also weighed at these offsets from its time, in units of the blur."""
_NEIGHBOUR_WEIGHTS = np.array([1, 0.002, 0.005, 0.005, 0.002])
"""A little weight on nearby times keeps the tube useful there."""
_BLUR = 1.5
"""The default blur is this many lengths of an element."""
FAR = 0.1
"""A scaled limit with this much room is far from binding, so its bound need not be tight."""
_LINEARISED = 1e-9
"""At this strength the remainders vanish, so that the tube is that of the linearised game."""
_LEAST_WIDTH = 1e-9
"""The duals' objective is divided by the tube's width, so a thinner tube gets no duals."""
_LEAST_LOOKAHEAD = 1e-3
"""A backward tube is worth its proof if later rules are priced at this share of the width."""
_BOX_DISCOUNT = 100
"""The price that IPOPT's barrier leaves on the inputs' box is also tried this many times lower."""
_LEAST_GAIN = 1e-4
"""A polished tube is worth another proof if it gains this share of its size."""


@dataclass(frozen=True, eq=False)
class TightTube:
    """An estimated tube that is tight for one condition at one sample."""

    condition: Condition
    row: int
    """The sample at which the tube is tight."""
    estimate: TubeEstimate
    optimal: bool = False
    """Whether no better multipliers exist on this mesh."""
    totals: Mapping[Condition, Total] = field(default_factory=dict)
    """Bounds on conditions with integrals, with this tube as their host."""

    def payoff_bound(self, workspace: Workspace) -> float:
        """Return this tube's bound on the payoff, from its total if it has one."""
        total = self.totals.get(workspace.payoff)
        support_bound = workspace.certifier.support_bound(workspace.payoff)
        return total.value if total else float(support_bound.bound(self.estimate.end)[0])


def focus_on(
    discretisation: Discretisation, condition: Condition, row: int, blur: float | None = None
) -> Focus:
    """Return what a tube must minimise to be tight for `condition` around sample `row`."""
    support_bound = discretisation.workspace.certifier.support_bound(condition)
    if support_bound.certain:
        return OVERALL_SIZE
    if condition.when == "end":
        return Focus(support_bound, np.array([row]), np.ones(1), at_end=True)
    weights = _NEIGHBOUR_WEIGHTS if blur is None else _NEIGHBOUR_WEIGHTS**0.25
    if blur is None:
        blur = _BLUR * discretisation.grid.lengths[row // len(SAMPLES)]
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
    """Return the objective that sends the follower towards the estimate's worst point."""
    section = estimate.seen_by(condition, [row])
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
    """Return the duals of the follower's problem for `condition` at `row`, or None."""
    workspace, layout = discretisation.workspace, discretisation.workspace.equations.layout
    plain = estimator.estimate(discretisation.stepper.neutral, strength=_LINEARISED)
    if plain is None:
        return None
    heading = heading_for(discretisation, condition, row, known or plain)
    direction, Q = heading.gradient[layout.moved], layout.ellipsoids(plain.sections.y[row])[1]
    width = np.sqrt(abs(direction @ Q @ direction)) + np.abs(heading.hessian).max() * np.trace(Q)
    if not width > _LEAST_WIDTH:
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
    looks_ahead = ahead + duals.final.sum() > _LEAST_LOOKAHEAD * width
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
    """Return the tube of the duals if no multipliers are better, and else None.

    That is so in a linear game, unless the scheme that gave the duals is crude.
    """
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
    """Return the tightest tube for `condition` at sample `row`, or None if all diverge.

    The search starts from the `inherited` multipliers too. The tube is also useful within `blur` of
    the sample's time.
    """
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


def _with_totals(discretisation: Discretisation, tube: TightTube) -> TightTube:
    """Add a total for each condition that is close to binding and gains from one."""
    workspace, estimate, totals = discretisation.workspace, tube.estimate, {}
    if estimate.strength != 1:
        return tube
    for condition in (workspace.payoff, *workspace.problem.limits):
        if relaxed := workspace.relaxed(condition):
            sections = estimate.end if condition.when == "end" else estimate.sections
            plain = workspace.certifier.support_bound(condition).bound(sections).max()
            if condition is workspace.payoff or plain > -FAR:
                model = Condensed(relaxed, discretisation.grid, workspace.modes.fastest, estimate)
                if (total := model.solve(workspace.deadline)) and total.value < plain:
                    totals[condition] = total
    return replace(tube, totals=totals)


def payoff_tube(
    discretisation: Discretisation, estimator: Estimator, inherited: Multipliers | None
) -> TightTube | None:
    """Return the payoff's tube with the totals that it hosts, or None if all tubes diverge."""
    workspace, last = discretisation.workspace, discretisation.last_row
    relaxed = workspace.relaxed(workspace.payoff)
    # Where any host will do, sweeps could only spread its multipliers too far to be integrated.
    if (
        relaxed
        and relaxed.exact
        and (estimate := estimator.estimate(discretisation.stepper.neutral))
    ):
        tube = _with_totals(discretisation, TightTube(workspace.payoff, last, estimate))
        if workspace.payoff in tube.totals:
            return tube
    found = tight_tube(discretisation, estimator, workspace.payoff, last, inherited)
    return found and _with_totals(discretisation, found)


def _blended(
    discretisation: Discretisation, estimator: Estimator, tube: TightTube, focus: Focus
) -> TubeEstimate:
    """Return the best of the tube and some blends of duals.

    Where several replies are equally bad, the best multipliers lie between the duals of each.
    """
    workspace, blend = discretisation.workspace, None
    curved = focus.support_bound and not focus.support_bound.majorant.affine

    def best_of(*estimates: TubeEstimate | None) -> TubeEstimate | None:
        lasting = filter(None, estimates)
        return min(lasting, key=lambda each: focus.score(each, workspace.equations), default=None)

    for _ in range(_BLENDS if curved and workspace.has_duals else 0):
        last = blend or tube.estimate
        if not (duals := _from_duals(discretisation, estimator, tube.condition, tube.row, last)):
            break
        tried = [last.multipliers.towards(duals, share) for share in _SHARES] if blend else [duals]
        if (blend := best_of(blend, *map(estimator.estimate, tried))) is last:
            break
    loosened, path = None, workspace.equations.path
    if blend and any(path.reads_inputs):
        # IPOPT's barrier leaves a price on the inputs' box, even where a rule binds in its place.
        forward = blend.multipliers.forward.copy()
        forward[:, path.slots.alpha] /= _BOX_DISCOUNT
        loosened = estimator.estimate(replace(blend.multipliers, forward=forward))
    return best_of(tube.estimate, blend, loosened) or tube.estimate


def polished(
    discretisation: Discretisation, estimator: Estimator, tube: TightTube
) -> TubeEstimate | None:
    """Return a tighter tube for the payoff than duals and sweeps gave, or None if none is found."""
    equations = discretisation.workspace.equations
    focus = focus_on(discretisation, tube.condition, tube.row)
    if focus.support_bound is None or tube.estimate.strength < 1 or tube.optimal:
        return None
    if total := tube.totals.get(tube.condition):
        # A total that needs no host got a round one. Where one reply is worst, a tube can beat it.
        rival = total.model.relaxed.exact and tight_tube(
            discretisation, estimator, tube.condition, tube.row, None
        )
        better = rival and focus.score(rival.estimate, equations) < total.value
        return rival.estimate if rival and better else None

    def objective(estimate: TubeEstimate) -> tuple[float, Seeds]:
        return focus.score(estimate, equations), focus.seeds(estimate, equations)

    parts, deadline = ["start", "forward", "final", "budgets"], discretisation.workspace.deadline
    start = _blended(discretisation, estimator, tube, focus)
    estimate = polish(estimator, start, parts, objective, _POLISHES, deadline)
    gain = focus.score(tube.estimate, equations) - focus.score(estimate, equations)
    return (
        estimate if gain > _LEAST_GAIN * min(OVERALL_SIZE.score(estimate, equations), 1) else None
    )
