"""After the search: cuts and cells for its strategy, where the tubes alone fall short."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..certify import Unproved
from ..problem import Array, Condition
from ..problem.integration import Diverged
from ..propose.enclosures import refine
from ..propose.enclosures.workbench import Workbench
from ..propose.evidence.plays import Play
from ..propose.replies import ReplyProblem
from ..propose.toolkit import Toolkit
from .rounds import Progress

logger = logging.getLogger(__name__)

GAP_SHARE = 0.01


class _Polisher:
    def __init__(self, toolkit: Toolkit, mesh: Array, witness: Play) -> None:
        self._toolkit, self._mesh, self._witness = toolkit, mesh, witness

    @cached_property
    def _replies(self) -> ReplyProblem:
        return ReplyProblem(self._toolkit, self._mesh)

    def __call__(self, condition: Condition, play: Play, time: float) -> Play | None:
        toolkit, mesh, heading = self._toolkit, self._mesh, None
        if condition is not toolkit.payoff:
            element = int(np.searchsorted(mesh[1:-1], time))
            local = (time - mesh[element]) / (mesh[element + 1] - mesh[element])
            signals = play.states, play.strategy, play.reply.inputs, toolkit.problem.data
            heading = toolkit.compass(condition).heading(
                element, local, False, *(each(time) for each in signals)
            )
        return self._replies.search(play.strategy, play.reply, heading, legal=self._witness)


def tighten(toolkit: Toolkit, progress: Progress, gap_goal: float | None) -> None:
    finding, certifier = progress.best, toolkit.certifier
    if finding is None or finding.counterexample or not toolkit.equations.layout.nz:
        return None
    certificate, referee = finding.certificate, certifier.referee
    witness, response = certificate.witness, finding.response
    if witness is None or response is None:
        return None
    low = (
        ReplyProblem(toolkit, finding.grid.mesh).search(
            witness.strategy, witness.reply, greed=-1, legal=witness
        )
        or witness
    )
    spread = referee.payoff_of(response) - referee.payoff_of(low)
    goal = GAP_SHARE * spread if gap_goal is None else gap_goal
    if certificate.certified and (finding.gap <= goal or not toolkit.problem.sense):
        return None
    logger.info("spread %g", spread * certifier.scaling.payoff_unit)
    with progress.timed("cells"), np.errstate(all="ignore"), suppress(Diverged, Unproved):
        bench = Workbench(certifier, witness.strategy, 600, toolkit.deadline)
        polish = _Polisher(toolkit, finding.grid.mesh, witness)
        for refined in refine(
            bench, certificate, response, goal * certifier.scaling.payoff_unit, polish
        ):
            gap = refined.certificate.value - referee.payoff_of(refined.response)
            better = replace(
                finding,
                certificate=refined.certificate,
                response=refined.response,
                gap=gap,
                counterexample=refined.counterexample,
            )
            progress.offer(better)
            if refined.counterexample:
                progress.best = better
        progress.timings["passes"] = 600 - bench.effort
        progress.timings["spread"] = spread * certifier.scaling.payoff_unit
