"""A start for problem (26) that satisfies its differential equations."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...problem import Array, Condition, Piecewise, Problem
from ...problem.integration import Diverged
from ...tubes.equations import Stage, TubeEquations
from ..evidence import Proposal, TubePlan
from ..evidence.estimates import Estimate
from ..evidence.plays import Play
from ..multipliers.sketch import Multipliers
from ..toolkit import Toolkit

_FLOORS = (0.05, 1e-3, 1e-6)
"""The least alpha and nu, relative to their mean. The smaller are for tubes that need them."""


@dataclass(frozen=True, eq=False)
class Guess:
    problem: Problem
    plan: TubePlan
    tube: Estimate
    witness: Play
    typical: float
    """The size of a forward multiplier, which is also about the tube's width."""
    room: Callable[[Condition], float]
    convex: bool


def _typical(equations: TubeEquations, multipliers: Multipliers, lengths: Array) -> float:
    path, start = equations.path.slots, equations.start.slots
    spent = lengths @ multipliers.forward
    on_inputs = spent[path.alpha].sum() + multipliers.start[start.alpha].sum()
    on_rules = (
        spent[path.beta].sum() + multipliers.start[start.beta].sum() + multipliers.final.sum()
    )
    return float(max(on_inputs, 0.2 * on_rules)) or 1.0


def _floored(values: Array, stage: Stage, floor: float) -> Array:
    least = np.full(stage.slots.size, floor)
    least[stage.slots.beta] = floor * 1e-3
    return np.maximum(values, least)


def make_guess(toolkit: Toolkit, proposal: Proposal, mesh: Array) -> Guess | None:
    """The alternation's small multipliers would make the collocated tube stiff, so they are raised.

    None if the tube does not last.
    """
    certifier, equations, given = toolkit.certifier, toolkit.equations, proposal.tubes[0]
    strategy, deadline = proposal.strategy, toolkit.deadline
    found = Multipliers.of(given, mesh)
    typical = _typical(equations, found, np.diff(mesh))
    for floor in _FLOORS:
        raised = Multipliers(
            _floored(found.start, equations.start, floor * typical),
            _floored(found.forward, equations.path, floor * typical),
            np.maximum(found.final, 1e-4 * typical),
        )
        with suppress(Diverged):
            y = certifier.estimator.both(strategy, raised.plan(mesh), deadline).forward(mesh)
            trace, rho = y[:, equations.layout.variances].sum(1).max(), y[:, -1].max()
            balance = float(np.sqrt(trace / rho)) if min(trace, rho) > 1e-10 else 1.0
            plan = raised.times(balance).plan(mesh)
            if toolkit.has_backward_tube:
                ones = np.ones_like(found.forward)
                plan = replace(
                    plan,
                    backward=Piecewise.steps(mesh, ones),
                    backward_final=np.ones_like(plan.final),
                    clip=Piecewise.steps(mesh, 1e-3 * balance * typical * ones[:, :1]),
                )
            tube = certifier.estimator.both(strategy, plan, deadline)
            witness = certifier.referee.play(strategy, proposal.witness, deadline)
            room, convex = certifier.referee.room, toolkit.convex_follower
            return Guess(toolkit.problem, plan, tube, witness, balance * typical, room, convex)
    return None
