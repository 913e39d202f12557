"""A start for problem (26) that satisfies its differential equations."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ...deadline import Deadline
from ...problem import Array, Condition, Piecewise
from ...problem.batch import call
from ...problem.integration import Diverged, Flow
from ...tubes.equations import Stage
from ...tubes.layout import unpack_numbers
from ..estimates.multipliers import Multipliers
from ..evidence import Proposal, TubePlan
from ..evidence.plays import Play
from ..evidence.tube_flow import forward_steps
from ..workspace import Workspace
from .smooth import SmoothEquations

_FLOORS = (0.05, 1e-3, 1e-6)
"""The least alpha and nu, relative to a typical multiplier. Each floor is tried in turn until the
tube does not diverge."""
_BETA_FLOOR = 1e-3
"""The least beta, relative to that floor. IPOPT needs a start strictly inside the bounds."""
_LEAST_WEIGHT = 1e-4
"""The least weight of a final rule or a budget, relative to a typical multiplier, for the same
reason."""
_FIRST_CLIP = 1e-3
"""The first kappa, relative to a typical multiplier. It leaves the forward tube almost as it is."""
_SHARE_OF_RULES = 0.2
"""A typical multiplier is at least this share of the rules' total, since the inputs' multipliers
vanish where the follower is held by its rules alone."""
_BACKWARD_ALPHAS = (1.0, 10.0, 1e2, 1e3, 1e4)
"""The backward tube's alpha and nu, tried in turn. The larger ones are for rules that are not
convex, whose backward tube may escape to infinity."""
_FINAL_WEIGHTS = np.geomspace(0.03, 100, 15)
"""The weights that are tried for a final rule, relative to the total of the inputs' multipliers."""
_FIRST_GROWTH = 2.0
"""The first final cut may multiply a variance by this, well inside the model's own limit."""
_WIDTHS = 1e-2, 1.0
"""The range of `Guess.width`, which scales penalties and so must neither vanish nor dominate."""

_TOLERANCE, _MOST_STEPS = 1e-7, 100_000
"""The integrator's accuracy and effort. These tubes only start and check IPOPT's solution."""
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-4, 1e-5
"""An eigenvalue of Sigma, or rho, may be negative by this much through integration error."""
_CUT_ERROR = 1e-3
"""After the final cut, a variance or rho may be negative by this share of the largest entry."""
_NEGLIGIBLE = 1e-10
"""A tube whose Sigma or rho stays below this has no size by which to balance the two."""


@dataclass(frozen=True, eq=False)
class Guess:
    """Multipliers, with the tubes and the auxiliary state that they give."""

    equations: SmoothEquations
    plan: TubePlan
    forward: Piecewise
    backward: Piecewise | None
    witness: Play
    typical: float
    """The typical size of a forward multiplier."""
    width: float
    """About how much of the worst case is due to the tube's size."""
    room: Callable[[Condition], float]
    """Gives a condition's slack where the game starts, to which its back-off is in proportion."""
    convex: bool
    """Whether the legal replies are known to form a convex set. If not, rules may widen a tube."""

    def integrated_worst_case(self, proposal: Proposal, deadline: Deadline) -> float:
        """Return the worst case without discretisation error, or infinity if a tube diverges."""
        tubes, plan = _Tubes(self.equations, proposal.strategy, deadline), proposal.tubes[0]
        try:
            backward = tubes.backward(plan, tubes.forward(plan)) if plan.clip else None
            return tubes.worst_case(tubes.forward(plan, backward)(1.0), plan.final)
        except Diverged:
            return np.inf


class _Tubes:
    """Integrates the model's tube equations under one strategy, or raises `Diverged`."""

    def __init__(self, equations: SmoothEquations, strategy: Piecewise, deadline: Deadline) -> None:
        self._equations, self._deadline = equations, deadline
        self._known = [strategy, equations.problem.data]

    def _run(
        self, rate: ca.Function, start: Array, *signals: Piecewise, backward: bool
    ) -> Piecewise:
        flow = Flow(rate, _TOLERANCE, _MOST_STEPS)
        signals = (*self._known, *signals)
        return flow.run(start, signals, backward=backward, deadline=self._deadline)

    def forward(self, plan: TubePlan, backward: Piecewise | None = None) -> Piecewise:
        equations, layout = self._equations, self._equations.layout
        opening = np.append(plan.start, plan.budgets)
        start = call(equations.initial, self._known[0](0.0), opening)[0][0]
        steps = forward_steps(equations, plan)
        if backward and plan.clip:
            rate, signals = equations.clipped_forward, [steps, backward, plan.clip]
        else:
            rate, signals = equations.forward, [steps]
        path = self._run(rate, start, *signals, backward=False)
        y = path(path.breaks)
        least = np.linalg.eigvalsh(unpack_numbers(y[:, layout.n : -1])).min(initial=0)
        error = _RELATIVE_ERROR * np.abs(y[:, layout.n :]).max() + _ABSOLUTE_ERROR
        if min(least, y[:, -1].min()) < -error:
            raise Diverged(1.0, y[-1])  # the tube is no longer an ellipsoid
        return path

    def backward(self, plan: TubePlan, forward: Piecewise) -> Piecewise:
        assert plan.backward is not None
        equations, known = self._equations, (each(1.0) for each in self._known)
        end = call(equations.terminal, forward(1.0), *known, plan.opening)[0][0]
        return self._run(equations.backward, end, plan.backward, forward, backward=True)

    def worst_case(self, y: Array, weights: Array, growth: float = np.inf) -> float:
        """Return a bound on the payoff over the final tube y, cut by the weighted final rules.

        It is infinite if the cut leaves no ellipsoid, or multiplies a variance by over `growth`.
        """
        equations, known = self._equations, [each(1.0) for each in self._known]
        (unknowns,) = call(equations.final_cut.solution, y, *known, weights)
        cut = call(equations.final_cut.tube, y, *known, weights, unknowns)[0][0]
        variances = equations.layout.variances
        slack = _CUT_ERROR * np.abs(y[equations.layout.n :]).max()
        if not (cut[-1] >= -slack and (cut[variances] >= -slack).all()):
            return np.inf
        if (cut[variances] / growth > y[variances] + slack).any():
            return np.inf
        return float(np.fmin(call(equations.worst_case, cut, *known)[0][0, 0], np.inf))

    def width(self, y: Array) -> float:
        """Return by how much the payoff on the final tube y can exceed that at its centre."""
        weights, centre = np.zeros(len(self._equations.final_rules)), y.copy()
        centre[self._equations.layout.n :] = 0
        width = self.worst_case(y, weights) - self.worst_case(centre, weights)
        return float(np.clip(np.nan_to_num(width), *_WIDTHS))


def _spent(equations: SmoothEquations, given: Multipliers, mesh: Array) -> tuple[float, float]:
    """Return the total of the inputs' multipliers over the horizon, and that of the rules'."""
    path, start, spent = equations.path.slots, equations.start.slots, np.diff(mesh) @ given.forward
    on_rules = spent[path.beta], given.start[start.beta], given.final, given.budgets
    return (
        float(spent[path.alpha].sum() + given.start[start.alpha].sum()),
        float(sum(map(np.sum, on_rules))),
    )


def _typical(equations: SmoothEquations, given: Multipliers, mesh: Array) -> float:
    on_inputs, on_rules = _spent(equations, given, mesh)
    return max(on_inputs, _SHARE_OF_RULES * on_rules) or 1.0


def _final_weights(tubes: _Tubes, y: Array, given: Array, unit: float) -> Array:
    """Return weights for the final rules, each improved in turn by a search on a grid.

    The certificate finds these for itself, so the alternation may have left them out.
    """
    weights = given
    for k in range(len(given)):
        trials = np.tile(weights, (len(_FINAL_WEIGHTS), 1))
        trials[:, k] = unit * _FINAL_WEIGHTS
        weights = min([weights, *trials], key=lambda each: tubes.worst_case(y, each, _FIRST_GROWTH))
    return weights


def _floored(values: Array, stage: Stage, floor: float) -> Array:
    least = np.full(stage.slots.size, floor)
    least[stage.slots.beta] = floor * _BETA_FLOOR
    return np.maximum(values, least)


def _with_backward_tube(guess: Guess, tubes: _Tubes, mesh: Array) -> Guess:
    """Return the guess with a backward tube, or unchanged if every backward tube diverges.

    That happens where a rule is undefined on a part of the forward tube.
    """
    equations, ones = guess.equations, np.ones((len(mesh) - 1, 1))
    # Only exact equations give a backward tube that is independent of the tube that it clips.
    clip = Piecewise.steps(mesh, _FIRST_CLIP * guess.typical * ones) if equations.exact else None
    for alpha in _BACKWARD_ALPHAS:
        multipliers = np.full(equations.path.slots.size, alpha)
        multipliers[equations.path.slots.beta] = 1.0
        plan = replace(
            guess.plan,
            backward=Piecewise.steps(mesh, ones * multipliers),
            backward_final=np.ones_like(guess.plan.final),
            clip=clip,
        )
        with suppress(Diverged):
            backward = tubes.backward(plan, guess.forward)
            forward = tubes.forward(plan, backward) if clip else guess.forward
            return replace(guess, plan=plan, forward=forward, backward=backward)
    return guess


def make_guess(workspace: Workspace, proposal: Proposal, mesh: Array) -> Guess | None:
    """Return a start made from the alternation's proposal, or None if its tube diverges.

    The alternation's small multipliers would make the collocated tube stiff, so they are raised.
    """
    simulator = workspace.certifier.simulator
    equations = SmoothEquations(workspace.problem, workspace.equations.budgets)
    tubes = _Tubes(equations, proposal.strategy, workspace.deadline)
    found = Multipliers.of(proposal.tubes[0], mesh)
    typical = _typical(equations, found, mesh)
    budgets = proposal.tubes[0].spending(len(equations.budgets))
    for floor in _FLOORS:
        raised = Multipliers(
            _floored(found.start, equations.start, floor * typical),
            _floored(found.forward, equations.path, floor * typical),
            np.maximum(found.final, _LEAST_WEIGHT * typical),
            budgets=np.maximum(budgets, _LEAST_WEIGHT * typical),
        )
        with suppress(Diverged):
            y = tubes.forward(raised.plan(mesh))(mesh)
            final = _final_weights(tubes, y[-1], raised.final, _spent(equations, raised, mesh)[0])
            raised = replace(raised, final=final)
            # A common factor on the multipliers leaves the tube as it is, and is chosen so that
            # Sigma and rho have the same size.
            trace, rho = y[:, equations.layout.variances].sum(1).max(), y[:, -1].max()
            balance = float(np.sqrt(trace / rho)) if min(trace, rho) > _NEGLIGIBLE else 1.0
            plan = raised.times(balance).plan(mesh)
            witness = simulator.play(proposal.strategy, proposal.witness, workspace.deadline)
            guess = Guess(
                equations,
                plan,
                tubes.forward(plan),
                None,
                witness,
                balance * _typical(equations, raised, mesh),
                tubes.width(y[-1]),
                simulator.room,
                workspace.convex_follower,
            )
            return _with_backward_tube(guess, tubes, mesh) if equations.looks_ahead else guess
    return None
