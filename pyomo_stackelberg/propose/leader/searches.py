"""The two ways to come by a proposal: search for the strategy, or take it as given."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np

from ...problem import Array, Piecewise
from ..evidence import Proposal, Reply
from ..follower.replies import varied_replies
from ..grid import StrategyBasis
from ..multipliers.family import tube_family
from ..multipliers.tight_tubes import TightTube
from ..rows import Margins
from ..scenarios.problem import Design
from ..scenarios.starts import SPARE_STARTS, STARTS
from ..scenarios.starts import starts as usual_starts
from ..workspace import Discretisation
from .alternation import HOPELESS, Alternation
from .iterate import Iterate

_MOST_STARTS = 100
"""The usual starts are endless, so at most this many are tried, whatever the user asks for."""
_WITNESSES = 2, 8
"""This range of the varied replies, the random ones, gives further starts other witnesses."""


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What an earlier solve or stage hands to the leader's search as its start."""

    strategy: Piecewise
    witness: Reply
    response: Reply | None = None
    cornered: bool = False
    """Whether the leader pressed the follower against its rules."""
    alone: bool = True
    """Whether this start takes the place of the usual starts."""
    floor: float = -np.inf
    """A scaled payoff that no nearby strategy can guarantee less than."""
    settled: bool = False
    """Whether a descent on tubes cannot help, so the strategy is only moved inside its limits."""
    scenarios: Sequence[Reply] = ()
    """The scenarios that the strategy was designed against, the nominal one first."""
    tight_tubes: Sequence[TightTube] = ()
    """The strategy's tubes, if they were found on the mesh of the search."""
    known: Sequence[Reply] = ()
    """The harmful replies that an earlier result was designed against."""
    gap: float = 0.0
    """The gap that `response` left in an earlier result, or 0 if there is none."""

    @classmethod
    def at(cls, design: Design) -> WarmStart:
        """Start from a design's strategy, with its nominal reply as the witness."""
        return cls(design.strategy, design.scenarios[0].reply)


class GivenStrategy:
    """The search where the strategy is fixed, so that only its tubes are to be found.

    It has the methods of `FreeStrategy`, where they are described.
    """

    movable = solver_failed = cornered = False

    def __init__(self, discretisation: Discretisation, strategy: Piecewise) -> None:
        self.discretisation = discretisation
        self.choices = strategy
        """What the leader may choose from: this one strategy."""
        workspace = discretisation.workspace
        conditions = workspace.problem.limits + workspace.problem.rules
        self.margins = Margins(workspace.certifier.simulator, discretisation.grid, conditions, 0)

    def candidates(self, starts: int | None, warm: WarmStart | None) -> list[Iterate]:
        witness = warm.witness if warm else Reply.idle(self.discretisation.workspace.problem)
        iterate = self._iterate(witness, warm.tight_tubes if warm else ())
        return [iterate] if iterate else []

    def _iterate(self, witness: Reply, inherited: Sequence[TightTube]) -> Iterate | None:
        """Return the strategy with its tubes, or None if they diverge."""
        strategy = self.choices
        family = tube_family(self.discretisation, strategy, self.margins, inherited, movable=False)
        return Iterate(np.zeros(0), witness, 0.0, family, np.zeros(0)) if family else None

    def adjust(self, iterate: Iterate, trapped: bool) -> Iterate:
        return self._iterate(iterate.witness, iterate.family.tight_tubes) or iterate

    def adopt(self, proposal: Proposal, like: Iterate) -> Iterate:
        return like

    def splitting_savings(self, iterate: Iterate) -> Array:
        return np.zeros(0)


class FreeStrategy:
    """The search for a strategy on one mesh, by the alternation from one start or several."""

    movable = True

    def __init__(
        self, discretisation: Discretisation, basis: StrategyBasis, resolution: float
    ) -> None:
        """Gains well below `resolution`, the gap on a coarser mesh, are not pursued."""
        self.discretisation = discretisation
        self.choices = basis
        """What the leader may choose from: all strategies of this basis."""
        self._alternation = Alternation(discretisation, basis, resolution)
        self.margins = self._alternation.margins

    @property
    def solver_failed(self) -> bool:
        """Whether IPOPT was given steps to solve, and solved none."""
        return bool(self._alternation.solves) and not any(self._alternation.solves)

    @property
    def cornered(self) -> bool:
        """Whether the search has met strategies that leave the follower no reply."""
        return self._alternation.cornered

    def candidates(self, starts: int | None, warm: WarmStart | None) -> list[Iterate]:
        """Return the local optimum from each start whose tubes last, the best first."""
        workspace, alternation = self.discretisation.workspace, self._alternation
        convex = workspace.linear and not workspace.equations.looks_ahead
        wanted = starts or (1 if convex or not workspace.problem.sense else STARTS)
        if warm and warm.alone:
            wanted = 1
        found: list[Iterate] = []
        for index, (theta, witness) in enumerate(self._starts(warm)):
            # While no start has led anywhere feasible, a few more are tried.
            feasible = any(each.feasible(self.margins) for each in found)
            enough = convex or feasible or index >= wanted + SPARE_STARTS
            if index >= wanted and (enough or (warm and warm.scenarios)):
                break
            inherited = warm.tight_tubes if warm and not index else ()
            # The first candidate is needed for any result, so it may use all of the time.
            first = None if found else alternation.begin(theta, witness, inherited)
            if warm and warm.cornered:
                # Without a witness, a step would aim at replies that only the mesh's error allows.
                alternation.need_witness()
            with workspace.hurried():
                if found:
                    first = alternation.begin(theta, witness)
                if first:
                    found.append(first)
                    for iterate in self._descent(first, warm):
                        found[-1] = iterate
            if found and workspace.hurry.passed:
                break
        return sorted(found, key=lambda each: each.merit(self.margins))

    def _starts(self, warm: WarmStart | None) -> Iterator[tuple[Array, Reply]]:
        """Yield the warm start and then the usual ones, each with a guess at a witness."""
        problem, basis = self.discretisation.workspace.problem, self.choices
        if warm:
            yield basis.nearest(warm.strategy), warm.witness
        witnesses = cycle([Reply.idle(problem), *islice(varied_replies(problem), *_WITNESSES)])
        for start in islice(usual_starts(problem.leader), _MOST_STARTS):
            yield basis.nearest(start), next(witnesses)

    def _descent(self, first: Iterate, warm: WarmStart | None) -> Iterable[Iterate]:
        """Return the iterates after `first`. A settled start is only restored, if it can be."""
        alternation, family = self._alternation, first.family
        settled = warm and warm.settled and family.strength == 1
        if settled and family.excess(self.margins) < HOPELESS:
            return [alternation.restore(first)]
        return alternation.descend(first, warm.floor if warm else -np.inf)

    def splitting_savings(self, iterate: Iterate) -> Array:
        """Estimate what splitting each of the leader's pieces would save.

        The array is empty where the search by scenarios runs, since that has split them already.
        """
        ours = self.discretisation.workspace.problem.rules_read_leader()
        return self._alternation.splitting_savings(iterate) if ours else np.zeros(0)

    def adjust(self, iterate: Iterate, trapped: bool) -> Iterate:
        """Return an iterate for margins that have grown. `trapped` says that no reply was legal."""
        if trapped:
            self._alternation.need_witness()
        return self._alternation.restore(iterate, force=True)

    def adopt(self, proposal: Proposal, like: Iterate) -> Iterate:
        """Return another method's strategy with its tubes, moved within the margins.

        The tubes start from those of `like`, which is returned if they diverge.
        """
        theta = self.choices.nearest(proposal.strategy)
        iterate = self._alternation.iterate_at(theta, proposal.witness, like.family.tight_tubes)
        return self._alternation.restore(iterate) if iterate else like


LeaderSearch = GivenStrategy | FreeStrategy
