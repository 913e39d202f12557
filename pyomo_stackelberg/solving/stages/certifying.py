"""Certifies the leader's candidates on one mesh, and backs off from limits that narrowly fail."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...certify import Status
from ...problem import Array
from ...propose.evidence import Certificate, Proposal, Reply
from ...propose.grid import StrategyBasis
from ...propose.leader.equalities import with_equalities_met
from ...propose.leader.iterate import Iterate
from ...propose.leader.searches import LeaderSearch, WarmStart
from ...propose.multipliers.tight_tubes import polished
from ...propose.simultaneous import is_small, solve_simultaneous
from ..job import Job
from ..progress import Solution

logger = logging.getLogger(__name__)

BACK_OFFS = 7
"""A strategy is certified at most this often, each time with wider margins where it failed."""
_FIXED_BACK_OFFS = 2
"""A given strategy cannot move, so wider margins only add tubes. One more try is enough."""
_FORESEEN = 1e-4
"""If the estimates show a scaled breach above this too, wider margins cannot mend it."""
_WORTHWHILE = 1e-4
"""An unconverged problem (26) must gain this much in the scaled payoff to be preferred."""


def certified_candidate(
    job: Job,
    leader: LeaderSearch,
    candidates: Sequence[Iterate],
    warm: WarmStart | None,
    offered: Proposal | None,
) -> tuple[Solution, Iterate | None, Array]:
    """Certify the best of `candidates`, and problem (26) beside it where that is wanted.

    Returns the better solution, the alternation's iterate, and an estimate of what splitting each
    of the leader's pieces would save. The solution has no response yet.
    """
    progress, earlier, certifying = job.progress, job.progress.best, _Certifying(job, leader)
    if not candidates:
        progress.offer(solution := certifying.without_candidate())
        return solution, None, np.zeros(0)
    logger.info("Certifying.")
    solution, iterate = certifying.alternating(candidates[0])
    if not solution.certificate.certified and len(candidates) > 1:
        second = certifying.alternating(candidates[1])
        solution, iterate = min((solution, iterate), second, key=lambda pair: pair[0].rank)
    progress.offer(solution)
    savings = leader.splitting_savings(iterate)
    other = offered and certifying.adopted(offered, iterate, converged=True)
    if _wants_simultaneous(job, solution, warm):
        with job.workspace.hurried():
            other = certifying.simultaneous(iterate)
    if other and _is_preferred(job, other, solution):
        solution, progress.best = other, earlier
        progress.offer(solution)
    return solution, iterate, savings


def _wants_simultaneous(job: Job, solution: Solution, warm: WarmStart | None) -> bool:
    workspace, method = job.workspace, job.options.method
    if method == "alternating" or workspace.hurry.passed:
        return False
    if method == "simultaneous":
        return True
    # Problem (26) could then pay only by a tighter tube, and cuts close a gap sooner.
    if solution.certificate.certified and solution.converged:
        return False
    may_help = workspace.equations.layout.nz and workspace.problem.sense and not warm
    return bool(may_help and is_small(workspace, solution.grid))


def _is_preferred(job: Job, simultaneous: Solution, alternating: Solution) -> bool:
    asked = job.options.method == "simultaneous" and simultaneous.converged
    stage, size = simultaneous.rank
    better = (stage, size + _WORTHWHILE * (not simultaneous.converged)) < alternating.rank
    return better or (asked and simultaneous.certificate.certified)


class _Certifying:
    def __init__(self, job: Job, leader: LeaderSearch) -> None:
        self._leader, self._method, self._timed = leader, job.options.method, job.progress.timed
        self._workspace, self._discretisation = job.workspace, leader.discretisation
        self._grid, self._movable = self._discretisation.grid, leader.movable

    def alternating(self, iterate: Iterate) -> tuple[Solution, Iterate]:
        """Certify an iterate of the alternation, with a polished tube for the payoff."""
        certificate, iterate = self._backing_off(iterate)
        family, estimate = iterate.family, None
        if certificate.certified:
            with self._workspace.hurried(), self._timed("alternating"):
                estimate = polished(self._discretisation, family.estimator, family.tight_tubes[0])
        if estimate:
            plan = estimate.multipliers.plan(self._discretisation.stepper.mesh)
            tubes = (plan, *certificate.proposal.tubes)
            sharper = self._certify(replace(certificate.proposal, tubes=tubes))
            certificate = min(certificate, sharper, key=lambda each: each.value)
        converged = not self._leader.solver_failed
        return Solution(certificate, "alternating", self._grid, converged), iterate

    def simultaneous(self, iterate: Iterate) -> Solution | None:
        """Solve problem (26) from an iterate and certify it. Return None if it cannot start."""
        logger.info("Solving problem (26).")
        with self._timed("simultaneous"):
            solved = solve_simultaneous(
                self._discretisation,
                self._leader.choices,
                iterate.proposal(),
                self._method == "simultaneous",
            )
        return solved and self.adopted(solved[0], iterate, solved[1])

    def adopted(self, proposal: Proposal, iterate: Iterate, converged: bool) -> Solution:
        """Certify a solution of problem (26), with more tubes if its own do not keep the limits."""
        certificate = self._certify(proposal)
        if not certificate.certified and certificate.status is not Status.TUBE_DIVERGED:
            with self._timed("alternating"):
                adopted = self._leader.adopt(proposal, iterate)
            certificate, _ = self._backing_off(adopted, proposal)
        return Solution(certificate, "simultaneous", self._grid, converged)

    def without_candidate(self) -> Solution:
        """Certify a neutral proposal, so that the message can say where its tube diverges."""
        self._workspace.deadline.check()
        strategy, stepper = self._leader.choices, self._discretisation.stepper
        if isinstance(strategy, StrategyBasis):
            strategy = strategy.strategy(np.zeros(strategy.size))
        plan = stepper.neutral.plan(stepper.mesh)
        certificate = self._certify(
            Proposal(strategy, Reply.idle(self._workspace.problem), (plan,))
        )
        return Solution(certificate, "alternating", self._grid, True)

    def _backing_off(
        self, iterate: Iterate, own: Proposal | None = None
    ) -> tuple[Certificate, Iterate]:
        """Certify, and widen the margins while that narrowly fails. `own` tubes come first."""
        leader = self._leader
        for remaining in reversed(range(BACK_OFFS if self._movable else _FIXED_BACK_OFFS)):
            proposal = iterate.proposal()
            certificate = self._certify(
                replace(proposal, tubes=own.tubes + proposal.tubes) if own else proposal
            )
            iterate = replace(iterate, witness=certificate.proposal.witness)
            breaches = (*certificate.broken_rules, *certificate.unproven_limits)
            foreseen = iterate.family.excess(leader.margins) + iterate.shortfall > _FORESEEN
            stuck = certificate.broken_rules and not self._movable
            if not breaches or foreseen or stuck or not remaining:
                break
            for breach in breaches:
                leader.margins.widen(breach)
            with self._timed("alternating"):
                iterate = leader.adjust(iterate, bool(certificate.broken_rules))
        return certificate, iterate

    def _certify(self, proposal: Proposal) -> Certificate:
        """Certify a proposal, once its equalities are met closely and its witness is legal."""
        workspace = self._workspace
        if self._movable:
            with self._timed("certificate"):
                strategy = with_equalities_met(self._discretisation, proposal.strategy)
            proposal = replace(proposal, strategy=strategy)
        if workspace.problem.follower_acts and workspace.problem.rules:
            proposal = replace(proposal, witness=self._witness(proposal))
        with self._timed("certificate"):
            return workspace.certifier.certify(proposal, workspace.deadline)

    def _witness(self, proposal: Proposal) -> Reply:
        """Return the proposal's witness if it is legal, or else the best that a search finds."""
        workspace, strategy = self._workspace, proposal.strategy
        with self._timed("certificate"):
            given = proposal.witness.within_bounds()
            if legal := workspace.certifier.legal(strategy, given, workspace.deadline):
                return legal  # the very object whose proof is cached
        with self._timed("response"):
            replies = workspace.replies(self._grid.mesh)
            play = replies.witness(strategy, proposal.witness)
        return play.reply if play else replies.attempt()
