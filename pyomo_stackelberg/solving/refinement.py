"""Refining the mesh until a result stands, or nothing more can be tried."""

from __future__ import annotations

import logging
import math

from ..certify import Status
from ..problem import Array, Piecewise
from ..propose import meshes
from ..propose.evidence import Proposal
from ..propose.grid import Grid, Spacing
from ..propose.leader import pieces
from ..propose.leader.searches import FreeStrategy, GivenStrategy, LeaderSearch, WarmStart
from ..propose.workspace import Discretisation
from .job import Job
from .narrowing import AT_FINEST, NO_GAIN, STALLED, Narrowing
from .progress import Solution
from .rounds import Round

logger = logging.getLogger(__name__)

_RESCUES = 2
"""How often the mesh is doubled when a check fails and nothing shows that it must."""
_WIDE_GAP = 5e-3
_REFINEMENTS = 2
"""Unasked, a mesh of our own choice is refined this often while the scaled gap is wide."""
_CONVEX_STALLS = 2
"""Where the gap is the mesh's fault, a grading that gains nothing is followed by an even split."""
_HOPELESS = 0.05
_SPLITS = 4
_ROUND_OVER_STEP = 3
"""A whole round is dearer than one solve by scenarios, so it must promise this much more."""


class Refinement:
    def __init__(self, job: Job, spacing: Spacing, strategy: Piecewise | None) -> None:
        """Without a `strategy`, the leader alternates."""
        self.workspace, self.options, self.progress = job.workspace, job.options, job.progress
        self._spacing, self._strategy, self._gap_goal = spacing, strategy, job.gap_goal
        self._before_split: list[float] = []
        """The value each time that the leader's pieces were split."""

    def run(self, mesh: Array, warm: WarmStart | None, offered: Proposal | None) -> None:
        """Leaves its result in `progress.best`."""
        workspace, progress, problem = self.workspace, self.progress, self.workspace.problem
        gap_goal = self._gap_goal
        rounds = self._play_rounds(mesh, gap_goal, warm, offered)
        best, acts = progress.best, problem.w.numel() + problem.v.numel()
        if not (best and best.certificate.certified and best.response and acts and problem.sense):
            return
        # "simultaneous" promises the value of problem (26)'s own tube.
        free = self.options.method != "simultaneous" and (
            self._spacing.adaptive or gap_goal is not None
        )
        with workspace.hurried():
            workspace.deadline.check()
            if gap_goal is None or best.gap > gap_goal:
                rounds[best.grid].measure_spread(best)
            Narrowing(workspace, progress, gap_goal).run(self._convex, free)

    @property
    def _convex(self) -> bool:
        """Only in a linear, convex game is a wide gap sure to be the mesh's fault."""
        return self.workspace.equations.exact and self.workspace.convex_follower

    def _better_narrowed(self, leader_search: LeaderSearch) -> bool:
        """Whether the follower's own meshes are sure to close the gap sooner than shared ones.

        A given strategy has no use for more pieces, and a leader that corners the follower uses
        up what they gain.
        """
        affine = self.workspace.certifier.support_bound(self.workspace.payoff).majorant.affine
        exact = self._convex and affine and self.options.method != "simultaneous"
        return exact and (self._strategy is not None or leader_search.cornered)

    def _play_rounds(
        self, mesh: Array, gap_goal: float | None, warm: WarmStart | None, offered: Proposal | None
    ) -> dict[Grid, Round]:
        """On ever finer meshes, which both players share. Returns the best round and the last."""
        options, progress, workspace = self.options, self.progress, self.workspace
        rescues, asked = _RESCUES if self._spacing.adaptive else 1, gap_goal is not None
        if warm and warm.suspects and self._strategy is not None:
            rescues = 0  # a design that its tubes do not prove is meant for cells
        if gap_goal is None:
            gap_goal = _WIDE_GAP if self._spacing.adaptive and self._convex else math.inf
        gap, stalls, refinements = math.inf, 0, 0
        warm = warm or self._coarse_start(mesh)
        rounds: dict[Grid, Round] = {}
        while True:
            logger.info("Solving on %d elements.", len(mesh) - 1)
            leader_search = self._leader_search(workspace.on(self._spacing.grid(mesh)), gap)
            grid = leader_search.discretisation.grid
            # A round holds large models, so only the best one outlives its turn.
            rounds = {best.grid: rounds[best.grid]} if (best := progress.best) else {}
            rounds[grid] = Round(leader_search, options, progress)
            solution = rounds[grid].play(warm, offered)
            logger.info(solution.summary(workspace))
            certificate = solution.certificate
            finer = self._with_more_pieces(solution, rounds[grid].gains, leader_search.cornered)
            if finer is not None:
                logger.info("Splitting the leader's pieces.")
            elif certificate.certified:
                stalls, gap = (stalls + 1) * (solution.gap > STALLED * gap), min(gap, solution.gap)
                if solution.gap <= gap_goal:
                    progress.best = solution if asked else progress.best
                    return rounds
                if stalls == (_CONVEX_STALLS if self._convex else 1):
                    progress.stopped_short = NO_GAIN
                    return rounds
                if refinements >= _REFINEMENTS and (
                    not asked or self._better_narrowed(leader_search)
                ):
                    return rounds
                refinements += 1
            elif rescues and self._finer_may_help(solution):
                rescues -= 1
            else:
                return rounds
            if workspace.hurry.passed:
                return rounds
            if 2 * (len(mesh) - 1) > meshes.FINEST:
                progress.stopped_short = AT_FINEST
                return rounds
            everywhere = stalls > 0 or not certificate.certified
            mesh = meshes.refined(mesh, certificate, everywhere) if finer is None else finer
            proposal = certificate.proposal
            response = solution.response.reply if solution.response else None
            warm = WarmStart(proposal.strategy, proposal.witness, response, leader_search.cornered)

    def _with_more_pieces(self, solution: Solution, gains: Array, cornered: bool) -> Array | None:
        """A finer mesh, if the leader is likely to gain by it and gained by the last one.

        A leader that corners the follower would only gain what the mesh's error lets it.
        """
        value, spacing, earlier = solution.certificate.value, self._spacing, self._before_split
        if not (solution.certificate.certified and len(gains)) or cornered:
            return None
        reference = pieces.reference(abs(value - self.workspace.zero_payoff), solution.spread)
        goal = max(_ROUND_OVER_STEP * pieces.goal(reference, 0.0), solution.gap)
        paid = not earlier or value < earlier[-1] - pieces.PAYS * goal
        self.progress.unused_gain = (
            paid * (gains.sum() > goal) * pieces.worth_a_mention(gains, reference)
        )
        ours = spacing.adaptive and spacing.leader_breaks is None
        if not (paid and ours and len(earlier) < _SPLITS):
            return None
        if (finer := pieces.split(solution.grid.mesh, gains, goal)) is solution.grid.mesh:
            return None
        earlier.append(value)
        return finer

    def _coarse_start(self, mesh: Array) -> WarmStart | None:
        """On a very fine mesh, the several starts are tried on a coarse one first."""
        coarse = meshes.even(self._spacing.points, self.workspace.modes)
        if self._strategy is not None or len(mesh) <= max(meshes.VERY_FINE, 2 * len(coarse)):
            return None
        grid = self._spacing.grid(coarse)
        with self.progress.timed("alternating"):
            found = self._leader_search(Discretisation(self.workspace, grid), math.inf).candidates(
                self.options.starts, None
            )
        return WarmStart(found[0].family.estimator.strategy, found[0].witness) if found else None

    def _finer_may_help(self, solution: Solution) -> bool:
        status, missed = solution.certificate.status, solution.rank[1]
        if status is Status.CONSTRAINT_NOT_MET and not solution.counterexample:
            return missed < 4 * _HOPELESS
        return status is Status.NO_LEGAL_REPLY and missed < _HOPELESS

    def _leader_search(self, discretisation: Discretisation, gap: float) -> LeaderSearch:
        if self._strategy is not None:
            return GivenStrategy(discretisation, self._strategy)
        basis = self._spacing.basis(self.workspace.problem.leader, discretisation.grid.mesh)
        return FreeStrategy(discretisation, basis, gap if gap < math.inf else 0.0)
