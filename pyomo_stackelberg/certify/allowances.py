"""By how much a constraint may fail and still count as met, in its own units.

An allowance follows from the sizes of the constraint's variables under the strategy at hand. No
scaling, and no other strategy, has a say in it.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ..problem import Array, Condition
from .arithmetic import Cells, Formula
from .game import ExactGame, Known, ranges

# The allowance, as a share of a condition's size.
RELATIVE = 1e-8
_FITTED = 1e-10
"""A strategy that is given as a function is fitted to this share of its swing on each piece."""
# The most that rounding may add to the allowance of a bound at zero, as a share of its size.
_ROUNDING = 1e-12
_NOTHING = 1e-30
"""The enclosure of a state that is zero throughout is narrower than this."""
_NEARBY = 0.01
"""The share of the horizon that counts as near an instant where a constraint is forced."""


class Sizes:
    """The formulas for how much a condition changes with a relative change of its variables."""

    def __init__(self, game: ExactGame, condition: Condition, thin: bool) -> None:
        """`thin` says that the condition is proved on one trajectory, and not over a tube."""
        g, variables = (
            ca.densify(condition.expression),
            game.symbols(game.x + game.u + game.w + game.v),
        )
        slopes = ca.densify(ca.gradient(g, variables))
        size = ca.dot(ca.fabs(slopes), ca.fabs(variables))
        if not thin:
            # Where the condition is active, the follower's terms balance the rest. So the rest
            # shows their least size if they are all linear or all squares. Otherwise the size is
            # zero.
            free = game.symbols(game.moved + game.w)
            own, zero = ca.densify(ca.gradient(g, free)), ca.SX.zeros(free.numel())
            squares = ca.is_quadratic(g, free) and ca.substitute(own, free, zero).is_zero()
            size = ca.fabs(g) if squares or ca.is_linear(g, free) else ca.SX(0)
            size = ca.substitute(size, free, zero)
        self.local: Formula = game.formula(game.exact(size))
        self.slopes: Formula = game.formula(game.exact(slopes))
        self.variables, self.thin = game.formula(game.exact(variables)), thin
        self.at_zero = (
            thin and ca.substitute(g, variables, ca.SX.zeros(variables.numel())).is_zero()
        )
        """Whether it is a bound at zero, where a relative change does nothing."""


class Allowance:
    """The allowance of one condition, as a function of cells and the bound's rounding on each."""

    def __init__(self, condition: Condition, sizes: Sizes, known: Known, witness: Known) -> None:
        """`known` is the trajectory, or for a tube the part that the follower cannot move."""
        self._condition, self._sizes, self._known, self._witness = condition, sizes, known, witness
        self._game = game = known.game
        self._states = set(game.reads(game.expression(condition), game.x))

    def __call__(self, cells: Cells, doubt: Array) -> Array:
        condition, size = self._condition, self._local(cells)
        if condition.equality or self._is_pinned:
            forced = condition.equality | (cells.low >= 1 - _NEARBY)
            size = np.maximum(size, forced * self._change(cells, self._largest))
        if self._starts_on_boundary:
            size = np.maximum(size, (cells.high <= _NEARBY) * self._change(cells, self._early))
        allowance = RELATIVE * size
        if self._sizes.thin and not self._states:
            allowance = np.fmax(allowance, self._of_inputs(cells))
        elif self._sizes.at_zero:
            most = _ROUNDING * self._change(cells, self._largest) + _NOTHING
            allowance = np.fmax(allowance, np.minimum(3 * doubt, most))
        return allowance

    def _local(self, cells: Cells) -> Array:
        """Return the least size of the condition on each cell, or zero where it is unknown."""
        size = self._sizes.local.range(ranges(self._known.on(cells)), (len(cells),))
        return np.nan_to_num(size.low[:, 0, 0], posinf=0).clip(0)

    def _change(self, cells: Cells, sizes: Array) -> Array:
        """Return the condition's change to first order, if its variables changed by `sizes`."""
        values = ranges(self._witness.on(Cells.at(cells.inside(0.5))))
        slopes = self._sizes.slopes.range(values, (len(cells),)).least_magnitude[:, :, 0]
        return np.nan_to_num(slopes * sizes, posinf=0).sum(1)

    def _largest_on(self, cells: Cells) -> Array:
        model = self._sizes.variables.model(self._witness.on(cells), len(cells))[:, :, 0]
        return np.abs(model.at_nodes(9)).max((0, 2))

    @cached_property
    def _largest(self) -> Array:
        return self._largest_on(Cells.between(self._witness.breaks))

    @cached_property
    def _early(self) -> Array:
        return self._largest_on(Cells.between(self._witness.breaks.clip(0, _NEARBY)))

    def _of_inputs(self, cells: Cells) -> Array:
        """Return the allowance for the error of inputs and data, and for the fit of a strategy."""
        game, strategy, middle = self._game, self._known.strategy, Cells.at(cells.inside(0.5))
        rounding = game.value(self._condition).model(self._known.on(middle), len(cells)).radius
        swings = np.zeros((len(cells), game.variables.numel() - len(game.d)))
        swings[:, game.u] = np.abs(strategy.coefficients[:, 1:]).sum(1)[
            strategy.piece_of(middle.low)
        ]
        return 8 * np.nan_to_num(rounding[:, 0, 0], posinf=0) + _FITTED * self._change(
            cells, swings
        )

    @cached_property
    def _starts_on_boundary(self) -> bool:
        game, condition, origin = self._game, self._condition, Cells.at(0.0)
        if condition.when != "path" or not self._states or not condition.applies(0):
            return False
        first = game.value(condition).range(ranges(self._witness.on(origin)), (1,))
        return bool(first.least_magnitude[0, 0, 0] <= RELATIVE * self._local(origin)[0])

    @cached_property
    def _is_pinned(self) -> bool:
        """Whether each of the condition's states is fixed by a terminal equality of its own."""
        game = self._game
        ends = [each for each in game.problem.limits if each.equality and each.when == "end"]
        pinned = {game.reads(game.expression(each), game.x) for each in ends}
        return bool(self._states) and all((state,) in pinned for state in self._states)
