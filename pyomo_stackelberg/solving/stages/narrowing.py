"""Narrows the gap of one strategy from both sides, on meshes that only the follower uses.

Where the leader leaves the follower almost no reply, an error of e in the follower's reach costs
the root of e in the payoff. On a shared mesh the leader then closes in as fast as the error
falls, and the gap stays larger than the follower's range. So here the strategy stands still.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import count

from ...problem import Array
from ...propose import meshes
from ...propose.estimates.estimator import Estimator
from ...propose.evidence.plays import Play
from ...propose.follower import grading
from ...propose.grid import Grid
from ...propose.multipliers.tight_tubes import tight_tube
from ...propose.workspace import Discretisation, Workspace
from ..job import Job
from ..progress import AT_FINEST, NO_GAIN, NOISE, STALLED, Progress

logger = logging.getLogger(__name__)

_PASSES = 2
"""Without `gap_tolerance` this many passes are made. Two gain up to 81-fold."""
_LARGEST = 50_000
"""Without `gap_tolerance`, elements times squared states stay below this, as time grows so."""
_GROWTH = 3
"""A pass makes the multipliers' mesh this many times finer, and so gains about ninefold."""
_SHARPNESS = 10
"""The duals' barrier is divided by this, to stay below a fine mesh's error. More stalls IPOPT."""
_FEWEST_ADDED = 16
"""A response gets half as many elements again, or this many: enough to place a few switches."""
_VISIBLE = 1e-3
"""Within the goal, a response that loses less than this share of the range is left as it is."""


def narrow_gap(job: Job, adaptive: bool) -> None:
    """Improve `job.progress.best` if it is certified. `adaptive` says that the mesh is ours."""
    workspace, progress, goal = job.workspace, job.progress, job.gap_goal
    best = progress.best
    # A witness that is proved legal may yet have no simulation, and the gap is then unknown.
    if not (best and best.certificate.certified and best.response and best.certificate.witness):
        return
    if not (workspace.problem.follower_acts and workspace.problem.sense):
        return
    # "simultaneous" promises the value of problem (26)'s own tube.
    free = job.options.method != "simultaneous" and (adaptive or goal is not None)
    with workspace.hurried():
        workspace.deadline.check()
        if best.wide and (goal is None or best.gap > goal):
            with progress.timed("response"):  # the follower's whole range may make the gap small
                least = workspace.replies(best.grid.mesh).least(
                    best.certificate.witness, best.response
                )
            payoff_of = workspace.certifier.simulator.payoff_of
            progress.offer(replace(best, spread=payoff_of(best.response) - payoff_of(least)))
        _Narrowing(workspace, progress, goal).run(job.convex, free)


class _Narrowing:
    def __init__(self, workspace: Workspace, progress: Progress, gap_goal: float | None) -> None:
        assert progress.best is not None
        self._workspace, self._progress, self._goal = workspace, progress, gap_goal
        self._simulator, self._solution = workspace.certifier.simulator, progress.best
        self._tubes = self._solution.certificate.proposal.tubes
        self._tube_mesh = self._reply_mesh = self._solution.grid.mesh
        if len(own := self._response.reply.inputs.breaks) > len(self._reply_mesh):
            self._reply_mesh = own
        self._finest = meshes.FINEST
        if gap_goal is None:
            self._finest = min(self._finest, _LARGEST // workspace.problem.x.numel() ** 2)

    def run(self, convex: bool, free: bool) -> None:
        """Refine the response, and in a `convex` game the multipliers too if they are `free`."""
        first, graded = self._solution, self._reply_mesh is not self._tube_mesh
        if convex and free and self._wide:
            self._make_passes()
        elif (convex or self._goal is not None) if self._wide else not graded:
            self._refine_response()
        if self._solution is not first:
            logger.info(self._solution.summary(self._workspace))

    @property
    def _wide(self) -> bool:
        solution = self._solution
        return solution.wide if self._goal is None else solution.gap > self._goal

    def _make_passes(self) -> None:
        for _ in range(_PASSES) if self._goal is None else count():
            gap = self._solution.gap
            self._refine_multipliers()
            self._refine_response()
            if not self._wide:
                return
            if self._solution.gap >= STALLED * gap:
                finest = len(self._tube_mesh) > meshes.FINEST
                self._progress.stopped_short = AT_FINEST if finest else NO_GAIN
                return

    @property
    def _response(self) -> Play:
        assert self._solution.response is not None
        return self._solution.response

    def _finer(self, what: str, mesh: Array, costs: Array, extra: int) -> Array | None:
        """Return the mesh graded by its elements' `costs`, or None if that would not pay."""
        solution = self._solution
        least = max((1 - STALLED) * solution.gap, NOISE)
        if not self._wide:
            least = max(least, _VISIBLE * solution.spread)
        if min(costs.sum(), solution.gap) <= least:
            return None
        finer = grading.graded(mesh, costs, min(extra, self._finest - len(costs)))
        if len(finer) == len(mesh):
            return None
        summary = solution.summary(self._workspace)
        logger.info("%s Refining the %s on %d elements.", summary, what, len(finer) - 1)
        return finer

    def _refine_response(self) -> None:
        workspace, solution, response = self._workspace, self._solution, self._response
        certificate, mesh = solution.certificate, self._reply_mesh
        assert certificate.witness is not None
        costs = grading.reply_costs(workspace, mesh, certificate.proposal.tubes[0], response)
        finer = self._finer("response", mesh, costs, max(len(mesh) // 2, _FEWEST_ADDED))
        if finer is None:
            return
        self._reply_mesh = finer
        with self._progress.timed("response"):
            replies = workspace.replies(finer)
            play = replies.improved(response, certificate.witness, certificate.value)
        if play is None:
            return
        gain = self._simulator.payoff_of(play) - self._simulator.payoff_of(response)
        if gain > 0:
            self._solution = self._progress.best = replace(
                solution, response=play, gap=solution.gap - gain, spread=solution.spread + gain
            )

    def _refine_multipliers(self) -> None:
        workspace, solution, mesh = self._workspace, self._solution, self._tube_mesh
        proposal = solution.certificate.proposal
        costs = grading.multiplier_costs(workspace, mesh, proposal.tubes[0], self._response)
        finer = self._finer("multipliers", mesh, costs, (_GROWTH - 1) * len(costs))
        if finer is None:
            return
        with self._progress.timed("alternating"):
            # Duals only propose, so on so fine a mesh two collocation points are enough.
            fine = Discretisation(workspace, Grid(finer, ncp=2), [workspace.payoff], _SHARPNESS)
            estimator, last = Estimator(fine.stepper, proposal.strategy), len(fine.sample_times) - 1
            tight = tight_tube(fine, estimator, workspace.payoff, last, None)
        if tight is None:
            return
        # The tubes of the shared mesh stay, since the leader's constraints rest on them.
        tubes = (tight.estimate.multipliers.plan(fine.stepper.mesh), *self._tubes)
        with self._progress.timed("certificate"):
            sharper = workspace.certifier.certify(
                replace(proposal, tubes=tubes), workspace.deadline
            )
        gain = solution.certificate.value - sharper.value
        if sharper.certified and gain > 0:
            self._tube_mesh = finer
            self._solution = self._progress.best = replace(
                solution, certificate=sharper, gap=solution.gap - gain
            )
