"""After the search: cuts and cells for its strategy, where the tubes alone fall short."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..certify import Unproved
from ..problem import Array, Condition
from ..problem.integration import Diverged
from ..propose.enclosures import Workbench, refine
from ..propose.evidence.plays import Play
from ..propose.replies import ReplyProblem
from ..propose.toolkit import Toolkit
from .rounds import Finding, Progress

GAP_SHARE = 0.01
_FOR_GAP, _FOR_LIMITS, _FOR_TOLERANCE = 12.0, 35.0, 60.0
"""The effort: to narrow a certified value, to decide the limits, and with `gap_tolerance`."""


class _Polisher:
    """The follower's true problem, which is built only if a relaxation's reply is not legal."""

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
            values = (each(time) for each in signals)
            heading = toolkit.compass(condition).heading(element, local, False, *values)
        return self._replies.search(play.strategy, play.reply, heading, legal=self._witness)


def _is_hopeless(toolkit: Toolkit, finding: Finding) -> bool:
    """Whether it fails for a reason that no better enclosure could mend."""
    limits = (breach.condition for breach in finding.certificate.unproven_limits)
    unmoved = any(toolkit.certifier.gauge(limit).certain for limit in limits)
    return bool(finding.counterexample or unmoved or not toolkit.equations.layout.nz)


def tighten(toolkit: Toolkit, progress: Progress, gap_goal: float | None) -> None:
    """Improves `progress.best`, and leaves its strategy alone. `gap_goal` is the user's, scaled."""
    finding, certifier = progress.best, toolkit.certifier
    if finding is None or _is_hopeless(toolkit, finding):
        return
    certificate, referee = finding.certificate, certifier.referee
    witness, response = certificate.witness, finding.response
    if witness is None or response is None:
        return
    low = ReplyProblem(toolkit, finding.grid.mesh).search(
        witness.strategy, witness.reply, greed=-1, legal=witness
    )
    spread = referee.payoff_of(response) - referee.payoff_of(low or witness)
    goal = GAP_SHARE * spread if gap_goal is None else gap_goal
    if certificate.certified and (finding.gap <= goal or not toolkit.problem.sense):
        return
    effort = _FOR_GAP if certificate.certified else _FOR_LIMITS
    effort = effort if gap_goal is None else _FOR_TOLERANCE
    with progress.timed("cells"), np.errstate(all="ignore"), suppress(Diverged, Unproved):
        bench = Workbench(certifier, witness.strategy, effort, toolkit.deadline)
        polish = _Polisher(toolkit, finding.grid.mesh, witness)
        tolerance = goal * certifier.scaling.payoff_unit
        for refined in refine(bench, certificate, response, tolerance, polish):
            better = replace(
                finding,
                certificate=refined.certificate,
                response=refined.response,
                gap=refined.certificate.value - referee.payoff_of(refined.response),
                counterexample=refined.counterexample,
            )
            progress.offer(better)
            if refined.counterexample:
                progress.best = better
        progress.timings["effort"] = bench.spent
        progress.timings["spread"] = spread * certifier.scaling.payoff_unit
