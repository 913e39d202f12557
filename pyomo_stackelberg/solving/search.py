"""Refining the mesh until a result stands, or nothing more can be tried."""

from __future__ import annotations

import logging
import math

from ..certify import Proposal, Status
from ..options import Options
from ..problem import Array, Piecewise
from ..propose import meshes
from ..propose.context import Bench, Workshop
from ..propose.courses import Course, FreeStrategy, GivenStrategy
from ..propose.grid import Grid, StrategyBasis
from .rounds import Finding, Progress, Round

logger = logging.getLogger(__name__)

_RESCUES = 2
"""How often the mesh is doubled when a check fails and nothing shows that it must."""
_HOPELESS = 0.05


class Search:
    def __init__(
        self,
        workshop: Workshop,
        options: Options,
        progress: Progress,
        strategy: Piecewise | None,
        leader_breaks: Array | None,
    ) -> None:
        self.workshop, self.options, self.progress = workshop, options, progress
        self._strategy, self._leader_breaks = strategy, leader_breaks

    def run(
        self, mesh: Array, gap_goal: float | None, warm: Proposal | None, offered: Proposal | None
    ) -> None:
        options, progress, stalls = self.options, self.progress, 0
        rescues = _RESCUES if options.nfe is None and options.mesh is None else 1
        gap = math.inf
        while True:
            logger.info("Solving on %d elements.", len(mesh) - 1)
            bench = Bench(self.workshop, Grid(mesh, options.scheme, options.ncp))
            finding = Round(self._course(bench), options, progress).play(warm, offered)
            certificate = finding.certificate
            if certificate.certified:
                stalls, gap = (stalls + 1) * (finding.gap > 0.9 * gap), min(gap, finding.gap)
                if gap_goal is not None and finding.gap <= gap_goal:
                    progress.best = finding
                    return
                if gap_goal is None or stalls == 2:
                    return
            elif not rescues or not self._finer_may_help(finding):
                return
            if 2 * (len(mesh) - 1) > meshes.FINEST or self.workshop.hurry.passed:
                return
            rescues -= not certificate.certified
            mesh = meshes.refined(mesh, certificate, stalls > 0 or not certificate.certified)
            warm = certificate.proposal

    def _finer_may_help(self, finding: Finding) -> bool:
        status, missed = finding.certificate.status, finding.rank[1]
        if status is Status.CONSTRAINT_NOT_MET and not finding.counterexample:
            return missed < 4 * _HOPELESS
        return status is Status.NO_LEGAL_REPLY and missed < _HOPELESS

    def _course(self, bench: Bench) -> Course:
        if self._strategy is not None:
            return GivenStrategy(bench, self._strategy)
        breaks = bench.grid.mesh if self._leader_breaks is None else self._leader_breaks
        linear = self.options.leader_inputs == "linear"
        return FreeStrategy(bench, StrategyBasis(self.workshop.problem.leader, breaks, linear))
