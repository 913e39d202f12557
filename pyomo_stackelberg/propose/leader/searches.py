"""The two ways to come by a proposal: search for the strategy, or take it as given."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...problem import Array, Piecewise
from ..evidence import Proposal, Reply
from ..follower.replies import varied_replies
from ..grid import StrategyBasis
from ..multipliers.family import tube_family
from ..multipliers.tight_tubes import TightTube
from ..rows import Margins
from ..scenarios.problem import Design
from ..scenarios.starts import starts as usual_starts
from ..workspace import Discretisation
from .alternation import HOPELESS, Alternation, Iterate


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Inputs from an earlier solve. Multipliers are quick to find again."""

    strategy: Piecewise
    witness: Reply
    response: Reply | None = None
    cornered: bool = False
    """Whether the leader pressed the follower against its rules."""
    alone: bool = True
    """Whether it takes the place of the usual starts."""
    floor: float = -np.inf
    """A scaled payoff that no nearby strategy can guarantee less than."""
    settled: bool = False
    """Whether tubes could only mislead it, so that it is at most brought within the limits."""
    scenarios: Sequence[Reply] = ()
    """The scenarios that the strategy was designed against, the nominal one first."""
    tight_tubes: Sequence[TightTube] = ()
    """Tubes on the same mesh."""

    @classmethod
    def at(cls, design: Design) -> WarmStart:
        """Start from a design's strategy, with its nominal reply as the witness."""
        return cls(design.strategy, design.scenarios[0].reply)


class GivenStrategy:
    solver_failed = cornered = False

    def __init__(self, discretisation: Discretisation, strategy: Piecewise) -> None:
        workspace = discretisation.workspace
        self.discretisation, self.leader = discretisation, strategy
        self.margins = Margins(
            workspace.certifier.simulator,
            discretisation.grid,
            workspace.problem.limits + workspace.problem.rules,
            0,
        )

    def candidates(self, starts: int | None, warm: WarmStart | None) -> list[Iterate]:
        witness = warm.witness if warm else Reply.idle(self.discretisation.workspace.problem)
        return [each for each in [self._family(witness, warm.tight_tubes if warm else ())] if each]

    def _family(self, witness: Reply, inherited: Sequence[TightTube]) -> Iterate | None:
        family = tube_family(
            self.discretisation,
            self.leader,
            self.margins,
            inherited,
            movable=False,
        )
        return Iterate(np.zeros(0), witness, 0.0, family, np.zeros(0)) if family else None

    def adjust(self, iterate: Iterate, trapped: bool) -> Iterate:
        """After the margins have grown. `trapped` says that the follower was left no reply."""
        return self._family(iterate.witness, iterate.family.tight_tubes) or iterate

    def adopt(self, proposal: Proposal, like: Iterate) -> Iterate:
        return like

    def splitting_gains(self, iterate: Iterate) -> Array:
        return np.zeros(0)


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

    def candidates(self, starts: int | None, warm: WarmStart | None) -> list[Iterate]:
        """Local optima, the best first."""
        workspace, alternation, basis = (
            self.discretisation.workspace,
            self._alternation,
            self.leader,
        )
        convex = workspace.linear and not workspace.equations.looks_ahead
        witnesses = [
            Reply.idle(workspace.problem),
            *islice(varied_replies(workspace.problem), 2, 8),
        ]
        plan: Sequence[tuple[Array, Reply]] = [
            (basis.nearest(start), witnesses[index % len(witnesses)])
            for index, start in enumerate(islice(usual_starts(workspace.problem.leader), 100))
        ]
        wanted = starts or (1 if convex or not workspace.problem.sense else 3)
        if warm:
            plan = [(basis.nearest(warm.strategy), warm.witness), *plan]
            wanted = 1 if warm.alone else wanted
        found: list[Iterate] = []
        for index, (theta, witness) in enumerate(plan):
            # While no start has led anywhere feasible, a few more are tried.
            enough = convex or index >= wanted + 3 or any(map(alternation.feasible, found))
            if index >= wanted and (enough or (warm and warm.scenarios)):
                break
            inherited = warm.tight_tubes if warm and not index else ()
            first = None if found else alternation.begin(theta, witness, inherited)
            if warm and warm.cornered:
                # Without a witness, a step would aim at replies that only the mesh's error allows.
                alternation.need_witness()
            with workspace.hurried():
                if first := alternation.begin(theta, witness) if found else first:
                    found.append(first)
                    for iterate in self._descent(first, warm):
                        found[-1] = iterate
            if found and workspace.hurry.passed:
                break
        return sorted(found, key=alternation.merit)

    def _descent(self, first: Iterate, warm: WarmStart | None) -> Iterable[Iterate]:
        alternation, family = self._alternation, first.family
        if (
            warm
            and warm.settled
            and family.strength == 1
            and family.excess(self.margins) < HOPELESS
        ):
            return [alternation.restore(first)]
        return alternation.descend(first, warm.floor if warm else -np.inf)

    def splitting_gains(self, iterate: Iterate) -> Array:
        """For each of the leader's pieces. The search by scenarios sees to that where it runs."""
        ours = self.discretisation.workspace.problem.rules_read_leader()
        return self._alternation.splitting_gains(iterate) if ours else np.zeros(0)

    def adjust(self, iterate: Iterate, trapped: bool) -> Iterate:
        if trapped:
            self._alternation.need_witness()
        return self._alternation.restore(iterate, force=True)

    def adopt(self, proposal: Proposal, like: Iterate) -> Iterate:
        """Survey another method's strategy, and bring it within the margins."""
        theta = self.leader.nearest(proposal.strategy)
        iterate = self._alternation.look_at(theta, proposal.witness, like.family.tight_tubes)
        return self._alternation.restore(iterate) if iterate else like


LeaderSearch = GivenStrategy | FreeStrategy
