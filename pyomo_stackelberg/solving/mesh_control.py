"""Decides whether the solve loop goes on to a finer mesh, and to which one."""

from __future__ import annotations

import logging
import math

from ..certify import Status
from ..problem import Array
from ..propose import meshes, pieces
from ..propose.leader.searches import FreeStrategy, GivenStrategy, LeaderSearch, WarmStart
from .attempts import Attempt
from .job import Job
from .progress import AT_FINEST, NO_GAIN, STALLED, Solution

logger = logging.getLogger(__name__)

# Where a solution is not certified:
_RESCUES = 2
"""The mesh is doubled this often, unless a counterexample shows that it cannot help."""
_MENDABLE = {Status.CONSTRAINT_NOT_MET: 0.2, Status.NO_LEGAL_REPLY: 0.05}
"""A scaled breach above this is too large to be the mesh's fault."""

# Where its gap is wide:
_WIDE_GAP = 5e-3
"""Without `gap_tolerance`, a scaled gap above this is worth a finer mesh in a convex game."""
_REFINEMENTS = 2
"""Without `gap_tolerance`, the mesh is refined this often. Each round doubles the cost."""
_CONVEX_STALLS = 2
"""In a convex game, a graded mesh that gains nothing is followed by one even split."""

# Where the leader would gain from more pieces:
_SPLITS = 4
"""The pieces are split at most this often, since each split costs a whole round."""
_ROUND_OVER_STEP = 3
"""A round is dearer than one solve by scenarios, so it must promise this many times more."""

Start = tuple[Array, WarmStart | None]
"""A mesh, and the point from which the search on it sets out."""


class MeshControl:
    """The sequence of meshes of one attempt. Both players share each of them."""

    def __init__(self, job: Job, attempt: Attempt) -> None:
        self._job, self._attempt, self._workspace = job, attempt, job.workspace
        self._rescues = _RESCUES if attempt.spacing.adaptive else 1
        if attempt.warm and attempt.warm.scenarios and attempt.strategy is not None:
            self._rescues = 0  # a design that its tubes do not prove is meant for cells
        by_default = _WIDE_GAP if attempt.spacing.adaptive and job.convex else math.inf
        self._goal = by_default if job.gap_goal is None else job.gap_goal
        self._gap, self._stalls, self._refinements = math.inf, 0, 0
        self._values_before_splits: list[float] = []

    def leader_search(self, mesh: Array) -> LeaderSearch:
        """Return the search for candidates on this mesh."""
        spacing, strategy = self._attempt.spacing, self._attempt.strategy
        discretisation = self._workspace.on(spacing.grid(mesh))
        if strategy is not None:
            return GivenStrategy(discretisation, strategy)
        basis = spacing.basis(self._workspace.problem.leader, mesh)
        return FreeStrategy(discretisation, basis, self._gap if self._gap < math.inf else 0.0)

    def first(self) -> Start | None:
        """Return the first start. For a very fine mesh, it is the optimum on a coarse one."""
        attempt = self._attempt
        coarse = meshes.even(attempt.spacing.points, self._workspace.modes)
        very_fine = len(attempt.mesh) > max(meshes.VERY_FINE, 2 * len(coarse))
        if attempt.warm or attempt.strategy is not None or not very_fine:
            return attempt.mesh, attempt.warm
        with self._job.progress.timed("alternating"):
            found = self.leader_search(coarse).candidates(self._job.options.starts, None)
        return attempt.mesh, WarmStart(found[0].strategy, found[0].witness) if found else None

    def after(self, solution: Solution, savings: Array, cornered: bool) -> Start | None:
        """Return the start that follows `solution`, or None if the refinement is over.

        `savings` estimates what splitting each of the leader's pieces would save. `cornered` says
        that the leader has pressed the follower against its rules.
        """
        mesh, certificate = solution.grid.mesh, solution.certificate
        finer = None if cornered else self._with_more_pieces(solution, savings)
        if finer is not None:
            logger.info("Splitting the leader's pieces.")
        elif not (
            self._may_narrow(solution, cornered)
            if certificate.certified
            else self._may_rescue(solution)
        ):
            return None
        if self._workspace.hurry.passed:
            return None
        if 2 * (len(mesh) - 1) > meshes.FINEST:
            self._job.progress.stopped_short = AT_FINEST
            return None
        if finer is None:
            everywhere = self._stalls > 0 or not certificate.certified
            finer = meshes.refined(mesh, certificate, everywhere)
        proposal = certificate.proposal
        response = solution.response.reply if solution.response else None
        return finer, WarmStart(proposal.strategy, proposal.witness, response, cornered)

    def _may_rescue(self, solution: Solution) -> bool:
        """Return whether a finer mesh may certify what this one did not."""
        mendable = solution.rank[1] < _MENDABLE.get(solution.certificate.status, 0.0)
        self._rescues -= 1
        return mendable and self._rescues >= 0 and not solution.counterexample

    def _may_narrow(self, solution: Solution, cornered: bool) -> bool:
        """Return whether the gap is above its goal, and a finer shared mesh is the way down."""
        job, asked = self._job, self._job.gap_goal is not None
        self._stalls = self._stalls + 1 if solution.gap > STALLED * self._gap else 0
        self._gap = min(self._gap, solution.gap)
        if solution.gap <= self._goal:
            if asked:  # the user wants this gap, even beside an earlier and lower value
                job.progress.best = solution
            return False
        if self._stalls == (_CONVEX_STALLS if job.convex else 1):
            job.progress.stopped_short = NO_GAIN
            return False
        # The follower's own meshes close the gap sooner if the leader has no use for more pieces.
        # One that corners the follower would use up what they gain.
        leader_done = self._attempt.strategy is not None or cornered
        better_apart = (
            leader_done and job.tubes_can_be_exact and job.options.method != "simultaneous"
        )
        self._refinements += 1
        return self._refinements <= _REFINEMENTS or (asked and not better_apart)

    def _with_more_pieces(self, solution: Solution, savings: Array) -> Array | None:
        """Return a finer mesh if the leader is likely to gain by it, and gained by the last one."""
        value, spacing = solution.certificate.value, self._attempt.spacing
        earlier = self._values_before_splits
        if not (solution.certificate.certified and len(savings)):
            return None
        reference = pieces.reference(abs(value - self._workspace.zero_payoff), solution.spread)
        goal = max(_ROUND_OVER_STEP * pieces.goal(reference, 0.0), solution.gap)
        paid = not earlier or value < earlier[-1] - pieces.PAYS * goal
        promising = paid and savings.sum() > goal
        self._job.progress.unused_saving = pieces.worth_a_mention(savings, reference) * promising
        ours = spacing.adaptive and spacing.leader_breaks is None
        if not (paid and ours and len(earlier) < _SPLITS):
            return None
        if (finer := pieces.split(solution.grid.mesh, savings, goal)) is solution.grid.mesh:
            return None
        earlier.append(value)
        return finer
