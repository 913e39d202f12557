"""Turns proved tubes into a guaranteed value, with what is proved of each constraint."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from ..deadline import Deadline
from ..problem import Array, Condition
from .allowances import Allowance, Sizes
from .arithmetic import Cells, Interval
from .ceilings import Bound, Ceiling, Guide
from .cells import Cover, Summit
from .conditions import Allowed, Bounder, Outcome, prove
from .game import ExactGame, Known, ranges
from .invariance import kept_box, ruled_box
from .tubes.tube import END, START, Tube


@dataclass(frozen=True, eq=False)
class Witness:
    """One reply, and what is proved of the follower's rules along it."""

    play: Known
    rules: Sequence[Outcome]

    @property
    def legal(self) -> bool:
        return all(outcome.met for outcome in self.rules)


@dataclass(frozen=True, eq=False)
class Proof:
    """All that is proved of one strategy. It is certified if `value` is finite."""

    inputs: Sequence[Outcome]
    witness: Witness
    limits: Sequence[Outcome]
    value: float
    """No legal reply has a greater payoff. It is infinite unless everything is proved."""
    roots: Sequence[Outcome] = ()
    """For each block of implicit equations, whether its root is enclosed at all times."""


class Checker:
    """The parts that all proofs about one game share."""

    def __init__(self, game: ExactGame, guide: Guide, tolerances: Mapping[str, float]) -> None:
        """`tolerances` are the allowances that the user chose, by the name of the constraint."""
        self.game, problem = game, game.problem
        self.tolerances = tolerances
        self.ceiling = cache(lambda condition: Ceiling(game, condition, guide))
        self._sizes = cache(partial(Sizes, game))
        self.payoff = Condition("the objective", problem.payoff, "end")
        self.roots = [
            Condition(str(block), block(operands)[0])
            for block, operands in problem.algebraic_roots().items()
        ]
        """One unknown of each implicit block. That suffices, as a block is enclosed whole."""
        leader = problem.leader
        self._bounds = [
            Condition(f"{side} bound of {name}", sign * (problem.u[k] - level[k]))
            for k, name in enumerate(leader.names)
            for side, sign, level in (("lower", -1, leader.lower), ("upper", 1, leader.upper))
            if math.isfinite(level[k])
        ]

    def allowance(self, condition: Condition, witness: Known, known: Known, thin: bool) -> Allowed:
        if condition.name in self.tolerances:
            return lambda cells, _: np.full(len(cells), self.tolerances[condition.name])
        return Allowance(condition, self._sizes(condition, thin), known, witness)

    def along(self, condition: Condition, play: Known, deadline: Deadline) -> Outcome:
        """Prove a condition at all times along one trajectory."""
        bounder = partial(self.ceiling(condition).along, play)
        return prove(
            condition, play.breaks, [bounder], self.allowance(condition, play, play, True), deadline
        )

    def witness(self, play: Known, deadline: Deadline) -> Witness:
        """Prove the follower's rules along `play`, a reply with all the states that it gives."""
        return Witness(play, [self.along(rule, play, deadline) for rule in self.game.problem.rules])

    def breach(self, play: Known, limit: Condition, time: float) -> float:
        """Return a lower bound on how far a play breaks a limit at `time`, or 0 if none is proved.

        The excess must be above the allowance. For a final limit, the caller must pass time 1.
        """
        instant = Cells.at(time)
        value = self.game.value(limit).model(play.on(instant), 1)[:, 0, 0]
        allowed = self.allowance(limit, play, play, True)(instant, value.radius)
        least = float(value.range.low[0])
        return least if limit.applies(time) and least > allowed[0] else 0.0

    def inputs(self, known: Known, deadline: Deadline) -> list[Outcome]:
        """Prove that the strategy keeps its own bounds."""
        return [self.along(bound, known, deadline) for bound in self._bounds]

    def varying_constant(self, known: Known) -> str | None:
        """Return the name of a constant of the leader's that the strategy varies, or None."""
        leader, series = self.game.problem.leader, known.strategy.coefficients
        varies = (series[:, 0] != series[0, 0]).any(0) | series[:, 1:].any((0, 1))
        return next((leader.names[k] for k in np.flatnonzero(varies & leader.constant)), None)


def _flat(top: Callable[[Cells], Array]) -> Bounder:
    def bound(cells: Cells) -> Bound:
        tops = np.fmin(top(cells), np.inf)
        return Bound(tops, tops, np.zeros(len(cells)))

    return bound


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Everything that is proved of where legal trajectories can be, under one strategy.

    The tubes must come from `Forward.prove`, and the cells from the methods of `Cell`.
    """

    checker: Checker
    known: Known
    """The strategy, the data, and the states that the follower cannot move."""
    tubes: Sequence[Tube]
    cover: Cover | None = None
    summits: Sequence[Summit] = ()

    def __post_init__(self) -> None:
        game = self.checker.game
        own = all(tube.known is self.known and tube.states == game.moved for tube in self.tubes)
        own = own and all(each.known is self.known for each in self._in_cells)
        if not (own and self.known.holds(game.still) and (self.tubes or self.cover)):
            raise ValueError("The tubes do not enclose this game under this strategy.")

    @property
    def _in_cells(self) -> list[Cover | Summit]:
        return [*self.summits, *([self.cover] if self.cover else [])]

    @property
    def breaks(self) -> Array:
        parts = (*self.tubes, *self._in_cells)
        return np.unique(np.concatenate([self.known.breaks, *(each.breaks for each in parts)]))

    @cached_property
    def kept(self) -> Interval:
        """Bounds on single states, which the dynamics or the follower's rules keep."""
        game, cells = self.checker.game, Cells.between(self.breaks)
        first, later = ranges(self.known.on(START)), ranges(self.known.on(cells))
        boxes = [tube.host(cells, game.moved).box() for tube in self.tubes]
        boxes += [self.cover.hull(cells)] if self.cover else []
        for state in game.moved:
            low = np.fmax.reduce([box[state].low for box in boxes])
            later[state] = Interval(low, np.fmin.reduce([box[state].high for box in boxes]))
        for position in game.w + game.v:
            first[position] = later[position] = Interval(np.array(-1.0), np.array(1.0))
        ruled = ruled_box(game)
        return kept_box(game, first, later).clip(ruled.low, ruled.high)

    def bounders(
        self,
        condition: Condition,
        kept: Interval | None,
        blend: dict[Condition, float] | None = None,
    ) -> list[Bounder]:
        """Return every way to bound the condition over all legal replies, the cheapest first."""
        ceiling = self.checker.ceiling(condition)
        if ceiling.certain:
            return [partial(ceiling.along, self.known, kept=kept)]
        cut = [
            partial(ceiling.within_rules, tube, blend=blend or {})
            for tube in self.tubes
            if ceiling.can_cut(tube)
        ]
        plain = [partial(ceiling.over, tube, kept=kept) for tube in self.tubes]
        in_cells = [_flat(partial(each.top, condition, kept=kept)) for each in self._in_cells]
        return [*plain, *in_cells, *cut]

    def top(
        self,
        condition: Condition,
        cells: Cells,
        kept: Interval | None,
        blend: dict[Condition, float] | None = None,
    ) -> Array:
        """Return the least of those bounds on each cell."""
        return np.min(
            [bounder(cells).top for bounder in self.bounders(condition, kept, blend)], axis=0
        )

    def limit(self, limit: Condition, witness: Known, deadline: Deadline) -> Outcome:
        """Prove one of the leader's constraints at all times, for all legal replies."""
        checker = self.checker
        allowance = checker.allowance(limit, witness, self.known, checker.ceiling(limit).certain)
        if self._is_a_rule(limit):
            return Outcome(limit, True, 0.0, 0.0, np.zeros(0), np.zeros(0))
        outcome = prove(limit, self.breaks, self.bounders(limit, None), allowance, deadline)
        if outcome.worst > 0 and np.isfinite([self.kept.low, self.kept.high]).any():
            outcome = prove(
                limit, self.breaks, self.bounders(limit, self.kept), allowance, deadline
            )
        return outcome

    def root(self, unknown: Condition, witness: Witness, deadline: Deadline) -> Outcome:
        """Prove that a block's root exists at all times, over the tubes and along the witness.

        Even a variable that nothing reads must exist, or the model has no trajectory.
        """
        ceiling = self.checker.ceiling(unknown)

        def finite(cells: Cells, _: Array) -> Array:
            return np.full(len(cells), np.finfo(float).max)

        def outcome(kept: Interval | None) -> Outcome:
            tops = [partial(ceiling.on_box_of, tube, kept=kept) for tube in self.tubes]
            tops += [partial(self.cover.top, unknown, kept=kept)] if self.cover else []
            return prove(unknown, self.breaks, list(map(_flat, tops)), finite, deadline)

        # A witness that is legal only within its allowance may lie outside the tubes.
        play = witness.play
        own = prove(unknown, play.breaks, [partial(ceiling.along, play)], finite, deadline)
        if not own.met:
            return own
        return plain if (plain := outcome(None)).met else outcome(self.kept)

    def _is_a_rule(self, limit: Condition) -> bool:
        """Return whether the limit is one of the follower's rules, which legal replies keep.

        No tube could prove such a limit, since the follower may ride its boundary.
        """
        game = self.checker.game
        return any(
            rule.when == limit.when
            and rule.windows in (None, limit.windows)
            and game.value(rule).tape == game.value(limit).tape
            for rule in game.problem.rules
        )

    def proof(self, witness: Witness, blend: dict[Condition, float], deadline: Deadline) -> Proof:
        """Prove all constraints, and bound the payoff by the first tube, cells and witness."""
        checker, play = self.checker, witness.play
        if play.strategy is not self.known.strategy or checker.varying_constant(self.known):
            raise ValueError(
                "The witness and the tubes need one strategy, with constant constants."
            )
        inputs = checker.inputs(self.known, deadline)
        limits = [self.limit(each, play, deadline) for each in checker.game.problem.limits]
        # A witness that is legal only within its allowance may lie outside the tubes.
        if any(outcome.worst > 0 for outcome in witness.rules):
            pairs = ((each, checker.along(each.condition, play, deadline)) for each in limits)
            limits = [max(pair, key=lambda each: (not each.met, each.worst)) for pair in pairs]
        tops = replace(self, tubes=self.tubes[:1]).top(checker.payoff, END, None, blend)
        value = float(max(tops[0], checker.ceiling(checker.payoff).along(play, END).top[0]))
        roots = [self.root(each, witness, deadline) for each in checker.roots]
        met = all(outcome.met for outcome in (*inputs, *witness.rules, *limits))
        met = met and all(outcome.met for outcome in roots)
        return Proof(inputs, witness, limits, value if met else math.inf, roots)
