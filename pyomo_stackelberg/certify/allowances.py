"""By how much a constraint may fail and still count as met, in its own units.

An allowance follows from the sizes of the constraint's variables under the strategy at hand. No
scaling, and no other strategy, has a say in it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from ..problem import Array, Condition
from .arithmetic import Cells, Formula
from .game import ExactGame, Known, ranges

RELATIVE = 1e-8
_FITTED = 1e-10
"""For the bounds of the leader's inputs: a strategy that is given as a function is fitted."""
_ROUNDING = 1e-12
_NOTHING = 1e-45
"""The enclosure of a state that is zero throughout is narrower than this."""
_NEARBY = 0.1
"""The share of the horizon that counts as near an instant where a constraint is forced."""

Allowance = Callable[[Cells, Array], Array]
"""(cells, the arithmetic's doubt on each) -> the allowance on each."""


class Sizes:
    """How much a condition changes with a relative change of its variables."""

    def __init__(self, game: ExactGame, condition: Condition, thin: bool) -> None:
        """Unless `thin`, the follower may put its variables anywhere."""
        g, variables = (
            ca.densify(condition.expression),
            game.symbols(game.x + game.u + game.w + game.v),
        )
        slopes = ca.densify(ca.gradient(g, variables))
        size = ca.dot(ca.fabs(slopes), ca.fabs(variables))
        if not thin:
            # Where it is active, the follower's terms make up for the rest. That shows their least
            # size if they are all linear or all squares. Otherwise they count for nothing.
            free = game.symbols(game.moved + game.w)
            own, zero = ca.densify(ca.gradient(g, free)), ca.SX.zeros(free.numel())
            squares = ca.is_quadratic(g, free) and ca.substitute(own, free, zero).is_zero()
            size = ca.fabs(g) if squares or ca.is_linear(g, free) else ca.SX(0)
            size = ca.substitute(size, free, zero)
        self.local: Formula = game.formula(game.exact(size))
        self.slopes: Formula = game.formula(game.exact(slopes))
        self.at_zero = (
            thin and ca.substitute(g, variables, ca.SX.zeros(variables.numel())).is_zero()
        )
        """Whether it is a bound at zero, where a relative change does nothing."""


class Allowances:
    def __init__(self, witness: Known, sizes: Callable[[Condition, bool], Sizes]) -> None:
        self._witness, self._game, self._sizes = witness, witness.game, sizes
        self._cells = Cells.between(witness.breaks)

    @cached_property
    def _largest_so_far(self) -> Array:
        """By cell of the witness, and variable."""
        game = self._game
        variables = game.formula(game.exact(game.symbols(game.x + game.u + game.w + game.v)))
        model = variables.model(self._witness.on(self._cells), len(self._cells))[:, :, 0]
        return np.maximum.accumulate(np.abs(model.at_nodes(9)).max(-1), axis=0)

    def _widest(self, sizes: Sizes, cells: Cells, until: float = 1.0) -> Array:
        """The change if every variable had its largest size up to the time `until`."""
        values = ranges(self._witness.on(Cells.at(cells.inside(0.5))))
        slopes = sizes.slopes.range(values, (len(cells),)).least_magnitude[:, :, 0]
        largest = self._largest_so_far[max(int(np.searchsorted(self._cells.low, until)) - 1, 0)]
        return np.nan_to_num(slopes * largest, posinf=0).sum(1)

    def _departure(self, condition: Condition, sizes: Sizes) -> float | None:
        """If the game starts on the condition's boundary: when the witness first has room."""
        game, cells = self._game, self._cells
        if game.reads(game.expression(condition), game.u + game.w) or not condition.applies(0):
            return None
        origin = Cells.at(0.0)
        first = game.value(condition).range(ranges(self._witness.on(origin)), (1,)).high[0, 0, 0]
        if not first >= -RELATIVE * self._local(sizes, self._witness, origin)[0]:
            return None
        values = game.value(condition).model(self._witness.on(cells), len(cells))[:, 0, 0]
        return float(cells.low[values.range.high < 0].min(initial=1))

    def _is_pinned(self, condition: Condition) -> bool:
        """Whether terminal equalities fix all of its states."""
        game = self._game
        ends = [each for each in game.problem.limits if each.equality and each.when == "end"]
        pinned = {k for each in ends for k in game.reads(game.expression(each), game.x)}
        return set() < set(game.reads(game.expression(condition), game.x)) <= pinned

    @staticmethod
    def _local(sizes: Sizes, known: Known, cells: Cells) -> Array:
        size = sizes.local.range(ranges(known.on(cells)), (len(cells),))
        return np.nan_to_num(size.low[:, 0, 0], posinf=0).clip(0)

    def of(self, condition: Condition, known: Known, thin: bool) -> Allowance:
        sizes, path = self._sizes(condition, thin), condition.when == "path"
        departure = self._departure(condition, sizes) if path else None
        pinned = self._is_pinned(condition)

        def allowance(cells: Cells, doubt: Array) -> Array:
            size = self._local(sizes, known, cells)
            if condition.equality or pinned:
                forced = condition.equality | (cells.low >= 1 - _NEARBY)
                size = np.maximum(size, forced * self._widest(sizes, cells))
            if departure is not None:
                forced = cells.high <= departure + _NEARBY
                size = np.maximum(size, forced * self._widest(sizes, cells, departure + _NEARBY))
            if not sizes.at_zero:
                return RELATIVE * size
            return np.fmax(
                RELATIVE * size,
                np.minimum(3 * doubt, _ROUNDING * self._widest(sizes, cells) + _NOTHING),
            )

        return allowance

    def of_bound(self, bound: Condition) -> Allowance:
        return lambda cells, _: _FITTED * self._widest(self._sizes(bound, True), cells)
