"""The two ways to come by a proposal: search for the strategy, or take it as given."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...problem import Array, Piecewise
from ..evidence import Proposal, Reply
from ..follower.replies import idle_reply, varied_replies
from ..grid import StrategyBasis
from ..multipliers.survey import Survey, take_survey
from ..rows import Margins
from ..toolkit import Discretisation
from .alternation import Alternation, Iterate


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Inputs from an earlier solve. Multipliers are quick to find again."""

    strategy: Piecewise
    witness: Reply
    response: Reply | None = None
    cornered: bool = False
    """Whether the leader pressed the follower against its rules."""


class GivenStrategy:
    solver_failed = cornered = False

    def __init__(self, discretisation: Discretisation, strategy: Piecewise) -> None:
        toolkit = discretisation.toolkit
        self.discretisation, self.leader = discretisation, strategy
        self.margins = Margins(
            toolkit.certifier.referee,
            discretisation.grid,
            toolkit.problem.limits + toolkit.problem.rules,
            0,
        )

    def candidates(self, starts: int | None, warm: WarmStart | None) -> list[Iterate]:
        witness = warm.witness if warm else idle_reply(self.discretisation.toolkit)
        return [each for each in [self._survey(witness, None)] if each]

    def _survey(self, witness: Reply, previous: Survey | None) -> Iterate | None:
        survey = take_survey(
            self.discretisation,
            self.leader,
            self.margins,
            previous.targets if previous else (),
            movable=False,
        )
        return Iterate(np.zeros(0), witness, 0.0, survey, np.zeros(0)) if survey else None

    def adjust(self, iterate: Iterate, trapped: bool) -> Iterate:
        """After the margins have grown. `trapped` says that the follower was left no reply."""
        return self._survey(iterate.witness, iterate.survey) or iterate

    def adopt(self, proposal: Proposal, like: Iterate) -> Iterate:
        return like


class FreeStrategy:
    def __init__(
        self, discretisation: Discretisation, basis: StrategyBasis, resolution: float
    ) -> None:
        self.discretisation, self.leader = discretisation, basis
        self._alternation = Alternation(discretisation, basis, resolution)
        self.margins = self._alternation.margins

    @property
    def solver_failed(self) -> bool:
        return bool(self._alternation.solves) and not any(self._alternation.solves)

    @property
    def cornered(self) -> bool:
        return self._alternation.cornered

    def _starts(self) -> Iterator[Array]:
        """The user's values or the middle, both extremes, both ramps, then random steps."""
        basis, leader = self.leader, self.discretisation.toolkit.problem.leader
        yield np.nan_to_num(leader.guess)[basis.owner]
        shapes = [
            Piecewise.steps([0, 0.5, 1], np.outer(halves, np.ones(len(leader.names))))
            for halves in ([-0.9, -0.9], [0.9, 0.9], [0.9, -0.9], [-0.9, 0.9])
        ]
        yield from map(basis.nearest, shapes)
        random = np.random.default_rng(0)
        while True:
            yield basis.nearest(
                Piecewise.steps(np.linspace(0, 1, 4), random.uniform(-1, 1, (3, len(leader.names))))
            )

    def candidates(self, starts: int | None, warm: WarmStart | None) -> list[Iterate]:
        """Local optima, the best first."""
        toolkit, alternation, basis = self.discretisation.toolkit, self._alternation, self.leader
        convex = toolkit.linear and not toolkit.equations.looks_ahead
        witnesses = [idle_reply(toolkit), *islice(varied_replies(toolkit), 2, 8)]
        plan: Sequence[tuple[Array, Reply]] = [
            (theta.clip(basis.lower, basis.upper), witnesses[index % len(witnesses)])
            for index, theta in enumerate(islice(self._starts(), 100))
        ]
        wanted = starts or (1 if convex or not toolkit.problem.sense else 3)
        if warm:
            plan, wanted = [(basis.nearest(warm.strategy), warm.witness), *plan], 1
        found: list[Iterate] = []
        for index, (theta, witness) in enumerate(plan):
            # While no start has led anywhere feasible, a few more are tried.
            enough = convex or index >= wanted + 3 or any(map(alternation.feasible, found))
            if index >= wanted and enough:
                break
            first = None if found else alternation.begin(theta, witness)
            if warm and warm.cornered:
                # Without a witness, a step would aim at replies that only the mesh's error allows.
                alternation.need_witness()
            with toolkit.hurried():
                if first := alternation.begin(theta, witness) if found else first:
                    found.append(first)
                    for iterate in alternation.descend(first):
                        found[-1] = iterate
            if found and toolkit.hurry.passed:
                break
        return sorted(found, key=alternation.merit)

    def adjust(self, iterate: Iterate, trapped: bool) -> Iterate:
        if trapped:
            self._alternation.need_witness()
        return self._alternation.restore(iterate, force=True)

    def adopt(self, proposal: Proposal, like: Iterate) -> Iterate:
        """Survey another method's strategy, and bring it within the margins."""
        theta = self.leader.nearest(proposal.strategy)
        iterate = self._alternation.look_at(theta, proposal.witness, like.survey.targets)
        return self._alternation.restore(iterate) if iterate else like


Course = GivenStrategy | FreeStrategy
