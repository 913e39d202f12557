"""Propose, certify, and act on the verdict, until a result stands or nothing more can be tried."""

from __future__ import annotations

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from .certify import Certificate, Proposal, Status, messages
from .certify.plays import Play
from .options import Options
from .problem import Array, Piecewise
from .propose import meshes
from .propose.alternating import Iterate
from .propose.context import Bench, Workshop
from .propose.courses import Course, FreeStrategy, GivenStrategy
from .propose.grid import Grid, StrategyBasis
from .propose.replies import ReplyProblem, idle_reply, varied_replies
from .propose.simultaneous import is_small, solve_simultaneous
from .propose.sketch import Multipliers
from .propose.targets import heading_for

logger = logging.getLogger(__name__)

_BACK_OFFS = 7
_RESCUES = 2
"""How often the mesh is doubled when a check fails and nothing shows that it must."""
_FINEST = 640
_HOPELESS = 0.05
_RESPONSE_STARTS = 5


@dataclass(frozen=True, eq=False)
class Finding:
    certificate: Certificate
    method: str
    grid: Grid
    response: Play | None = None
    counterexample: Play | None = None
    converged: bool = True
    """Whether IPOPT converged on the problem that `method` names."""

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better."""
        certificate = self.certificate
        breaches = (*certificate.broken_rules, *certificate.unproven_limits)
        missed = sum(breach.worst[1] for breach in breaches) if breaches else math.inf
        order = [Status.CERTIFIED, Status.CONSTRAINT_NOT_MET, Status.NO_LEGAL_REPLY]
        stage = order.index(certificate.status) if certificate.status in order else len(order)
        return stage, certificate.value if certificate.certified else missed


class Search:
    """`best` always holds the best finding so far, so a time limit loses nothing."""

    def __init__(
        self,
        workshop: Workshop,
        options: Options,
        strategy: Piecewise | None,
        gap_goal: float | None,
    ) -> None:
        self.workshop, self.options = workshop, options
        self._strategy, self._gap_goal = strategy, gap_goal
        self.best: Finding | None = None
        self.timings: dict[str, float] = defaultdict(float)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.timings[stage] += time.perf_counter() - began

    def offer(self, finding: Finding) -> None:
        if self.best is None or finding.rank <= self.best.rank:
            self.best = finding

    def gap(self, finding: Finding) -> float:
        payoff = self.workshop.certifier.referee.payoff_of
        return (
            finding.certificate.value - payoff(finding.response) if finding.response else math.inf
        )

    def run(self, mesh: Array, leader_breaks: Array | None, warm: Proposal | None) -> None:
        options, rescues, stalls = self.options, 0, 0
        chosen = options.nfe is not None or options.mesh is not None
        while True:
            before = self.best
            logger.info("Solving on %d elements.", len(mesh) - 1)
            bench = Bench(self.workshop, Grid(mesh, options.scheme, options.ncp))
            _Round(self, bench, self._course(bench, leader_breaks)).play(warm)
            best = self.best
            if best is None or 2 * (len(mesh) - 1) > _FINEST:
                return
            if best.certificate.certified:
                stalls = stalls + 1 if before and self.gap(best) > 0.9 * self.gap(before) else 0
                if self._gap_goal is None or self.gap(best) <= self._gap_goal or stalls == 2:
                    return
            elif not self._finer_may_help(best) or (rescues := rescues + 1) > _RESCUES - chosen:
                return
            everywhere = stalls > 0 or not best.certificate.certified
            mesh, warm = (
                meshes.refined(mesh, best.certificate, everywhere),
                best.certificate.proposal,
            )

    def _finer_may_help(self, finding: Finding) -> bool:
        status, missed = finding.certificate.status, finding.rank[1]
        if status is Status.CONSTRAINT_NOT_MET and not finding.counterexample:
            return missed < 4 * _HOPELESS
        return status is Status.NO_LEGAL_REPLY and missed < _HOPELESS

    def _course(self, bench: Bench, breaks: Array | None) -> Course:
        if self._strategy is not None:
            return GivenStrategy(bench, self._strategy)
        breaks = bench.grid.mesh if breaks is None else breaks
        linear = self.options.leader_inputs == "linear"
        return FreeStrategy(bench, StrategyBasis(self.workshop.problem.leader, breaks, linear))


class _Round:
    """All the work on one mesh."""

    def __init__(self, search: Search, bench: Bench, course: Course) -> None:
        self._search, self._bench, self._course = search, bench, course
        self._workshop, self._options = bench.workshop, search.options
        self._referee = self._workshop.certifier.referee

    @cached_property
    def _replies(self) -> ReplyProblem:
        return ReplyProblem(self._workshop, self._bench.grid.mesh)

    def play(self, warm: Proposal | None) -> None:
        search, method = self._search, self._options.method
        with search.timed("alternating"):
            candidates = self._course.candidates(self._options.starts, warm)
        if not candidates:
            search.offer(
                Finding(self._certify(self._last_resort(warm)), "alternating", self._bench.grid)
            )
            return
        settled = []
        for candidate in candidates[:2]:
            settled.append(self._settle(candidate))
            if settled[-1][0].certified:
                break
        findings = [
            (
                Finding(
                    each, "alternating", self._bench.grid, converged=not self._course.solver_failed
                ),
                iterate,
            )
            for each, iterate in settled
        ]
        finding, iterate = min(findings, key=lambda pair: pair[0].rank)
        earlier = search.best
        search.offer(finding)
        equations = self._workshop.equations
        small = is_small(equations, self._bench.grid) and equations.layout.nz and not warm
        wanted = method == "simultaneous" or (
            method == "auto" and small and self._workshop.problem.sense
        )
        if wanted and not self._workshop.hurry.passed and (other := self._simultaneous(iterate)):
            if other.rank < finding.rank or (
                method == "simultaneous" and other.certificate.certified
            ):
                finding, search.best = other, earlier
        search.offer(finding)
        with search.timed("response"):
            search.offer(self._explained(finding, iterate))

    def _last_resort(self, warm: Proposal | None) -> Proposal:
        """No sketch lasts, so the certificate is asked to say where the tube ends."""
        self._workshop.deadline.check()
        leader = self._course.leader
        if isinstance(leader, StrategyBasis):
            leader = leader.strategy(np.zeros(leader.size))
        plan = Multipliers.neutral(self._workshop.equations, self._bench.grid).plan(
            self._bench.grid
        )
        return Proposal(leader, idle_reply(self._workshop), (plan,))

    def _certify(self, proposal: Proposal) -> Certificate:
        certifier, deadline = self._workshop.certifier, self._workshop.deadline
        with self._search.timed("certificate"):
            certificate = certifier.certify(proposal, deadline)
        if certificate.broken_rules and self._follower_acts:
            with self._search.timed("response"):
                starts = [
                    proposal.witness,
                    *islice(
                        varied_replies(self._workshop), 0 if self._replies.has_one_optimum else 4
                    ),
                ]
                plays = (
                    self._replies.search(proposal.strategy, start, greed=0) for start in starts
                )
                play = next(filter(None, plays), None)
            with self._search.timed("certificate"):
                witness = play.reply if play else self._replies.attempt()
                retried = certifier.certify(replace(proposal, witness=witness), deadline)
            if play or isinstance(self._course, GivenStrategy):
                return retried
        return certificate

    @property
    def _follower_acts(self) -> bool:
        return bool(self._workshop.problem.w.numel() + self._workshop.problem.v.numel())

    def _settle(self, iterate: Iterate, own: Proposal | None = None) -> tuple[Certificate, Iterate]:
        """Certify, and back off from whatever fails narrowly. The tubes of `own` come first."""
        course = self._course
        for attempt in range(_BACK_OFFS):
            proposal = iterate.proposal()
            certificate = self._certify(
                replace(proposal, tubes=own.tubes + proposal.tubes) if own else proposal
            )
            breaches = (*certificate.broken_rules, *certificate.unproven_limits)
            foreseen = iterate.survey.excess(course.margins) + iterate.shortfall > 1e-4
            if not breaches or foreseen or attempt == _BACK_OFFS - 1:
                break
            if certificate.witness:
                iterate = replace(iterate, witness=certificate.witness.reply)
            for breach in breaches:
                course.margins.widen(breach)
            with self._search.timed("alternating"):
                iterate = course.adjust(iterate)
        return certificate, iterate

    def _simultaneous(self, iterate: Iterate) -> Finding | None:
        with self._search.timed("simultaneous"):
            solved = solve_simultaneous(self._bench, self._course.leader, iterate.proposal())
        if solved is None:
            return None
        proposal, outcome = solved
        certificate = self._certify(proposal)
        if not certificate.certified:
            with self._search.timed("alternating"):
                adopted = self._course.adopt(proposal, iterate)
            certificate, _ = self._settle(adopted, proposal)
        return Finding(certificate, "simultaneous", self._bench.grid, converged=outcome.converged)

    def _explained(self, finding: Finding, iterate: Iterate) -> Finding:
        """With the best response, and a counterexample if a limit really fails."""
        certificate, workshop = finding.certificate, self._workshop
        strategy, witness = certificate.proposal.strategy, certificate.witness
        if witness is None:
            return finding
        response = witness
        if self._follower_acts and workshop.problem.sense:
            starts = [witness.reply, *islice(varied_replies(workshop), _RESPONSE_STARTS - 1)]
            response = self._replies.best(strategy, starts, witness) or witness
        finding = replace(finding, response=response)
        for breach in sorted(certificate.unproven_limits, key=lambda each: -each.worst[1])[:3]:
            for play in self._attacks(iterate, breach, response):
                found = self._referee.breaches(play, [breach.condition])
                if found and found[0].worst[1] > 2 * self._referee.allowance(breach.condition):
                    message = messages.violated(workshop.problem, found[0])
                    return replace(
                        finding,
                        certificate=replace(certificate, message=message),
                        counterexample=play,
                    )
        return finding

    def _attacks(self, iterate: Iterate, breach, known: Play) -> Iterator[Play]:
        limit, survey, bench = breach.condition, iterate.survey, self._bench
        if self._follower_acts and not self._workshop.certifier.gauge(limit).certain:
            rows = {
                int(survey.bounds[limit].argmax()),
                int(np.abs(bench.sample_times - breach.worst[0]).argmin()),
            }
            for row in sorted(rows, key=lambda row: -survey.bounds[limit][row]):
                outline = survey.targets[survey.owners[limit][row]].outline
                heading = heading_for(bench, limit, row, outline)
                if play := self._replies.search(known.strategy, known.reply, heading):
                    yield play
        yield known
