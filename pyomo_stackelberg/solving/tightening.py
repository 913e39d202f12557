"""After the search: cuts and cells for its strategy, where the tubes alone fall short."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ..certify import Unproved
from ..options import Options
from ..problem import Array, Condition
from ..problem.integration import Diverged
from ..propose.enclosures import Workbench, refine
from ..propose.evidence.plays import Play
from ..propose.follower.replies import ReplyProblem
from ..propose.toolkit import Toolkit
from .rounds import GOAL, NOISE, Finding, Progress

logger = logging.getLogger(__name__)

_SPENT = "The effort on cuts and cells is spent."
_NO_GAIN = "Cuts and cells no longer narrow it."
_FOR_GAP, _FOR_LIMITS, _FOR_TOLERANCE = 12.0, 35.0, 60.0
"""The effort: to narrow a certified value, to decide the limits, and with `gap_tolerance`."""


class _Polisher:
    """The follower's true problem, which is built only if a relaxation's reply is not legal."""

    def __init__(self, toolkit: Toolkit, mesh: Array, witness: Play) -> None:
        self._toolkit, self._mesh, self._witness = toolkit, mesh, witness

    @cached_property
    def replies(self) -> ReplyProblem:
        return ReplyProblem(self._toolkit, self._mesh)

    def __call__(self, condition: Condition, play: Play, time: float) -> Play | None:
        toolkit, mesh, heading = self._toolkit, self._mesh, None
        if condition is not toolkit.payoff:
            element = int(np.searchsorted(mesh[1:-1], time))
            local = (time - mesh[element]) / (mesh[element + 1] - mesh[element])
            signals = play.states, play.strategy, play.reply.inputs, toolkit.problem.data
            values = (each(time) for each in signals)
            heading = toolkit.compass(condition).heading(element, local, False, *values)
        return self.replies.search(
            play.strategy, play.reply, heading, legal=self._witness, proved=True
        )


def _may_help(toolkit: Toolkit, finding: Finding, options: Options, gap_goal: float | None) -> bool:
    certificate, gauge = finding.certificate, toolkit.certifier.gauge
    if not certificate.certified:
        unmoved = any(gauge(each.condition).certain for each in certificate.unproven_limits)
        return not (finding.counterexample or unmoved)
    # There the best tube is exact, and all of the gap is the mesh's.
    if (
        toolkit.equations.exact
        and toolkit.convex_follower
        and gauge(toolkit.payoff).majorant.affine
    ):
        return False
    # "simultaneous" promises the value of problem (26)'s own tube.
    unasked = finding.wide and options.method != "simultaneous"
    return bool(toolkit.problem.sense and (unasked if gap_goal is None else finding.gap > gap_goal))


def tighten(toolkit: Toolkit, progress: Progress, options: Options, gap_goal: float | None) -> None:
    """Improves `progress.best`, and leaves its strategy alone. `gap_goal` is the user's, scaled."""
    finding, certifier = progress.best, toolkit.certifier
    if not (
        finding and toolkit.equations.layout.nz and _may_help(toolkit, finding, options, gap_goal)
    ):
        return
    certificate, payoff_of = finding.certificate, certifier.referee.payoff_of
    witness, response = certificate.witness, finding.response
    if witness is None or response is None:
        return
    polish = _Polisher(toolkit, finding.grid.mesh, witness)
    least = payoff_of(response) - finding.spread

    @cache
    def tolerance() -> float:
        """The search measured the range only if it was certified."""
        nonlocal least
        if gap_goal is None and not certificate.certified:
            least = payoff_of(polish.replies.least(witness, response))
        goal = max(GOAL * (payoff_of(response) - least), NOISE) if gap_goal is None else gap_goal
        return goal * certifier.scaling.payoff_unit

    effort = _FOR_GAP if certificate.certified else _FOR_LIMITS
    effort = effort if gap_goal is None else _FOR_TOLERANCE
    with progress.timed("cells"), np.errstate(all="ignore"), suppress(Diverged, Unproved):
        bench = Workbench(certifier, witness.strategy, effort, toolkit.deadline)
        for refined in refine(bench, certificate, response, tolerance, polish):
            reached = payoff_of(refined.response)
            better = replace(
                finding,
                certificate=refined.certificate,
                response=refined.response,
                counterexample=refined.counterexample,
                gap=refined.certificate.value - reached,
                spread=reached - least,
            )
            logger.info(better.summary(toolkit))
            progress.offer(better)
            progress.best = better if better.counterexample else progress.best
            progress.stopped_short = _SPENT if bench.exhausted else _NO_GAIN
