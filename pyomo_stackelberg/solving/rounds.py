"""The work on one mesh: propose, certify, and act on the verdict."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ..certify import Status
from ..options import Options
from ..problem import Piecewise
from ..propose.evidence import Breach, Certificate, Certifier, Proposal, Reply, TubePlan, messages
from ..propose.evidence.plays import Play
from ..propose.follower.replies import ReplyProblem, varied_replies
from ..propose.grid import StrategyBasis
from ..propose.leader.alternation import Iterate
from ..propose.leader.courses import Course, WarmStart
from ..propose.leader.equalities import with_equalities_met
from ..propose.leader.planner import Planner
from ..propose.leader.scenarios import Design
from ..propose.multipliers.targets import heading_for, polished
from ..propose.simultaneous import is_small, solve_simultaneous
from ..propose.toolkit import Discretisation
from .findings import Finding, Progress

logger = logging.getLogger(__name__)

_BACK_OFFS = 7
_LARGE = 2000
"""States times elements, from which a smaller problem for the follower is worth building."""
_WORTHWHILE = 1e-4
"""What an unconverged problem (26) must gain to be preferred."""


def _refuted(
    finding: Finding, certifier: Certifier, play: Play, suspected: Sequence[Breach]
) -> Finding | None:
    """With the play as its counterexample, if one of the `suspected` breaches is proved."""
    if not (proved := certifier.refutation(play.strategy, play.reply, suspected)):
        return None
    message = messages.violated(certifier.problem, proved)
    return replace(
        finding, certificate=replace(finding.certificate, message=message), counterexample=play
    )


class Round:
    def __init__(self, course: Course, options: Options, progress: Progress) -> None:
        self._course, self._options, self._progress = course, options, progress
        self._discretisation, self._toolkit = course.discretisation, course.discretisation.toolkit
        self._referee = self._toolkit.certifier.referee
        self._follower_acts = self._toolkit.follower_acts
        self.gains = np.zeros(0)
        """About what splitting each of the leader's pieces would gain."""

    @property
    def _replies(self) -> ReplyProblem:
        return self._toolkit.replies(self._discretisation.grid.mesh)

    @staticmethod
    def alone(
        discretisation: Discretisation, planner: Planner, design: Design, progress: Progress
    ) -> None:
        """Certify a design that no follower disturbs, and back off from whatever fails narrowly."""
        toolkit, breaches = discretisation.toolkit, list[Breach]()
        certifier, idle = toolkit.certifier, design.scenarios[0].reply
        plan = TubePlan.neutral(toolkit.equations)
        for _ in range(_BACK_OFFS):
            with progress.timed("scenarios"):
                design = planner.exact(design, breaches)
            with progress.timed("certificate"):
                strategy = with_equalities_met(discretisation, design.strategy)
                certificate = certifier.certify(Proposal(strategy, idle, (plan,)), toolkit.deadline)
                finding = Finding(certificate, "alternating", design.grid, design.solved)
                if play := certificate.witness:
                    gap = certificate.value - certifier.referee.payoff_of(play)
                    finding = replace(finding, response=play, gap=gap)
                    finding = (
                        _refuted(finding, certifier, play, certificate.unproven_limits) or finding
                    )
            progress.offer(finding)
            breaches = list(certificate.unproven_limits)
            if not (breaches and design.feasible):
                return

    def play(self, warm: WarmStart | None, offered: Proposal | None) -> Finding:
        progress, earlier = self._progress, self._progress.best
        with progress.timed("alternating"):
            candidates = self._course.candidates(self._options.starts, warm)
        if not candidates:
            finding = Finding(
                self._certify(self._last_resort()), "alternating", self._discretisation.grid, True
            )
            progress.offer(finding)
            progress.offer(finding := self._explained(finding, None, warm))
            return finding
        logger.info("Certifying.")
        finding, iterate = self._alternating(candidates[0])
        if not finding.certificate.certified and len(candidates) > 1:
            second = self._alternating(candidates[1])
            finding, iterate = min((finding, iterate), second, key=lambda pair: pair[0].rank)
        progress.offer(finding)
        self.gains = self._course.splitting_gains(iterate)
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
            finding = self._explained(finding, iterate, warm)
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
        return Proposal(leader, Reply.idle(self._toolkit.problem), (plan,))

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

    def _explained(
        self, finding: Finding, iterate: Iterate | None, warm: WarmStart | None
    ) -> Finding:
        """With the best response, and a counterexample if a limit really fails."""
        certificate, problem = finding.certificate, self._toolkit.problem
        if (witness := certificate.witness) is None:
            return finding
        mesh = self._discretisation.grid.mesh
        # An earlier response's own mesh was graded for it, which saves doing so again.
        if warm and warm.response and np.isin(mesh, own := warm.response.inputs.breaks).all():
            mesh = own if len(own) < 2 * len(mesh) else mesh
        response = (
            self._toolkit.replies(mesh).best(
                witness, warm.response if warm else None, warm.suspects if warm else ()
            )
            if self._follower_acts and problem.sense
            else witness
        )
        certifier, strategy = self._toolkit.certifier, witness.strategy
        reached, safe = map(self._referee.payoff_of, (response, witness))
        finding = replace(
            finding, response=response, gap=certificate.value - reached, spread=reached - safe
        )
        for breach in sorted(certificate.unproven_limits, key=lambda each: -each.worst[1])[:3]:
            attacks = self._attacks(iterate, breach, witness) if iterate else ()
            for play in chain(attacks, (response, witness)):
                found = self._referee.breaches(play, [breach.condition])
                if refuted := _refuted(finding, certifier, play, found or [breach]):
                    return refuted
        for reply in warm.suspects if warm and not certificate.certified else ():
            if suspect := self._replies.play(strategy, reply):
                found = self._referee.breaches(suspect, problem.limits)
                if refuted := _refuted(finding, certifier, suspect, found):
                    return refuted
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
        starts = [witness.reply, *islice(varied_replies(self._toolkit.problem), 0 if convex else 3)]
        for row in dict.fromkeys(rows):
            outline = survey.targets[survey.owners[limit][row]].outline
            heading = heading_for(discretisation, limit, row, outline, concave=False)
            mesh, p = discretisation.grid.mesh, self._toolkit.problem
            if not p.rules and p.x.numel() * len(mesh) > _LARGE:  # nothing later is of any account
                mesh = np.union1d(mesh[: heading.element + 2], [1.0])
            for start in starts:
                replies = self._toolkit.replies(mesh)
                if play := replies.search(witness.strategy, start, heading, legal=witness):
                    yield play
