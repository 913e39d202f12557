"""The search by scenarios: the nominal optimum first, then the worst replies one by one.

It uses no tubes, so its designs are optimistic, and need a back-off before they can be proved.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ...problem import Array, Condition, Piecewise
from ..evidence import Breach, Reply
from ..evidence.plays import Play
from ..follower.attacks import Attack, attack
from ..grid import SAMPLES, Grid, Spacing, inside
from ..rows import IN_SIGHT, Margins, with_rows
from ..workspace import Workspace
from .problem import Design, Scenario, ScenarioProblem
from .shooting import Shot, shoot

logger = logging.getLogger(__name__)

MARGIN = 2e-5
"""A limit is first kept clear by this share of its room, to absorb small errors of the search."""

# Adding scenarios:
_ATTACKS = 6
"""Worse replies are sought at most this often, since each round makes the problem larger."""
_MOST_ADDED = 2
"""Where the follower's inputs vary in time, a round adds at most this many costly scenarios."""
_SETTLED = 0.01
"""Once a further reply costs less than this share of the follower's range, tubes take over."""
_KEPT_SCENARIOS = 6
"""Beyond this many, the scenarios that do not bind are dropped."""
_BINDING = 1e-6
"""A scenario binds if its weight is above this share of the largest. Less is solver noise."""

# Correcting the collocation's error:
_CORRECTIONS = 6
"""The jumps are updated at most this often, since each update costs a solve."""
_ACCURATE = 1e-10
"""A scaled change in the jumps below this is within IPOPT's tolerance, and ends the updates."""


class Planner:
    """Solves for designs, and reuses its collocated problem while the grid and replies stay."""

    def __init__(self, workspace: Workspace, spacing: Spacing, starts: int | None) -> None:
        self.workspace, self.spacing, self.starts = workspace, spacing, starts
        self.attack: Attack | None = None
        """What the last search for worse replies found."""
        self.watched: set[Condition] = set()
        """The limits that have come close, and so are imposed on every scenario and sample."""
        self.next_start = 1
        """The index of the first of the usual starts that has not been tried."""
        self._problem: ScenarioProblem | None = None
        self._grid: Grid | None = None
        self._shot: Shot | None = None

    def with_workspace(self, workspace: Workspace) -> Planner:
        """Return a planner that carries on from this one, for the same game in other units."""
        other = Planner(workspace, self.spacing, self.starts)
        pairs = zip(self.workspace.problem.limits, workspace.problem.limits, strict=True)
        other.watched = {new for old, new in pairs if old in self.watched}
        other.next_start = self.next_start
        return other

    def _move_to(self, grid: Grid) -> None:
        """Reset the margins and the jumps if the grid is a new one."""
        if grid is not self._grid:
            limits, self._grid, self._shot = self.workspace.problem.limits, grid, None
            self._margins = Margins(self.workspace.certifier.simulator, grid, limits, MARGIN)

    def _use(self, grid: Grid, replies: Sequence[Reply]) -> ScenarioProblem:
        """Return the problem for this grid and these replies, which is built only if need be."""
        workspace, problem = self.workspace, self._problem
        self._move_to(grid)
        same = problem and problem.grid is grid and list(problem.replies) == list(replies)
        covered = problem and (problem.watched if len(replies) > 1 else problem.full)
        if problem is None or not (same and self.watched <= (covered or set())):
            basis = self.spacing.basis(workspace.problem.leader, grid.mesh)
            problem = ScenarioProblem(workspace, grid, basis, replies, self.watched)
        self._problem = problem
        return problem

    def solve(
        self,
        grid: Grid,
        start: Piecewise,
        scenarios: Sequence[Scenario],
        back_offs: Mapping[Condition, Array] | None = None,
    ) -> Design:
        """Return the local optimum against `scenarios` that is reached from `start`.

        `back_offs` are by element. Like the usual margins, they are given up if need be.
        """
        problem = self._use(grid, [each.reply for each in scenarios])
        margins = {
            limit: np.maximum(margin, (back_offs or {}).get(limit, 0.0))
            for limit, margin in self._margins.by_condition.items()
        }
        design = problem.solve(start, [each.states for each in scenarios], margins)
        logger.debug(
            "Against %d scenarios on %d elements: scaled value %.6g, excess %.2g.",
            *(len(scenarios), grid.elements, design.value, design.excess),
        )
        return design

    def completed(self, design: Design) -> Design:
        """Return the design, solved again with more rows while it breaks a limit between them."""
        problem, nominal, grid = self._problem, design.scenarios[0], design.grid
        assert problem is not None
        play, tops = Play(design.strategy, nominal.reply, nominal.states), {}
        times, within = grid.times(SAMPLES).ravel(), grid.times(inside(SAMPLES)).ravel()
        for limit in set(with_rows(self.workspace.problem.limits)) - problem.full:
            if limit.when == "path":
                tops[limit] = self.workspace.rough.values(play, limit, times, within).max()
        self.watched.update(limit for limit, top in tops.items() if top > -IN_SIGHT)
        broken = design.solved and max(tops.values(), default=-1) > 0
        return self.completed(self.again(design)) if broken else design

    def again(self, design: Design, mesh: Array | None = None) -> Design:
        """Solve again from `design` and against its scenarios, on `mesh` if that is given."""
        grid = design.grid if mesh is None else self.spacing.grid(mesh)
        return self.solve(grid, design.strategy, design.scenarios)

    def against_worst(self, design: Design) -> Design:
        """Add the worst replies as scenarios and solve again, until no worse one is found."""
        workspace = self.workspace
        varying = workspace.problem.w.numel() > 0
        most = _MOST_ADDED if varying else None
        with workspace.hurried():
            for _ in range(_ATTACKS * workspace.needs_scenarios):
                if not design.feasible:
                    break
                replies = [each.reply for each in design.scenarios]
                found = attack(workspace.replies(design.grid.mesh), design.strategy, replies)
                self.attack = found or self.attack
                if not (found and (found.new or self._misses(design, found.spreads))):
                    break
                self.watched.update(found.spreads)
                earlier, design = design, self.against(design, found.new[:most])
                # Each time has a worst input of its own, so scenarios never cover a limit.
                if varying and design.value < earlier.value + _SETTLED * found.spread:
                    break
        return design

    def _misses(self, design: Design, near: Collection[Condition]) -> bool:
        """Return whether a limit has come close that only the first scenario is held to."""
        return len(design.scenarios) > 1 and not self.watched.issuperset(near)

    def against(self, design: Design, plays: Sequence[Play]) -> Design:
        """Solve the design again with these plays as further scenarios."""
        first, *others = design.scenarios
        if len(others) + len(plays) >= _KEPT_SCENARIOS:
            binding = design.weights[1:] > _BINDING * design.weights.max()
            others = [each for each, binds in zip(others, binding, strict=True) if binds]
        added = [Scenario(play.reply, play.states) for play in plays]
        return self.solve(design.grid, design.strategy, [first, *others, *added])

    def backed_off(self, design: Design, share: float) -> Design:
        """Return a design that clears each close limit by `share` of the follower's range in it.

        Return the given design if those ranges are unknown, or the new design is not feasible.
        """
        spreads = self.attack.spreads if self.attack else {}
        if not any(len(each) == design.grid.elements for each in spreads.values()):
            return design
        back_offs = {limit: share * spread for limit, spread in spreads.items()}
        other = self.solve(design.grid, design.strategy, design.scenarios, back_offs)
        return other if other.feasible else design

    def with_offsets(self, design: Design, offsets: Mapping[Condition, Array]) -> Design:
        """Solve the design again with each limit raised by its offsets, by element and sample."""
        problem = self._use(design.grid, [each.reply for each in design.scenarios])
        states = [each.states for each in design.scenarios]
        return problem.solve(design.strategy, states, self._margins.by_condition, offsets)

    def exact(self, design: Design, breaches: Sequence[Breach] = ()) -> Design:
        """Correct a design with one scenario, so that its true trajectory keeps the limits.

        The collocation is corrected by its own error on each element, and the margins grow at
        the `breaches`. No trajectory is shot over the whole horizon, so the plant may be unstable.
        """
        workspace, (nominal,) = self.workspace, design.scenarios
        self.watched.update(breach.condition for breach in breaches)
        self._move_to(design.grid)
        for breach in breaches:
            if not breach.condition.equality:
                self._margins.widen(breach)
        margins, last = self._margins.by_condition, np.inf
        for attempt in range(_CORRECTIONS):
            shot = shoot(workspace, workspace.certifier.simulator, design, self._shot)
            if shot is None or not shot.change < last:
                break
            if (attempt or not breaches) and (shot.change < _ACCURATE or shot.keeps(margins)):
                break
            states, problem = [design.scenarios[0].states], self._use(design.grid, [nominal.reply])
            other = problem.solve(design.strategy, states, margins, shot.errors, shot.jumps)
            if not other.solved:
                break
            design, self._shot, last = other, shot, shot.change
        return design
