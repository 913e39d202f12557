"""Adds cuts and cells for the best strategy, where its tubes alone fall short."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from ...certify import Unproved
from ...problem import Condition
from ...problem.integration import Diverged
from ...propose.enclosures import Workbench, refine
from ...propose.evidence.plays import Play
from ..job import Job
from ..progress import GOAL, NOISE, Solution

logger = logging.getLogger(__name__)

_SPENT = "The effort on cuts and cells is spent."
_NO_GAIN = "Cuts and cells no longer narrow it."
_FOR_GAP, _FOR_LIMITS, _FOR_TOLERANCE = 12.0, 35.0, 60.0
"""The effort that may go into a certified value's gap, undecided limits, and `gap_tolerance`."""


def _may_help(job: Job, solution: Solution) -> bool:
    workspace, gap_goal = job.workspace, job.gap_goal
    certificate, support_bound = solution.certificate, workspace.certifier.support_bound
    if not certificate.certified:
        unmoved = any(support_bound(each.condition).certain for each in certificate.unproven_limits)
        return not (solution.counterexample or unmoved)
    if job.tubes_can_be_exact:
        return False
    # "simultaneous" promises the value of problem (26)'s own tube.
    unasked = solution.wide and job.options.method != "simultaneous"
    return bool(
        workspace.problem.sense and (unasked if gap_goal is None else solution.gap > gap_goal)
    )


def tighten(job: Job) -> None:
    """Improve `job.progress.best`, and leave its strategy alone."""
    workspace, progress, gap_goal = job.workspace, job.progress, job.gap_goal
    solution, certifier = progress.best, workspace.certifier
    if not (solution and workspace.equations.layout.nz and _may_help(job, solution)):
        return
    certificate, payoff_of = solution.certificate, certifier.simulator.payoff_of
    witness, response = certificate.witness, solution.response
    if witness is None or response is None:
        return
    least, mesh = payoff_of(response) - solution.spread, solution.grid.mesh

    def polish(condition: Condition, play: Play, time: float) -> Play | None:
        return workspace.replies(mesh).pushing(condition, play, time, witness, proved=True)

    @cache
    def tolerance() -> float:
        """Return the goal for the gap in the user's units, and measure the range if need be."""
        nonlocal least
        if gap_goal is None and not certificate.certified:
            least = payoff_of(workspace.replies(mesh).least(witness, response))
        goal = max(GOAL * (payoff_of(response) - least), NOISE) if gap_goal is None else gap_goal
        return goal * certifier.scaling.payoff_unit

    effort = _FOR_GAP if certificate.certified else _FOR_LIMITS
    effort = effort if gap_goal is None else _FOR_TOLERANCE
    with progress.timed("cells"), np.errstate(all="ignore"), suppress(Diverged, Unproved):
        bench = Workbench(certifier, witness.strategy, effort, workspace.deadline)
        for refined in refine(bench, certificate, response, tolerance, polish):
            reached = payoff_of(refined.response)
            better = replace(
                solution,
                certificate=refined.certificate,
                response=refined.response,
                counterexample=refined.counterexample,
                gap=refined.certificate.value - reached,
                spread=reached - least,
            )
            logger.info(better.summary(workspace))
            progress.offer(better)
            progress.best = better if better.counterexample else progress.best
            progress.stopped_short = _SPENT if bench.exhausted else _NO_GAIN
