"""Upper bounds on one function of the game, over whole cells of a tube or of one trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from ..problem import Array, Condition
from .arithmetic import Cells, Interval, Model
from .ellipsoids import Quadratic, Region
from .expansions import Expansion, Host
from .game import ExactGame, Known, applies_on, ranges
from .stages import final_rules
from .tubes.tube import Tube


class Guide(Protocol):
    """Guesses that make a bound tight. The bound holds whatever they are."""

    def shares(self, function: Quadratic, Q: Model) -> Array:
        """Return the weights of the ellipsoid and of each input in `Region.hull`, by cell."""

    def weights(self, function: Quadratic, cuts: Sequence[Quadratic], Q: Model) -> Array:
        """Return the multiplier of each cut, by cell."""

    def anchor(self, function: Quadratic, Q: Model) -> Model:
        """Return the point about which `Region.peak` expands the function."""


@dataclass(frozen=True, eq=False)
class Bound:
    """An upper bound on one function, on each of some cells."""

    top: Array
    """The proved bound on each cell. It is infinite where there is none."""
    dip: Array
    """About how low the bound may come on a part of the cell. It only steers the halving."""
    radius: Array
    """How much of the bound is the radius of the arithmetic."""

    @classmethod
    def of(cls, model: Model, plain: Interval) -> Bound:
        """Return the lower of a model's bound and an interval's. NaN in both gives infinity."""
        top = np.fmin(np.fmin(model.range.high, plain.high[:, 0, 0]), np.inf)
        return cls(top, np.minimum(np.fmax(model.range.low, -np.inf), top), model.radius)


class Ceiling:
    """The ways to bound one condition from above. Each of them is valid by itself."""

    def __init__(self, game: ExactGame, condition: Condition, guide: Guide) -> None:
        self._game, self._condition, self._guide = game, condition, guide
        expression = game.expression(condition)
        self._states, self._inputs = (game.reads(expression, each) for each in (game.moved, game.w))
        self.certain = not (self._states or self._inputs)
        """Whether the follower has no influence on the condition."""
        self._inputs = game.w if self._inputs else ()
        self._expansion = cache(
            lambda each, states: Expansion(game, game.expression(each), states + self._inputs)
        )
        # The rules that may serve as cuts: those that hold wherever the condition applies.
        self._rules = [rule for rule, _ in final_rules(game)]
        if condition.when == "path":
            self._rules = [rule for rule in self._rules if rule.when == "path"]
        if self._inputs:
            self._rules = [rule for rule in game.problem.rules if rule.when == "path"]
        read = {k for rule in self._rules for k in game.reads(game.expression(rule), game.moved)}
        self._cut_states = tuple(sorted({*self._states, *read}))

    def along(self, known: Known, cells: Cells, kept: Interval | None = None) -> Bound:
        """Bound the condition on one trajectory, where every variable that it reads is known."""
        game, values = self._game, known.on(cells)
        if not known.holds(game.reads(game.expression(self._condition), game.x + game.w + game.v)):
            raise ValueError(f"{self._condition.name} reads a variable that is not known.")
        model = game.value(self._condition).model(values, len(cells))[:, 0, 0]
        return Bound.of(model, self._on_box(ranges(values), cells, kept))

    def _on_box(self, box: list[Interval], cells: Cells, kept: Interval | None) -> Interval:
        """Enclose the condition on a box, cut to the bounds `kept` of all legal trajectories."""
        for state in self._game.x if kept else ():
            assert kept is not None
            box[state] = box[state].clip(kept.low[state], kept.high[state])
        return self._game.value(self._condition).range(box, (len(cells),))

    def on_box_of(self, tube: Tube, cells: Cells, kept: Interval | None = None) -> Array:
        """Bound the condition on the tube's box.

        That is finite only if it is defined all over it.
        """
        box = tube.host(cells, self._states, self._inputs).box()
        return self._on_box(box, cells, kept).high[:, 0, 0]

    def over(self, tube: Tube, cells: Cells, kept: Interval | None = None) -> Bound:
        """Bound the condition over a forward tube, by its quadratic, its box or its total."""
        host = tube.host(cells, self._states, self._inputs)
        plain = self._on_box(host.box(), cells, kept)
        if self._condition in tube.totals:
            plain = Interval(plain.low, np.fmin(plain.high, tube.totals[self._condition]))
        return Bound.of(self._peak(host, []), plain)

    def can_cut(self, tube: Tube) -> bool:
        return bool(self._rules or tube.backward)

    def within_rules(self, tube: Tube, cells: Cells, blend: dict[Condition, float]) -> Bound:
        """Bound the condition over the part of the tube that the rules and the backward tube allow.

        `blend` weighs the rules into one more cut, which is tried first.
        """
        states = tube.states if tube.backward else self._cut_states
        host, cuts = tube.host(cells, states, self._inputs), []
        if tube.backward:
            cuts.append(tube.backward.about(list(host.centre), states + self._inputs, cells))
        blended = nothing = Quadratic(Model.of(np.zeros(len(cells))), host.widths * 0)
        for rule in self._rules:
            own = self._expansion(rule, states).envelope(host, -1)
            cuts.append(nothing.plus(own, applies_on(rule, cells).astype(float)))
            blended = blended.plus(cuts[-1], np.full(len(cells), max(blend.get(rule, 0), 0)))
        model = self._peak(host, [blended, *cuts] if any(blend.values()) else cuts)
        return Bound.of(model, self._on_box(host.box(), cells, None))

    def _peak(self, host: Host, cuts: Sequence[Quadratic]) -> Model:
        """Bound f over the host where all cuts g <= 0 hold, by the largest f - sum(weight * g)."""
        function = self._expansion(self._condition, host.states).envelope(host, 1)
        region = Region(host.Q, self._guide.shares(function, host.Q))
        if cuts:
            weights = np.fmax(self._guide.weights(function, cuts, region.hull), 0)
            for cut, weight in zip(cuts, weights.T, strict=True):
                function = function.plus(cut, -weight) if weight.any() else function
        return region.peak(function, self._guide.anchor)
