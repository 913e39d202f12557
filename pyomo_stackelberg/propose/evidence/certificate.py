"""Turns a proposal into a guaranteed value, or into the reasons why there is none."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from ...certify import Checker, Enclosure, Known, Outcome, Proof, Status, Unproved
from ...certify.arithmetic import Cells
from ...certify.cells import Cover, Summit
from ...certify.game import ExactGame
from ...certify.roots import Roots
from ...certify.tubes.tube import END, Tube
from ...deadline import UNLIMITED, Deadline
from ...problem import Array, Condition, Piecewise, Problem
from ...problem.description import taken_as_defined
from ...problem.integration import Diverged
from ...problem.scaling import Scaling
from ...tubes.equations import TubeEquations
from ...tubes.support_bound import SupportBound
from . import diagnosis, messages
from .candidates.weights import Converter
from .domains import unproved_variables
from .guide import FloatingGuide
from .kept_limits import without_kept_limits
from .ledgers import Ledgers, scaled_budgets
from .plays import Breach, Play, Simulator
from .proposal import Proposal, Reply, TubePlan
from .prover import Prover, ProverTools
from .strategies import Strategies
from .touches import touches
from .tube_flow import TubeFlow


@dataclass(frozen=True, eq=False)
class Certificate:
    """The checker's verdict on one proposal."""

    proposal: Proposal
    status: Status
    message: str
    proof: Proof | None = None
    value: float = math.inf
    """The proof's value in the search's units."""
    enclosure: Enclosure | None = None
    witness: Play | None = None
    """The play of the proposal's witness, if that is proved legal."""
    broken_rules: Sequence[Breach] = ()
    unproven_limits: Sequence[Breach] = ()

    @property
    def certified(self) -> bool:
        return self.status is Status.CERTIFIED

    def assumptions(self, deadline: Deadline = UNLIMITED) -> tuple[str, ...]:
        """Return what this proof takes on trust, as sentences for the user."""
        if self.enclosure is None:
            return ()
        found = [messages.TOUCHES] * bool(self.enclosure.checker.game.shifts)
        if self.certified and self.proof:
            names = unproved_variables(self.enclosure, self.proof.witness, deadline)
            found += [taken_as_defined(", ".join(names))] if names else []
        return tuple(found)


def _tube_or_error(prover: Prover, plan: TubePlan) -> Tube | Diverged | Unproved:
    """Return the error instead of raising it, so that a cache remembers failures too."""
    try:
        return prover.tube(plan)
    except (Diverged, Unproved) as error:
        return error


class Certifier:
    """Hands the search's scaled proposals to the checker, which works in the user's units."""

    def __init__(
        self, original: Problem, scaling: Scaling, tolerances: Mapping[str, float]
    ) -> None:
        self.original, self.scaling = original, scaling
        with np.errstate(all="ignore"):
            self._game = ExactGame(original)
            self.problem = p = without_kept_limits(scaling.apply(original), self._game)
        self._scaled: dict[Condition, Condition] = {}
        self.equations = TubeEquations(p, budgets=scaled_budgets(self._game, p))
        self.tube_flow, self.simulator = TubeFlow(self.equations), Simulator(p)
        self.strategies = Strategies(original.leader, scaling)
        self._tolerances, self._roots = tolerances, Roots(original)
        self._tools = lru_cache(2)(self._new_tools)
        self.support_bound = cache(self._support_bound)
        self._provers = lru_cache(2)(self._new_prover)
        self._tube = lru_cache(64)(_tube_or_error)
        self._witness = lru_cache(4)(Prover.witness)

    @property
    def ledgers(self) -> Ledgers:
        return self._tools().ledgers

    def _support_bound(self, condition: Condition) -> SupportBound:
        return SupportBound(self.equations, condition.expression, at_end=condition.when == "end")

    def _new_tools(self, *shifts: tuple[int, float]) -> ProverTools:
        """Build the tools for the game in which these fractional powers are shifted off zero."""
        game, p = ExactGame(self.original, dict(shifts)) if shifts else self._game, self.problem
        self._scaled |= zip(
            game.problem.limits + game.problem.rules, p.limits + p.rules, strict=True
        )
        checker = Checker(game, FloatingGuide(), self._tolerances)
        converter = Converter(game.problem, self.scaling, self.equations)
        return ProverTools(checker, converter, self.tube_flow, self.scaling.state_unit)

    def _new_prover(self, scaled: Piecewise) -> Prover:
        strategy, simulator = self.strategies.in_user_units(scaled), self.simulator
        shifts, times = touches(
            self._roots, self.original, self.scaling, simulator, scaled, strategy
        )
        simulator.breaks = np.union1d(simulator.breaks, times)
        return Prover(self._tools(*shifts.items()), simulator, scaled, strategy)

    def _prover(self, strategy: Piecewise, deadline: Deadline = UNLIMITED) -> Prover:
        prover = self._provers(strategy)
        prover.deadline = deadline
        return prover

    def _breaches(self, outcomes: Iterable[Outcome]) -> list[Breach]:
        """Return the outcomes that are not met, in the search's units."""
        unmet = ((self._scaled[each.condition], each) for each in outcomes if not each.met)
        return [Breach(scaled, each.times, each.values / scaled.unit) for scaled, each in unmet]

    def _legal(
        self, strategy: Piecewise, reply: Reply, deadline: Deadline = UNLIMITED
    ) -> Known | None:
        """Return the enclosure of the reply's trajectory, or None unless it is proved legal."""
        with suppress(Diverged, Unproved):
            if (witness := self._witness(self._prover(strategy, deadline), reply)).legal:
                return witness.play
        return None

    @np.errstate(all="ignore")
    def legal(
        self, strategy: Piecewise, reply: Reply, deadline: Deadline = UNLIMITED
    ) -> Reply | None:
        """Return the reply if it is proved legal, else its rounding if that is, else None."""
        if self._legal(strategy, reply, deadline):
            return reply
        rounded = reply.rounded()
        return rounded if self._legal(strategy, rounded, deadline) else None

    @np.errstate(all="ignore")
    def payoff_of(self, strategy: Piecewise, reply: Reply) -> float:
        """Return an upper bound on a reply's payoff, in the user's units.

        It is infinite unless the reply is proved legal.
        """
        play, checker = self._legal(strategy, reply), self._prover(strategy).checker
        return float(checker.ceiling(checker.payoff).along(play, END).top[0]) if play else math.inf

    @np.errstate(all="ignore")
    def refutation(
        self,
        strategy: Piecewise,
        reply: Reply,
        breaches: Iterable[Breach],
        deadline: Deadline = UNLIMITED,
    ) -> Breach | None:
        """Return the worst suspected breach that a legal `reply` is proved to cause, or None."""
        checker = self._prover(strategy, deadline).checker
        originals = dict(zip(self.problem.limits, checker.game.problem.limits, strict=True))
        for breach in sorted(breaches, key=lambda each: -each.worst[1]):
            play, limit = self._legal(strategy, reply, deadline), originals[breach.condition]
            time = breach.worst[0]
            if play and (least := checker.breach(play, limit, time)):
                return Breach(
                    breach.condition, np.array([time]), np.array([least / breach.condition.unit])
                )
        return None

    @np.errstate(all="ignore")
    def miss(
        self, strategy: Piecewise, limit: Condition, times: Array, deadline: Deadline
    ) -> tuple[Array, Array]:
        """Return the values and allowances at `times` of a limit that the follower cannot move.

        The limit and the results are in the user's units.
        """
        prover = self._prover(strategy, deadline)
        try:
            checker, known, instants = prover.checker, prover.known, Cells.at(times)
        except (Diverged, Unproved):
            return np.full(len(times), np.inf), np.zeros(len(times))
        value = checker.game.value(limit).model(known.on(instants), len(times))[:, 0, 0]
        return value.mean, checker.allowance(limit, known, known, True)(instants, value.radius)

    @np.errstate(all="ignore")
    def proves(self, certificate: Certificate, margins: Mapping[str, float]) -> bool:
        """Return whether each constraint is proved to stay within its entry in `margins`."""
        assert certificate.proof is not None and certificate.enclosure is not None
        checker = copy(certificate.enclosure.checker)
        checker.tolerances = margins
        witness = checker.witness(certificate.proof.witness.play, UNLIMITED)
        proof = replace(certificate.enclosure, checker=checker).proof(witness, {}, UNLIMITED)
        outcomes = (*proof.inputs, *witness.rules, *proof.limits)
        return all(each.worst <= margins[each.condition.name] for each in outcomes)

    @np.errstate(all="ignore")
    def known(self, strategy: Piecewise, deadline: Deadline) -> tuple[Checker, Known]:
        """Return a strategy's checker, and the enclosure of all that the follower cannot move."""
        prover = self._prover(strategy, deadline)
        return prover.checker, prover.known

    @np.errstate(all="ignore")
    def enclosed_play(self, strategy: Piecewise, reply: Reply | None) -> tuple[Checker, Known]:
        """Return what `known` does, but with all states enclosed along `reply` if there is one."""
        prover = self._prover(strategy)
        return prover.checker, self._witness(prover, reply).play if reply else prover.known

    @np.errstate(all="ignore")
    def enclosure(
        self, strategy: Piecewise, plans: Iterable[TubePlan], cover: Cover | None = None
    ) -> Enclosure | None:
        """Return the enclosure made of `cover` and the tubes that can be proved, or None."""
        prover = self._prover(strategy)
        tubes = self._tubes(prover, plans)
        return Enclosure(prover.checker, prover.known, tubes, cover) if tubes or cover else None

    def _tubes(self, prover: Prover, plans: Iterable[TubePlan]) -> list[Tube]:
        found = (self._tube(prover, plan) for plan in plans)
        return [each for each in found if isinstance(each, Tube)]

    @np.errstate(all="ignore")
    def certify(
        self,
        proposal: Proposal,
        deadline: Deadline = UNLIMITED,
        cover: Cover | None = None,
        summits: Sequence[Summit] = (),
    ) -> Certificate:
        """Check a proposal, and return its guaranteed value or the reason why it has none.

        `cover` and `summits` hold what has already been proved in cells, under this strategy.
        """
        reply = proposal.witness.within_bounds()
        if self.problem.rules:
            reply = self.legal(proposal.strategy, reply, deadline) or reply
        proposal = replace(proposal, witness=reply)
        prover = self._prover(proposal.strategy, deadline)
        problem, checker = self.problem, prover.checker
        if name := checker.varying_constant(prover.inputs):
            return Certificate(proposal, Status.CONSTRAINT_NOT_MET, messages.varies(name))
        for outcome in checker.inputs(prover.inputs, deadline):
            if not outcome.met:
                message = messages.outside_box(problem, outcome)
                return Certificate(proposal, Status.CONSTRAINT_NOT_MET, message)
        try:
            witness = self._witness(prover, proposal.witness)
        except (Diverged, Unproved) as error:
            message = diagnosis.no_trajectory(self.simulator, proposal, error, deadline)
            return Certificate(proposal, Status.TUBE_DIVERGED, message)
        broken, play = self._breaches(witness.rules), None
        if witness.legal:
            with suppress(Diverged):
                play = self.simulator.play(proposal.strategy, proposal.witness, deadline)
        if not isinstance(first := self._tube(prover, proposal.tubes[0]), Tube) and not cover:
            if broken:
                message = messages.no_reply(problem, broken)
                return Certificate(proposal, Status.NO_LEGAL_REPLY, message, broken_rules=broken)
            breaks = self.simulator.breaks
            message = diagnosis.no_tube(self.tube_flow, breaks, proposal, first, deadline)
            return Certificate(proposal, Status.TUBE_DIVERGED, message, witness=play)
        tubes = self._tubes(prover, proposal.tubes)
        enclosure = Enclosure(checker, prover.known, tubes, cover, summits)
        proof = enclosure.proof(
            witness, prover.tools.converter.final(proposal.tubes[0].final), deadline
        )
        unproven = self._breaches(proof.limits)
        status, message = diagnosis.verdict(problem, proof, broken, unproven)
        value = (proof.value - self.scaling.payoff_offset) / self.scaling.payoff_unit
        return Certificate(
            proposal, status, message, proof, value, enclosure, play, broken, unproven
        )
