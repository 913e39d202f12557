"""Certifies a design that no follower disturbs. The nominal problem is then the whole game."""

from __future__ import annotations

from dataclasses import replace

from ...propose.evidence import Breach, Proposal, TubePlan
from ...propose.leader.equalities import with_equalities_met
from ...propose.scenarios.planner import Planner
from ...propose.scenarios.problem import Design
from ..progress import Progress, Solution
from .certifying import BACK_OFFS
from .responding import refuted


def certify_unopposed(planner: Planner, design: Design, progress: Progress) -> None:
    """Correct the design for its collocation error, and back off from limits that narrowly fail."""
    workspace, breaches = planner.workspace, list[Breach]()
    certifier, discretisation = workspace.certifier, workspace.on(design.grid)
    idle, plan = design.scenarios[0].reply, TubePlan.neutral(workspace.equations)
    for _ in range(BACK_OFFS):
        with progress.timed("scenarios"):
            design = planner.exact(design, breaches)
        with progress.timed("certificate"):
            strategy = with_equalities_met(discretisation, design.strategy)
            certificate = certifier.certify(Proposal(strategy, idle, (plan,)), workspace.deadline)
            breaches = list(certificate.unproven_limits)
            solution = Solution(certificate, "alternating", design.grid, design.solved)
            if play := certificate.witness:
                gap = certificate.value - certifier.simulator.payoff_of(play)
                solution = replace(solution, response=play, gap=gap)
                solution = refuted(solution, workspace, play, breaches) or solution
        progress.offer(solution)
        if not (breaches and design.feasible):
            return
