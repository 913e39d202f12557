"""Proves the cells of a stored result again."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...certify import Unproved
from ...certify.cells import Cover, Steps, Summit
from ...deadline import UNLIMITED
from ...problem import Piecewise
from ...problem.integration import Diverged
from ..evidence import Certifier, Reply
from .climbing import ONE_SPAN, climb
from .covering import cover
from .goals import Goal
from .nodes import MOST_ENTRIES
from .plan import Claim, Plan, hints_from
from .refining import target_of
from .workbench import Workbench

_EFFORT = 200.0
"""This is well above what any solve spends, since a replay starts without the solve's guesses."""


def _summit(bench: Workbench, found: Cover, claim: Claim, near: Reply) -> Summit:
    checker, steps = bench.checker, found.steps
    condition = checker.payoff if claim.limit is None else checker.game.problem.limits[claim.limit]
    target, middles = target_of(steps, condition), steps.cells.inside(0.5)[:, None]
    watched = np.asarray(((claim.times[:, 0] < middles) & (middles < claim.times[:, 1])).any(1))
    watched, hints = watched if target.node is None else ONE_SPAN, hints_from(claim.tree)
    return climb(bench, found, target, watched, bench.play(near), Goal(claim.level), hints)


@np.errstate(all="ignore")
def replay(
    certifier: Certifier, strategy: Piecewise, plan: Plan, near: Reply
) -> tuple[Cover | None, list[Summit]]:
    """Prove as much of the plan as can be. The worst replies are expected `near` the given one."""
    with suppress(Diverged, Unproved):
        bench = Workbench(certifier, strategy, _EFFORT, UNLIMITED)
        if len(plan.mesh) * bench.system.size > 2 * MOST_ENTRIES:
            return None, []
        steps = Steps(bench.system, bench.known, plan.mesh)
        if found := cover(bench, steps, hints_from(plan.cover)):
            return found, [_summit(bench, found, claim, near) for claim in plan.claims]
    return None, []
