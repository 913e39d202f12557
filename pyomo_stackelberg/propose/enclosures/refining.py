"""From a certificate that falls short to a better one, by cuts and cells."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...certify import Outcome
from ...certify.arithmetic import Cells
from ...certify.cells import Cover, Steps, Summit, Target
from ...certify.game import applies_on
from ...problem import Array, Condition
from ...problem.description import windows_of
from ..evidence import Certificate, messages
from ..evidence.plays import Play
from .adviser import Anchor
from .climbing import climb
from .covering import cover
from .goals import Gap, Limit, Polish, Refuted
from .nodes import mesh_for
from .plan import Claim, Plan, hints_from, tree_of
from .workbench import Workbench

logger = logging.getLogger(__name__)

_FINENESS = (1, 2, 4, 8)
_ROUNDING = 1e-7
"""A scaled bound below this may be only that of a game that starts on a limit."""


@dataclass(frozen=True, eq=False)
class Refined:
    certificate: Certificate
    plan: Plan
    response: Play
    counterexample: Play | None = None


def target_of(steps: Steps, condition: Condition) -> Target:
    return Target(condition, None if condition.when == "path" else len(steps))


def _watched(certificate: Certificate, outcome: Outcome, steps: Steps, unit: float) -> Array:
    """The spans on which the certificate does not seem to prove a limit."""
    limit, enclosure, cells = outcome.condition, certificate.enclosure, steps.cells
    if limit.when != "path":
        return np.ones(1, bool)
    assert enclosure is not None
    instants = Cells.at(np.concatenate([cells.inside(share) for share in (0.01, 0.5, 0.99)]))
    failing = (enclosure.top(limit, instants, enclosure.kept) > _ROUNDING * unit).reshape(3, -1)
    watched = failing.any(0)
    watched[np.searchsorted(steps.breaks[1:-1], outcome.times, side="right")] = True
    watched[:-1] |= watched[1:]
    watched[1:] |= watched[:-1].copy()
    return np.asarray(watched & (applies_on(limit, cells) | limit.applies(cells.low)))


def _claim(summit: Summit, limit: int | None, watched: Array) -> Claim:
    level = max(float(cell.tops[watched].max()) for cell in summit.cells)
    spans = windows_of(summit.breaks, watched) if len(watched) > 1 else None
    return Claim(limit, level, np.array(spans or [(0.0, 1.0)]), tree_of(summit.cells))


class _Attempt:
    """On one mesh."""

    def __init__(self, bench: Workbench, given: Certificate, found: Cover, polish: Polish) -> None:
        self._bench, self._cover, self._polish, self._given = bench, found, polish, given
        self._steps = found.cells[0].steps
        self._summits: list[Summit] = []
        self._claims: list[Claim] = []

    def _certificate(self) -> Certificate:
        bench, proposal = self._bench, self._given.proposal
        return bench.certifier.certify(proposal, bench.deadline, self._cover, self._summits)

    def _climb(self, limit: int | None, watched: Array, near: Play, goal: Gap | Limit) -> float:
        bench, steps = self._bench, self._steps
        condition = (
            bench.checker.payoff if limit is None else bench.checker.game.problem.limits[limit]
        )
        anchor = Anchor(bench.path(near)(steps.breaks))
        target = target_of(steps, condition)
        summit = climb(bench, self._cover, target, watched, anchor, goal, hints_from({}))
        self._summits.append(summit)
        self._claims.append(claim := _claim(summit, limit, watched))
        return claim.level

    def _limits_hold(self, certificate: Certificate, response: Play) -> bool:
        bench = self._bench
        assert certificate.proof is not None
        for k, outcome in enumerate(certificate.proof.limits):
            if not outcome.met:
                limit, scaled = outcome.condition, bench.certifier.problem.limits[k]
                logger.info("Proving %s in cells.", limit.name)
                goal = Limit(
                    bench, scaled, bench.checker.tolerances.get(limit.name, 0.0), self._polish
                )
                watched = _watched(certificate, outcome, self._steps, scaled.unit)
                if self._climb(k, watched, response, goal) > goal.level:
                    return False
        return True

    def run(self, response: Play, tolerance: float) -> tuple[Refined, bool]:
        """With whether it has all that was asked for."""
        bench, counterexample = self._bench, None
        certificate = self._given if self._given.proof else self._certificate()
        try:
            done = self._limits_hold(certificate, response)
        except Refuted as found:
            message = messages.violated(bench.certifier.problem, found.breach)
            certificate, counterexample = replace(certificate, message=message), found.play
            return Refined(certificate, self._plan, response, counterexample), True
        gap = Gap(bench, response, tolerance, self._polish)
        assert certificate.enclosure is not None and certificate.proof is not None
        if (
            done
            and bench.certifier.problem.sense
            and not certificate.proof.value <= gap.value + tolerance
        ):
            logger.info("Closing the gap in cells.")
            done = self._climb(None, np.ones(1, bool), response, gap) <= gap.value + tolerance
        if self._summits:
            certificate = self._certificate()
        return Refined(certificate, self._plan, gap.best), done and certificate.certified

    @property
    def _plan(self) -> Plan:
        return Plan(self._steps.breaks, tree_of(self._cover.cells), tuple(self._claims))


def refine(
    bench: Workbench, certificate: Certificate, response: Play, tolerance: float, polish: Polish
) -> Iterator[Refined]:
    """One for each mesh, until the gap is within `tolerance` and each limit is decided."""
    assert certificate.witness is not None
    problem, size = bench.checker.game.problem, 0
    paths = [bench.path(play) for play in (certificate.witness, response)]
    windows = [np.ravel(each.windows or ()) for each in problem.limits + problem.rules]
    points = np.concatenate([*windows, bench.certifier.referee.breaks])
    for fineness in _FINENESS:
        fitter = bench.fitter(bench.system.path)
        mesh = mesh_for(bench.system, fitter, bench.known, paths, points, fineness)
        if mesh is None or len(mesh) < 1.2 * size or bench.exhausted:
            return
        size = len(mesh)
        logger.info("Enclosing the replies in cells, on %d steps.", size - 1)
        found = cover(bench, Steps(bench.system, bench.known, mesh), hints_from({}))
        if found is None:
            return
        refined, done = _Attempt(bench, certificate, found, polish).run(response, tolerance)
        yield refined
        if done:
            return
        response = refined.response
