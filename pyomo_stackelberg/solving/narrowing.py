"""Narrowing the gap of one strategy from both sides, on meshes that only the follower uses.

Where the leader leaves the follower almost no reply, an error of e in the follower's reach costs
the root of e in the payoff. The leader's pieces are then far too coarse for the follower's side.
"""

from __future__ import annotations

import logging
from dataclasses import replace

from ..problem import Array
from ..propose import grading, meshes
from ..propose.evidence.plays import Play
from ..propose.grid import Grid
from ..propose.replies import ReplyProblem
from ..propose.sketch import Sketch
from ..propose.targets import aim_at
from ..propose.toolkit import Discretisation, Toolkit
from .rounds import Finding, Progress

logger = logging.getLogger(__name__)

GOAL = 0.01
"""The share of the follower's range to which the gap is narrowed, unless the user sets a goal."""
_CLOSED = 1e-3
"""Below this share of the range, a better response would not be worth its solve."""
_NOISE = 1e-5
"""A scaled gap that the margins of the search and of the proof account for."""
_PASSES = 2
_GROWTH = 3
"""A pass makes the multipliers' mesh this many times finer, and so gains about ninefold."""
_FEWEST_ADDED = 16
_STALLED = 0.9
"""A pass that leaves this share of the gap is the last."""


class Narrowing:
    """Improves `progress.best`, which must be certified, and leaves its strategy alone."""

    def __init__(self, toolkit: Toolkit, progress: Progress, replies: ReplyProblem) -> None:
        """`replies` is on the mesh of that finding."""
        assert progress.best is not None
        self._toolkit, self._progress, self._replies = toolkit, progress, replies
        self._referee = toolkit.certifier.referee
        self._finding, self._tubes = progress.best, progress.best.certificate.proposal.tubes

    def run(self, gap_goal: float | None, refinable: bool) -> None:
        """Only a `refinable` game gets finer multipliers. Any game gets a finer response."""

        def wide() -> bool:
            goal = max(GOAL * self._finding.spread, _NOISE) if gap_goal is None else gap_goal
            return self._finding.gap > goal

        if self._finding.gap > max(GOAL * self._finding.spread, _NOISE):
            self._measure_spread()
        if self._finding.gap > max(_CLOSED * self._finding.spread, _NOISE):
            self._refine_response()
        mesh = self._finding.grid.mesh
        for index in range(_PASSES if refinable else 0):
            gap = self._finding.gap
            if wide():
                mesh = self._refine_multipliers(mesh)
            if wide():
                self._refine_response()
            if wide() and not index:
                self._measure_spread()
            if not wide() or self._finding.gap > _STALLED * gap:
                break
        self._log("Done")

    def _log(self, next_step: str) -> None:
        logger.info("%s %s.", self._finding.summary(self._toolkit), next_step)

    def _keep(self, finding: Finding) -> None:
        assert finding.response is not None
        gap = finding.certificate.value - self._referee.payoff_of(finding.response)
        self._finding = self._progress.best = replace(finding, gap=gap)

    @property
    def _plays(self) -> tuple[Play, Play]:
        """The witness and the best response."""
        witness, response = self._finding.certificate.witness, self._finding.response
        assert witness is not None and response is not None
        return witness, response

    def _measure_spread(self) -> None:
        (witness, response), payoff_of = self._plays, self._referee.payoff_of
        with self._progress.timed("response"):
            least = self._replies.least(witness, response)
        spread = max(self._finding.spread, payoff_of(response) - payoff_of(least))
        self._keep(replace(self._finding, spread=spread))

    def _refine_response(self) -> None:
        toolkit, (witness, response), mesh = self._toolkit, self._plays, self._replies.mesh
        extra = min(max(len(mesh) // 2, _FEWEST_ADDED), meshes.FINEST + 1 - len(mesh))
        finer = grading.graded(mesh, grading.reply_costs(mesh, response.reply), extra)
        if len(finer) == len(mesh):
            return
        self._log(f"Refining the response on {len(finer) - 1} elements")
        with self._progress.timed("response"):
            self._replies = ReplyProblem(toolkit, finer)
            play = self._replies.improved(response, witness, self._finding.certificate.value)
            if play is response:
                return
            reply = toolkit.certifier.legal(play.strategy, play.reply, toolkit.deadline)
            if reply is None:
                return
            if reply is not play.reply:
                play = self._referee.play(play.strategy, reply)
        gain = self._referee.payoff_of(play) - self._referee.payoff_of(response)
        if gain > 0:
            self._keep(replace(self._finding, response=play, spread=self._finding.spread + gain))

    def _refine_multipliers(self, mesh: Array) -> Array:
        """Returns the mesh of the payoff's tube."""
        toolkit, certificate = self._toolkit, self._finding.certificate
        proposal, elements = certificate.proposal, len(mesh) - 1
        costs = grading.multiplier_costs(toolkit, mesh, proposal.tubes[0], self._plays[1])
        finer = grading.graded(mesh, costs, min(_GROWTH * elements, meshes.FINEST) - elements)
        if len(finer) == len(mesh):
            return mesh
        self._log(f"Refining the multipliers on {len(finer) - 1} elements")
        with self._progress.timed("alternating"):
            fine = Discretisation(toolkit, Grid(finer, ncp=2), [toolkit.payoff])
            sketch, last = Sketch(fine.sketcher, proposal.strategy), len(fine.sample_times) - 1
            target = aim_at(fine, sketch, toolkit.payoff, last, None)
        if target is None:
            return mesh
        # The tubes of the coarse mesh stay, since the leader's constraints rest on them.
        tubes = (target.outline.multipliers.plan(fine.sketcher.mesh), *self._tubes)
        with self._progress.timed("certificate"):
            sharper = toolkit.certifier.certify(replace(proposal, tubes=tubes), toolkit.deadline)
        if not (sharper.certified and sharper.value < certificate.value):
            return mesh
        self._keep(replace(self._finding, certificate=sharper))
        return finer
