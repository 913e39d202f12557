"""Proving the cells of a stored result again."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...certify import Unproved
from ...certify.cells import Cover, Steps, Summit
from ...deadline import UNLIMITED
from ...problem import Piecewise
from ...problem.integration import Diverged
from ..evidence import Certifier, Reply
from .adviser import Anchor
from .climbing import climb
from .covering import cover
from .goals import Goal
from .plan import Claim, Plan, hints_from
from .refining import target_of
from .workbench import Workbench

_EFFORT = 6000


def _summit(bench: Workbench, found: Cover, claim: Claim, near: Reply) -> Summit:
    checker, steps = bench.checker, found.cells[0].steps
    condition = checker.payoff if claim.limit is None else checker.game.problem.limits[claim.limit]
    target, middles = target_of(steps, condition), steps.cells.inside(0.5)[:, None]
    watched = ((claim.times[:, 0] < middles) & (middles < claim.times[:, 1])).any(1)
    watched = watched if target.node is None else np.ones(1, bool)
    anchor, goal = Anchor(bench.path(bench.play(near))(steps.breaks)), Goal(claim.level)
    return climb(bench, found, target, watched, anchor, goal, hints_from(claim.tree))


@np.errstate(all="ignore")
def replay(
    certifier: Certifier, strategy: Piecewise, plan: Plan, near: Reply
) -> tuple[Cover | None, list[Summit]]:
    """As much of the plan as can be proved. The worst replies are expected `near` this one."""
    with suppress(Diverged, Unproved):
        bench = Workbench(certifier, strategy, _EFFORT, UNLIMITED)
        steps = Steps(bench.system, bench.known, plan.mesh)
        if found := cover(bench, steps, hints_from(plan.cover)):
            return found, [_summit(bench, found, claim, near) for claim in plan.claims]
    return None, []
