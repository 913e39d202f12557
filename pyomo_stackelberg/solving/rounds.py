"""The work on one mesh: propose, certify, and act on the verdict."""

from __future__ import annotations

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from ..certify import Status
from ..options import Options
from ..problem import Piecewise
from ..propose.evidence import Breach, Certificate, Proposal, Reply, messages
from ..propose.evidence.plays import Play
from ..propose.follower.replies import ReplyProblem, idle_reply, varied_replies
from ..propose.grid import Grid, StrategyBasis
from ..propose.leader.alternation import Iterate
from ..propose.leader.courses import Course, WarmStart
from ..propose.leader.equalities import with_equalities_met
from ..propose.multipliers.targets import heading_for, polished
from ..propose.simultaneous import is_small, solve_simultaneous
from ..propose.toolkit import Toolkit
from ..results.record import user_value

logger = logging.getLogger(__name__)

_BACK_OFFS = 7
_WORTHWHILE = 1e-4
"""What an unconverged problem (26) must gain to be preferred."""
GOAL = 0.01
"""Unless the user sets a goal, a gap is wide if it exceeds this share of the follower's range."""
NOISE = 1e-7
"""A scaled gap that IPOPT's tolerance and the proof's allowances account for."""
_NEAREST_FIRST = (Status.CERTIFIED, Status.CONSTRAINT_NOT_MET, Status.NO_LEGAL_REPLY)


@dataclass(frozen=True, eq=False)
class Finding:
    certificate: Certificate
    method: str
    grid: Grid
    converged: bool
    """Whether IPOPT converged in that method."""
    response: Play | None = None
    gap: float = math.inf
    counterexample: Play | None = None
    spread: float = 0.0
    """The follower's range from below: the best less the worst scaled payoff of legal replies.

    The worst is searched for only if the gap would be `wide` without it. Else the witness serves.
    """

    @property
    def wide(self) -> bool:
        return self.gap > max(GOAL * self.spread, NOISE)

    def summary(self, toolkit: Toolkit) -> str:
        """For the log, in the user's units."""
        certifier, proof = toolkit.certifier, self.certificate.proof
        if not (proof and self.certificate.certified):
            return f"Not certified: {self.certificate.status.value}."
        value, unit = user_value(certifier.original, proof.value), certifier.scaling.payoff_unit
        return (
            f"Value {value:.6g}, gap {self.gap * unit:.2g}, "
            f"follower's range at least {self.spread * unit:.2g}."
        )

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better: the value if certified, else by how much it misses."""
        certificate = self.certificate
        breaches = (*certificate.broken_rules, *certificate.unproven_limits)
        missed = sum(breach.worst[1] for breach in breaches) if breaches else math.inf
        stage = (*_NEAREST_FIRST, certificate.status).index(certificate.status)
        return stage, certificate.value if certificate.certified else missed


class Progress:
    """The best finding so far, so that a time limit loses nothing."""

    def __init__(self) -> None:
        self.best: Finding | None = None
        self.stopped_short = ""
        """Why the work on the gap ended short of its goal, as a sentence."""
        self.timings: dict[str, float] = defaultdict(float)

    def offer(self, finding: Finding) -> None:
        if self.best is None or finding.rank <= self.best.rank:
            self.best = finding

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.timings[stage] += time.perf_counter() - began


class Round:
    def __init__(self, course: Course, options: Options, progress: Progress) -> None:
        self._course, self._options, self._progress = course, options, progress
        self._discretisation, self._toolkit = course.discretisation, course.discretisation.toolkit
        self._referee, problem = self._toolkit.certifier.referee, self._toolkit.problem
        self._follower_acts = bool(problem.w.numel() + problem.v.numel())

    @cached_property
    def _replies(self) -> ReplyProblem:
        return ReplyProblem(self._toolkit, self._discretisation.grid.mesh)

    def play(self, warm: WarmStart | None, offered: Proposal | None) -> Finding:
        progress, earlier = self._progress, self._progress.best
        with progress.timed("alternating"):
            candidates = self._course.candidates(self._options.starts, warm)
        if not candidates:
            finding = Finding(
                self._certify(self._last_resort()), "alternating", self._discretisation.grid, True
            )
            progress.offer(finding)
            return finding
        logger.info("Certifying.")
        finding, iterate = self._alternating(candidates[0])
        if not finding.certificate.certified and len(candidates) > 1:
            second = self._alternating(candidates[1])
            finding, iterate = min((finding, iterate), second, key=lambda pair: pair[0].rank)
        progress.offer(finding)
        other = offered and self._adopted(offered, iterate, True)
        # Problem (26) could then pay only by a tighter tube, and cuts close a gap sooner.
        settled = finding.certificate.certified and finding.converged
        if self._wants_simultaneous(warm) and not (settled and self._options.method == "auto"):
            with self._toolkit.hurried():
                other = self._simultaneous(iterate)
        if other:
            insisted = self._options.method == "simultaneous" and other.converged
            stage, size = other.rank
            better = (stage, size + _WORTHWHILE * (not other.converged)) < finding.rank
            if better or (insisted and other.certificate.certified):
                finding, progress.best = other, earlier
                progress.offer(finding)
        logger.info("Looking for the follower's best response.")
        with progress.timed("response"):
            finding = self._explained(finding, iterate, warm.response if warm else None)
        progress.offer(finding)
        return finding

    def measure_spread(self, finding: Finding) -> None:
        """If a finding of this round looks wide, offers it again with the follower's range."""
        witness, response = finding.certificate.witness, finding.response
        if witness and response and finding.wide:
            with self._toolkit.hurried(), self._progress.timed("response"):
                least = self._replies.least(witness, response)
                spread = self._referee.payoff_of(response) - self._referee.payoff_of(least)
                self._progress.offer(replace(finding, spread=spread))

    def _wants_simultaneous(self, warm: WarmStart | None) -> bool:
        toolkit, method = self._toolkit, self._options.method
        if method == "alternating" or toolkit.hurry.passed:
            return False
        helps = toolkit.equations.layout.nz and toolkit.problem.sense and not warm
        return method == "simultaneous" or bool(
            helps and is_small(toolkit, self._discretisation.grid)
        )

    def _alternating(self, iterate: Iterate) -> tuple[Finding, Iterate]:
        certificate, iterate = self._settle(iterate)
        outline = None
        if certificate.certified:
            with self._toolkit.hurried(), self._progress.timed("alternating"):
                outline = polished(
                    self._discretisation, iterate.survey.sketch, iterate.survey.targets[0]
                )
            if outline:
                tubes = (
                    outline.multipliers.plan(self._discretisation.sketcher.mesh),
                    *certificate.proposal.tubes,
                )
                sharper = self._certify(replace(certificate.proposal, tubes=tubes))
                certificate = min(certificate, sharper, key=lambda each: each.value)
        converged = not self._course.solver_failed
        return Finding(certificate, "alternating", self._discretisation.grid, converged), iterate

    def _simultaneous(self, iterate: Iterate) -> Finding | None:
        logger.info("Solving problem (26).")
        with self._progress.timed("simultaneous"):
            solved = solve_simultaneous(
                self._discretisation,
                self._course.leader,
                iterate.proposal(),
                self._options.method == "simultaneous",
            )
        return solved and self._adopted(solved[0], iterate, solved[1])

    def _adopted(self, proposal: Proposal, iterate: Iterate, converged: bool) -> Finding:
        """A solution of problem (26), with more tubes for the limits if its own do not do."""
        certificate = self._certify(proposal)
        if not certificate.certified and certificate.status is not Status.TUBE_DIVERGED:
            with self._progress.timed("alternating"):
                adopted = self._course.adopt(proposal, iterate)
            certificate, _ = self._settle(adopted, proposal)
        return Finding(certificate, "simultaneous", self._discretisation.grid, converged)

    def _last_resort(self) -> Proposal:
        """No sketch lasts, so the certificate is asked to say where the tube ends."""
        self._toolkit.deadline.check()
        leader, sketcher = self._course.leader, self._discretisation.sketcher
        if isinstance(leader, StrategyBasis):
            leader = leader.strategy(np.zeros(leader.size))
        plan = sketcher.neutral.plan(sketcher.mesh)
        return Proposal(leader, idle_reply(self._toolkit), (plan,))

    def _legal(self, strategy: Piecewise, reply: Reply) -> Reply | None:
        with self._progress.timed("certificate"):
            toolkit = self._toolkit
            return toolkit.certifier.legal(strategy, reply.within_bounds(), toolkit.deadline)

    def _certify(self, proposal: Proposal) -> Certificate:
        """With equalities met closely, and a better witness if the proposal's own is not legal."""
        if isinstance(self._course.leader, StrategyBasis):
            with self._progress.timed("certificate"):
                strategy = with_equalities_met(self._discretisation, proposal.strategy)
            proposal = replace(proposal, strategy=strategy)
        ruled = self._follower_acts and self._toolkit.problem.rules
        if ruled and (legal := self._legal(proposal.strategy, proposal.witness)):
            proposal = replace(proposal, witness=legal)  # the very one whose proof is cached
        elif ruled:
            with self._progress.timed("response"):
                play = self._replies.witness(proposal.strategy, proposal.witness)
            proposal = replace(proposal, witness=play.reply if play else self._replies.attempt())
        with self._progress.timed("certificate"):
            return self._toolkit.certifier.certify(proposal, self._toolkit.deadline)

    def _settle(self, iterate: Iterate, own: Proposal | None = None) -> tuple[Certificate, Iterate]:
        """Certify, and back off from whatever fails narrowly. The tubes of `own` come first."""
        course = self._course
        movable = isinstance(course.leader, StrategyBasis)
        for remaining in reversed(range(_BACK_OFFS if movable else 2)):
            proposal = iterate.proposal()
            certificate = self._certify(
                replace(proposal, tubes=own.tubes + proposal.tubes) if own else proposal
            )
            iterate = replace(iterate, witness=certificate.proposal.witness)
            breaches = (*certificate.broken_rules, *certificate.unproven_limits)
            foreseen = iterate.survey.excess(course.margins) + iterate.shortfall > 1e-4
            stuck = certificate.broken_rules and not movable
            if not breaches or foreseen or stuck or not remaining:
                break
            for breach in breaches:
                course.margins.widen(breach)
            with self._progress.timed("alternating"):
                iterate = course.adjust(iterate, bool(certificate.broken_rules))
        return certificate, iterate

    def _explained(self, finding: Finding, iterate: Iterate, earlier: Reply | None) -> Finding:
        """With the best response, and a counterexample if a limit really fails."""
        certificate, problem = finding.certificate, self._toolkit.problem
        if (witness := certificate.witness) is None:
            return finding
        response = (
            self._replies.best(witness, earlier)
            if self._follower_acts and problem.sense
            else witness
        )
        certifier, strategy = self._toolkit.certifier, witness.strategy
        reached, safe = map(self._referee.payoff_of, (response, witness))
        finding = replace(
            finding, response=response, gap=certificate.value - reached, spread=reached - safe
        )
        for breach in sorted(certificate.unproven_limits, key=lambda each: -each.worst[1])[:3]:
            for play in chain(self._attacks(iterate, breach, witness), (response, witness)):
                found = self._referee.breaches(play, [breach.condition])
                if proved := certifier.refutation(strategy, play.reply, found or [breach]):
                    explained = replace(certificate, message=messages.violated(problem, proved))
                    return replace(finding, certificate=explained, counterexample=play)
        return finding

    def _attacks(self, iterate: Iterate, breach: Breach, witness: Play) -> Iterator[Play]:
        """Legal replies that push a limit where the tubes say that it is weakest."""
        limit, survey, discretisation = breach.condition, iterate.survey, self._discretisation
        gauge = self._toolkit.certifier.gauge(limit)
        if gauge.certain:
            return
        bounds = survey.bounds[limit]
        nearest = int(np.abs(discretisation.sample_times - breach.worst[0]).argmin())
        aimed = [target.row for target in survey.targets if target.condition is limit]
        rows = [max(aimed, key=lambda row: bounds[row], default=int(bounds.argmax())), nearest]
        convex = self._toolkit.convex_follower and gauge.majorant.affine
        starts = [witness.reply, *islice(varied_replies(self._toolkit), 0 if convex else 3)]
        for row in dict.fromkeys(rows):
            outline = survey.targets[survey.owners[limit][row]].outline
            heading = heading_for(discretisation, limit, row, outline, concave=False)
            for start in starts:
                if play := self._replies.search(witness.strategy, start, heading, legal=witness):
                    yield play
