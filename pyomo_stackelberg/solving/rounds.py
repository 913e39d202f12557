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
from ..propose.leader.equalities import with_equalities_met
from ..propose.leader.planner import Planner
from ..propose.leader.scenarios import Design
from ..propose.leader.searches import LeaderSearch, WarmStart
from ..propose.multipliers.tight_tubes import heading_for, polished
from ..propose.simultaneous import is_small, solve_simultaneous
from ..propose.workspace import Discretisation
from .progress import Progress, Solution

logger = logging.getLogger(__name__)

_BACK_OFFS = 7
_LARGE = 2000
"""States times elements, from which a smaller problem for the follower is worth building."""
_WORTHWHILE = 1e-4
"""What an unconverged problem (26) must gain to be preferred."""


def _refuted(
    solution: Solution, certifier: Certifier, play: Play, suspected: Sequence[Breach]
) -> Solution | None:
    """With the play as its counterexample, if one of the `suspected` breaches is proved."""
    if not (proved := certifier.refutation(play.strategy, play.reply, suspected)):
        return None
    message = messages.violated(certifier.problem, proved)
    return replace(
        solution, certificate=replace(solution.certificate, message=message), counterexample=play
    )


class Round:
    def __init__(self, leader_search: LeaderSearch, options: Options, progress: Progress) -> None:
        self._leader_search, self._options, self._progress = leader_search, options, progress
        self._discretisation, self._workspace = (
            leader_search.discretisation,
            leader_search.discretisation.workspace,
        )
        self._simulator = self._workspace.certifier.simulator
        self._follower_acts = self._workspace.follower_acts
        self.gains = np.zeros(0)
        """About what splitting each of the leader's pieces would gain."""

    @property
    def _replies(self) -> ReplyProblem:
        return self._workspace.replies(self._discretisation.grid.mesh)

    @staticmethod
    def alone(
        discretisation: Discretisation, planner: Planner, design: Design, progress: Progress
    ) -> None:
        """Certify a design that no follower disturbs, and back off from whatever fails narrowly."""
        workspace, breaches = discretisation.workspace, list[Breach]()
        certifier, idle = workspace.certifier, design.scenarios[0].reply
        plan = TubePlan.neutral(workspace.equations)
        for _ in range(_BACK_OFFS):
            with progress.timed("scenarios"):
                design = planner.exact(design, breaches)
            with progress.timed("certificate"):
                strategy = with_equalities_met(discretisation, design.strategy)
                certificate = certifier.certify(
                    Proposal(strategy, idle, (plan,)), workspace.deadline
                )
                solution = Solution(certificate, "alternating", design.grid, design.solved)
                if play := certificate.witness:
                    gap = certificate.value - certifier.simulator.payoff_of(play)
                    solution = replace(solution, response=play, gap=gap)
                    solution = (
                        _refuted(solution, certifier, play, certificate.unproven_limits) or solution
                    )
            progress.offer(solution)
            breaches = list(certificate.unproven_limits)
            if not (breaches and design.feasible):
                return

    def play(self, warm: WarmStart | None, offered: Proposal | None) -> Solution:
        progress, earlier = self._progress, self._progress.best
        with progress.timed("alternating"):
            candidates = self._leader_search.candidates(self._options.starts, warm)
        if not candidates:
            solution = Solution(
                self._certify(self._last_resort()), "alternating", self._discretisation.grid, True
            )
            progress.offer(solution)
            progress.offer(solution := self._explained(solution, None, warm))
            return solution
        logger.info("Certifying.")
        solution, iterate = self._alternating(candidates[0])
        if not solution.certificate.certified and len(candidates) > 1:
            second = self._alternating(candidates[1])
            solution, iterate = min((solution, iterate), second, key=lambda pair: pair[0].rank)
        progress.offer(solution)
        self.gains = self._leader_search.splitting_gains(iterate)
        other = offered and self._adopted(offered, iterate, True)
        # Problem (26) could then pay only by a tighter tube, and cuts close a gap sooner.
        settled = solution.certificate.certified and solution.converged
        if self._wants_simultaneous(warm) and not (settled and self._options.method == "auto"):
            with self._workspace.hurried():
                other = self._simultaneous(iterate)
        if other:
            insisted = self._options.method == "simultaneous" and other.converged
            stage, size = other.rank
            better = (stage, size + _WORTHWHILE * (not other.converged)) < solution.rank
            if better or (insisted and other.certificate.certified):
                solution, progress.best = other, earlier
                progress.offer(solution)
        logger.info("Looking for the follower's best response.")
        with progress.timed("response"):
            solution = self._explained(solution, iterate, warm)
        progress.offer(solution)
        return solution

    def measure_spread(self, solution: Solution) -> None:
        """If a solution of this round looks wide, offers it again with the follower's range."""
        witness, response = solution.certificate.witness, solution.response
        if witness and response and solution.wide:
            with self._workspace.hurried(), self._progress.timed("response"):
                least = self._replies.least(witness, response)
                spread = self._simulator.payoff_of(response) - self._simulator.payoff_of(least)
                self._progress.offer(replace(solution, spread=spread))

    def _wants_simultaneous(self, warm: WarmStart | None) -> bool:
        workspace, method = self._workspace, self._options.method
        if method == "alternating" or workspace.hurry.passed:
            return False
        helps = workspace.equations.layout.nz and workspace.problem.sense and not warm
        return method == "simultaneous" or bool(
            helps and is_small(workspace, self._discretisation.grid)
        )

    def _alternating(self, iterate: Iterate) -> tuple[Solution, Iterate]:
        certificate, iterate = self._settle(iterate)
        estimate = None
        if certificate.certified:
            with self._workspace.hurried(), self._progress.timed("alternating"):
                estimate = polished(
                    self._discretisation, iterate.family.estimator, iterate.family.tight_tubes[0]
                )
            if estimate:
                tubes = (
                    estimate.multipliers.plan(self._discretisation.stepper.mesh),
                    *certificate.proposal.tubes,
                )
                sharper = self._certify(replace(certificate.proposal, tubes=tubes))
                certificate = min(certificate, sharper, key=lambda each: each.value)
        converged = not self._leader_search.solver_failed
        return Solution(certificate, "alternating", self._discretisation.grid, converged), iterate

    def _simultaneous(self, iterate: Iterate) -> Solution | None:
        logger.info("Solving problem (26).")
        with self._progress.timed("simultaneous"):
            solved = solve_simultaneous(
                self._discretisation,
                self._leader_search.leader,
                iterate.proposal(),
                self._options.method == "simultaneous",
            )
        return solved and self._adopted(solved[0], iterate, solved[1])

    def _adopted(self, proposal: Proposal, iterate: Iterate, converged: bool) -> Solution:
        """A solution of problem (26), with more tubes for the limits if its own do not do."""
        certificate = self._certify(proposal)
        if not certificate.certified and certificate.status is not Status.TUBE_DIVERGED:
            with self._progress.timed("alternating"):
                adopted = self._leader_search.adopt(proposal, iterate)
            certificate, _ = self._settle(adopted, proposal)
        return Solution(certificate, "simultaneous", self._discretisation.grid, converged)

    def _last_resort(self) -> Proposal:
        """No estimate lasts, so the certificate is asked to say where the tube ends."""
        self._workspace.deadline.check()
        leader, stepper = self._leader_search.leader, self._discretisation.stepper
        if isinstance(leader, StrategyBasis):
            leader = leader.strategy(np.zeros(leader.size))
        plan = stepper.neutral.plan(stepper.mesh)
        return Proposal(leader, Reply.idle(self._workspace.problem), (plan,))

    def _legal(self, strategy: Piecewise, reply: Reply) -> Reply | None:
        with self._progress.timed("certificate"):
            workspace = self._workspace
            return workspace.certifier.legal(strategy, reply.within_bounds(), workspace.deadline)

    def _certify(self, proposal: Proposal) -> Certificate:
        """With equalities met closely, and a better witness if the proposal's own is not legal."""
        if isinstance(self._leader_search.leader, StrategyBasis):
            with self._progress.timed("certificate"):
                strategy = with_equalities_met(self._discretisation, proposal.strategy)
            proposal = replace(proposal, strategy=strategy)
        ruled = self._follower_acts and self._workspace.problem.rules
        if ruled and (legal := self._legal(proposal.strategy, proposal.witness)):
            proposal = replace(proposal, witness=legal)  # the very one whose proof is cached
        elif ruled:
            with self._progress.timed("response"):
                play = self._replies.witness(proposal.strategy, proposal.witness)
            proposal = replace(proposal, witness=play.reply if play else self._replies.attempt())
        with self._progress.timed("certificate"):
            return self._workspace.certifier.certify(proposal, self._workspace.deadline)

    def _settle(self, iterate: Iterate, own: Proposal | None = None) -> tuple[Certificate, Iterate]:
        """Certify, and back off from whatever fails narrowly. The tubes of `own` come first."""
        leader_search = self._leader_search
        movable = isinstance(leader_search.leader, StrategyBasis)
        for remaining in reversed(range(_BACK_OFFS if movable else 2)):
            proposal = iterate.proposal()
            certificate = self._certify(
                replace(proposal, tubes=own.tubes + proposal.tubes) if own else proposal
            )
            iterate = replace(iterate, witness=certificate.proposal.witness)
            breaches = (*certificate.broken_rules, *certificate.unproven_limits)
            foreseen = iterate.family.excess(leader_search.margins) + iterate.shortfall > 1e-4
            stuck = certificate.broken_rules and not movable
            if not breaches or foreseen or stuck or not remaining:
                break
            for breach in breaches:
                leader_search.margins.widen(breach)
            with self._progress.timed("alternating"):
                iterate = leader_search.adjust(iterate, bool(certificate.broken_rules))
        return certificate, iterate

    def _explained(
        self, solution: Solution, iterate: Iterate | None, warm: WarmStart | None
    ) -> Solution:
        """With the best response, and a counterexample if a limit really fails."""
        certificate, problem = solution.certificate, self._workspace.problem
        if (witness := certificate.witness) is None:
            return solution
        mesh = self._discretisation.grid.mesh
        # An earlier response's own mesh was graded for it, which saves doing so again.
        if warm and warm.response and np.isin(mesh, own := warm.response.inputs.breaks).all():
            mesh = own if len(own) < 2 * len(mesh) else mesh
        response = (
            self._workspace.replies(mesh).best(
                witness, warm.response if warm else None, warm.suspects if warm else ()
            )
            if self._follower_acts and problem.sense
            else witness
        )
        certifier, strategy = self._workspace.certifier, witness.strategy
        reached, safe = map(self._simulator.payoff_of, (response, witness))
        solution = replace(
            solution, response=response, gap=certificate.value - reached, spread=reached - safe
        )
        for breach in sorted(certificate.unproven_limits, key=lambda each: -each.worst[1])[:3]:
            attacks = self._attacks(iterate, breach, witness) if iterate else ()
            for play in chain(attacks, (response, witness)):
                found = self._simulator.breaches(play, [breach.condition])
                if refuted := _refuted(solution, certifier, play, found or [breach]):
                    return refuted
        for reply in warm.suspects if warm and not certificate.certified else ():
            if suspect := self._replies.play(strategy, reply):
                found = self._simulator.breaches(suspect, problem.limits)
                if refuted := _refuted(solution, certifier, suspect, found):
                    return refuted
        return solution

    def _attacks(self, iterate: Iterate, breach: Breach, witness: Play) -> Iterator[Play]:
        """Legal replies that push a limit where the tubes say that it is weakest."""
        limit, family, discretisation = breach.condition, iterate.family, self._discretisation
        support_bound = self._workspace.certifier.support_bound(limit)
        if support_bound.certain:
            return
        bounds = family.bounds[limit]
        nearest = int(np.abs(discretisation.sample_times - breach.worst[0]).argmin())
        aimed = [tight.row for tight in family.tight_tubes if tight.condition is limit]
        rows = [max(aimed, key=lambda row: bounds[row], default=int(bounds.argmax())), nearest]
        convex = self._workspace.convex_follower and support_bound.majorant.affine
        starts = [
            witness.reply,
            *islice(varied_replies(self._workspace.problem), 0 if convex else 3),
        ]
        for row in dict.fromkeys(rows):
            estimate = family.tight_tubes[family.owners[limit][row]].estimate
            heading = heading_for(discretisation, limit, row, estimate, concave=False)
            mesh, p = discretisation.grid.mesh, self._workspace.problem
            if not p.rules and p.x.numel() * len(mesh) > _LARGE:  # nothing later is of any account
                mesh = np.union1d(mesh[: heading.element + 2], [1.0])
            for start in starts:
                replies = self._workspace.replies(mesh)
                if play := replies.search(witness.strategy, start, heading, legal=witness):
                    yield play
