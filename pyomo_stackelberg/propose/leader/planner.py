"""The search by scenarios: the nominal optimum first, then the worst replies one by one.

It finds the starts, the mesh and the leader's pieces, and it sees no tubes. So its designs are
optimistic, and need a back-off before they can be proved.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ...problem import Array, Condition, Piecewise
from ...problem.integration import Diverged
from ...problem.modes import Modes
from .. import meshes
from ..evidence import Breach, Reply
from ..evidence.plays import Play
from ..follower.attacks import Attack, attack
from ..grid import SAMPLES, Grid, Spacing
from ..rows import IN_SIGHT, Margins, with_rows
from ..toolkit import Toolkit
from . import pieces
from .scenarios import MET, Design, Scenario, ScenarioProblem
from .shooting import Shot, shoot
from .starts import nudged, starts

logger = logging.getLogger(__name__)

MARGIN = 2e-5
"""The share of its room that a limit is first kept clear by."""
_STARTS, _SPARE_STARTS = 3, 3
"""So many starts are tried by default, and so many more while none is feasible."""
_LARGE = 1500
"""With more collocated states than this, a feasible first start is by default the only one."""
_BETTER = 1e-4
"""What a further start must gain in the scaled payoff to replace the first."""
_UNSTABLE = 8.0
"""With this growth per horizon, a simulation is a worse guess than the initial state."""
_ASTRAY = 30.0
"""So is one that runs this many units away."""
_ATTACKS = 6
_SETTLED = 0.01
"""Once a further reply costs less than this share of the follower's range, tubes take over."""
_KEPT_SCENARIOS = 6
"""Beyond this many, the scenarios that do not bind are dropped."""
_REFINEMENTS = 5
_CORRECTIONS = 6
_ACCURATE = 1e-10
"""A scaled change in the jumps below this ends their iteration."""


class Planner:
    def __init__(self, toolkit: Toolkit, spacing: Spacing, starts: int | None) -> None:
        self.toolkit, self._spacing, self._starts = toolkit, spacing, starts
        self.attack: Attack | None = None
        """The last search for worse replies."""
        self.unused_gain = 0.0
        """About what more pieces would still gain, if that is worth a mention."""
        self._watched: set[Condition] = set()
        self._next_start = 1
        self._problem: ScenarioProblem | None = None
        self._grid: Grid | None = None
        self._shot: Shot | None = None
        self._fine_enough: Design | None = None
        """One that gained too little when its pieces were split."""

    def with_toolkit(self, toolkit: Toolkit) -> Planner:
        """For the same game in other units."""
        other = Planner(toolkit, self._spacing, self._starts)
        pairs = zip(self.toolkit.problem.limits, toolkit.problem.limits, strict=True)
        other._watched = {new for old, new in pairs if old in self._watched}
        other._next_start = self._next_start
        return other

    def _move_to(self, grid: Grid) -> None:
        if grid is not self._grid:
            limits, self._grid, self._shot = self.toolkit.problem.limits, grid, None
            self._margins = Margins(self.toolkit.certifier.referee, grid, limits, MARGIN)

    def _use(self, grid: Grid, replies: Sequence[Reply]) -> ScenarioProblem:
        toolkit, problem = self.toolkit, self._problem
        self._move_to(grid)
        same = problem and problem.grid is grid and list(problem.replies) == list(replies)
        covered = problem and (problem.watched if len(replies) > 1 else problem.full)
        if problem is None or not (same and self._watched <= (covered or set())):
            basis = self._spacing.basis(toolkit.problem.leader, grid.mesh)
            self._problem = problem = ScenarioProblem(toolkit, grid, basis, replies, self._watched)
        return problem

    def _solve(
        self,
        grid: Grid,
        start: Piecewise,
        scenarios: Sequence[Scenario],
        back_offs: Mapping[Condition, Array] | None = None,
    ) -> Design:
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

    def _completed(self, design: Design) -> Design:
        """Solved again if the nominal trajectory breaks a limit between that limit's rows."""
        problem, nominal, grid = self._problem, design.scenarios[0], design.grid
        assert problem is not None
        play, tops = Play(design.strategy, nominal.reply, nominal.states), {}
        for limit in set(with_rows(self.toolkit.problem.limits)) - problem.full:
            if limit.when == "path":
                times, within = grid.times(SAMPLES), grid.times(SAMPLES.clip(1e-6, 1 - 1e-6))
                tops[limit] = self.toolkit.rough.values(
                    play, limit, times.ravel(), within.ravel()
                ).max()
        self._watched.update(limit for limit, top in tops.items() if top > -IN_SIGHT)
        broken = design.solved and max(tops.values(), default=-1) > 0
        return self._completed(self.again(design)) if broken else design

    def _guessed(self, strategy: Piecewise, reply: Reply) -> Scenario:
        """With simulated states, or with the initial ones throughout if the plant is unstable."""
        toolkit, p = self.toolkit, self.toolkit.problem
        inside = strategy.coefficients.clip(p.leader.lower, p.leader.upper)
        strategy = strategy if strategy.degree else Piecewise(strategy.breaks, inside)
        held = Piecewise.constant(
            self.toolkit.rough.start(strategy([0.0]), reply.constants[None])[0]
        )
        if Modes.along(p, strategy, [held]).growth > _UNSTABLE:
            return Scenario(reply, held)
        try:
            states = toolkit.rough.play(strategy, reply, toolkit.deadline).states
        except Diverged:
            return Scenario(reply, held)
        return Scenario(reply, states if np.abs(states.coefficients).max() < _ASTRAY else held)

    def first(self, start: Piecewise | None, mesh: Array | None, known: Reply | None) -> Design:
        """The optimum against one legal reply, and against a `known` bad one if that is legal too.

        Without a `mesh`, the dynamics decide on one.
        """
        p = self.toolkit.problem
        start = start or nudged(p.leader, next(starts(p.leader)))
        scenario = self._guessed(start, Reply.idle(p))
        if mesh is None:
            modes = Modes.along(p, start, [scenario.states])
            mesh = self._layered(meshes.even(self._spacing.points, modes), modes)
        if p.rules and not p.rules_read_leader():
            scenario = self._legal(start, scenario, mesh)
        scenarios = [scenario]
        if known and self.toolkit.needs_scenarios and not p.rules:
            scenarios.append(self._guessed(start, known.within_bounds()))
        design = self._completed(self._solve(self._spacing.grid(mesh), start, scenarios))
        paths = [limit for limit in p.limits if limit.when == "path" and not limit.equality]
        if design.feasible or len(paths) in (0, len(p.limits)):
            return design
        # Limits along the way can bar the way to those at the end, so the end is reached first.
        eased = {limit: np.full((1, 1), -_ASTRAY * (limit in paths)) for limit in p.limits}
        loose = self.with_offsets(replace(design, strategy=start, scenarios=scenarios), eased)
        other = self._completed(self.again(loose)) if loose.feasible else design
        return min(design, other, key=lambda each: each.rank)

    def retried(self, design: Design) -> Design:
        """From other starts, if it is not feasible."""
        return self.best_start(design, until_feasible=True)

    def _legal(self, strategy: Piecewise, scenario: Scenario, mesh: Array) -> Scenario:
        """The same scenario, unless an idle follower breaks its own rules."""
        play = Play(strategy, scenario.reply, scenario.states)
        if not self.toolkit.rough.breaches(play, self.toolkit.problem.rules):
            return scenario
        witness = self.toolkit.replies(mesh).witness(strategy, scenario.reply)
        return Scenario(witness.reply, witness.states) if witness else scenario

    def again(self, design: Design, mesh: Array | None = None) -> Design:
        """From a design on another mesh, or in other units."""
        grid = design.grid if mesh is None else self._spacing.grid(mesh)
        return self._solve(grid, design.strategy, design.scenarios)

    def best_start(self, best: Design, until_feasible: bool = False) -> Design:
        """The best of this design and those from further starts, against its scenarios."""
        toolkit, p = self.toolkit, self.toolkit.problem
        unknowns = p.x.numel() * best.grid.elements * len(best.grid.nodes)
        one_will_do = toolkit.linear or not p.sense or unknowns > _LARGE
        wanted = self._starts or (1 if one_will_do else _STARTS)
        spare = _SPARE_STARTS * (not toolkit.linear)
        with toolkit.hurried():
            # Starts that were spent on finding a feasible design do not count.
            first = self._next_start
            for index, start in enumerate(
                islice(starts(p.leader), first, first + wanted + spare - 1), 1
            ):
                if best.feasible and (index >= wanted or until_feasible):
                    break
                start, self._next_start = nudged(p.leader, start), first + index
                guesses = [self._guessed(start, each.reply) for each in best.scenarios]
                other = self._solve(best.grid, start, guesses)
                if best.feasible and not (other.solved or self._starts):
                    break  # a start that IPOPT cannot solve is dear, and the next is no nearer
                if replace(other, value=other.value + _BETTER).rank < best.rank:
                    best = self._completed(other)
        return best

    def against_worst(self, design: Design) -> Design:
        """Adds the worst replies as scenarios, until no worse one is found."""
        toolkit, most = self.toolkit, 2 if self.toolkit.problem.w.numel() else None
        with toolkit.hurried():
            for _ in range(_ATTACKS * toolkit.needs_scenarios):
                if not design.feasible:
                    break
                replies = [each.reply for each in design.scenarios]
                found = attack(toolkit.replies(design.grid.mesh), design.strategy, replies)
                self.attack = found or self.attack
                if not (found and (found.new or self._misses(design, found.spreads))):
                    break
                self._watched.update(found.spreads)
                earlier, design = design, self.against(design, found.new[:most])
                # Each time has a worst input of its own, so scenarios never cover a limit.
                if (
                    toolkit.problem.w.numel()
                    and design.value < earlier.value + _SETTLED * found.spread
                ):
                    break
        return design

    def _misses(self, design: Design, near: Collection[Condition]) -> bool:
        """Whether a limit has come close that only the first scenario is held to."""
        return len(design.scenarios) > 1 and not self._watched.issuperset(near)

    def against(self, design: Design, plays: Sequence[Play]) -> Design:
        """With these plays as further scenarios."""
        first, *others = design.scenarios
        if len(others) + len(plays) >= _KEPT_SCENARIOS:
            binding = design.weights[1:] > 1e-6 * design.weights.max()
            others = [each for each, binds in zip(others, binding, strict=True) if binds]
        added = [Scenario(play.reply, play.states) for play in plays]
        return self._solve(design.grid, design.strategy, [first, *others, *added])

    def robust(self, design: Design, other_starts: bool) -> Design:
        """Against the worst replies, from a design that has been `retried`."""
        tried = not design.feasible
        design = self.against_worst(design)
        if other_starts and not tried and (best := self.best_start(design)) is not design:
            design = self.against_worst(best)
        return design

    def refined(self, design: Design) -> Design:
        """On as fine a mesh as the trajectories and the leader need."""
        with self.toolkit.hurried():
            self.toolkit.follow(design.strategy, [each.states for each in design.scenarios])
            for _ in range(_REFINEMENTS * self._spacing.adaptive):
                if (finer := self._refined(design)) is None:
                    break
                design = finer
        if design.feasible and design is not self._fine_enough:
            self.unused_gain = pieces.worth_a_mention(design.gains, self._reference(design))
        return design

    def _reference(self, design: Design) -> float:
        size = abs(design.value - self.toolkit.zero_payoff)
        return pieces.reference(size, self.attack.spread if self.attack else 0.0)

    def resolved(self, design: Design) -> Array:
        """The design's mesh, split where the nominal trajectory or the modes need it."""
        toolkit, mesh, nominal = self.toolkit, design.grid.mesh, design.scenarios[0]
        toolkit.follow(design.strategy, [each.states for each in design.scenarios])
        if not self._spacing.adaptive:
            return mesh
        shot = shoot(toolkit, self.toolkit.rough, design, None) if design.solved else None
        play = Play(design.strategy, nominal.reply, shot.path if shot else nominal.states)
        finer = meshes.following(toolkit.problem, mesh, toolkit.modes, [play])
        return self._layered(finer, toolkit.modes) if len(finer) > len(mesh) else mesh

    def _layered(self, mesh: Array, modes: Modes) -> Array:
        return meshes.with_last_layer(mesh, modes) if self.toolkit.follower_acts else mesh

    def _refined(self, design: Design) -> Design | None:
        """On a finer mesh, if the trajectories need one or the leader gains by it."""
        mesh = self.resolved(design)
        if len(mesh) > len(design.grid.mesh):
            finer = self.again(design, mesh)
            return finer if finer.solved or not design.solved else None
        if self._spacing.leader_breaks is not None or not design.solved:
            return None
        goal = pieces.goal(self._reference(design), design.excess if design.excess > MET else 0)
        if (mesh := pieces.split(mesh, design.gains, goal)) is design.grid.mesh:
            return None
        finer = self.again(design, mesh)
        if design.feasible:
            # A value that rises shows that the coarser mesh had flattered it.
            pays = finer.feasible and abs(finer.value - design.value) > pieces.PAYS * goal
        else:
            pays = finer.solved and finer.excess < design.excess / 2
        if pays:
            return finer
        self._fine_enough = design
        return None

    def backed_off(self, design: Design, share: float) -> Design:
        """Clear of each close limit by a share of the follower's range in it."""
        spreads = self.attack.spreads if self.attack else {}
        if not any(len(each) == design.grid.elements for each in spreads.values()):
            return design
        back_offs = {limit: share * spread for limit, spread in spreads.items()}
        other = self._solve(design.grid, design.strategy, design.scenarios, back_offs)
        return other if other.feasible else design

    def with_offsets(self, design: Design, offsets: Mapping[Condition, Array]) -> Design:
        """With each limit raised by these, which are by element and sample."""
        problem = self._use(design.grid, [each.reply for each in design.scenarios])
        states = [each.states for each in design.scenarios]
        return problem.solve(design.strategy, states, self._margins.by_condition, offsets)

    def exact(self, design: Design, breaches: Sequence[Breach] = ()) -> Design:
        """A design for one reply, whose true trajectory keeps the limits.

        The collocation is corrected by its own error on each element, and the margins grow at
        the `breaches`. No trajectory is shot over the whole horizon, so it may be unstable.
        """
        toolkit, (nominal,) = self.toolkit, design.scenarios
        self._watched.update(breach.condition for breach in breaches)
        self._move_to(design.grid)
        for breach in breaches:
            if not breach.condition.equality:
                self._margins.widen(breach)
        margins, last = self._margins.by_condition, np.inf
        for attempt in range(_CORRECTIONS):
            shot = shoot(toolkit, toolkit.certifier.referee, design, self._shot)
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
