"""One stage of the checker, relaxed over a tube into an affine map and quadratic forms.

Both are written in the vector (z, inputs, e, 1). Here z holds the stage's states in scaled units,
and sqrt(r) e stands for the part of a remainder that lies within r of its middle.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ..certify.stages import Stage
from ..problem import Array
from ..problem.batch import Batch
from ..problem.scaling import Scaling
from .layout import Layout
from .taylor import EXACT, Expander

_LEAST_REMAINDER = 1e-12
"""It is added to each scaled remainder, whose root would have an infinite slope at zero."""


class Relaxation:
    """A stage's map, and forms that are <= 0: for the inputs, the rules and the remainders."""

    def __init__(self, stage: Stage, layout: Layout, scaling: Scaling, is_rate: bool) -> None:
        game, states, curved = stage.game, list(stage.states), list(stage.dynamics.curved)
        n, free = len(states), len(stage.inputs)
        self.stage, self.channels, self.size = stage, free + len(curved), n + free + len(curved) + 1
        y, u, d = ca.SX.sym("y", layout.size), ca.SX.sym("u", len(game.u)), game.symbols(game.d)
        q, Sigma, rho = layout.split(y)
        point = ca.vertcat(
            ca.DM(scaling.state_offset) + ca.DM(scaling.state_unit) * q,
            ca.DM(scaling.input_offset) + ca.DM(scaling.input_unit) * u,
            ca.SX.zeros(len(game.w + game.v)),
            d,
        )
        own = states + list(stage.inputs)
        rest = [k for k in range(point.numel()) if k not in own]
        unit, places = scaling.state_unit[states], [layout.moved.index(each) for each in states]
        Q = rho * Sigma[places, places] * ca.DM(np.outer(unit, unit))
        widths = ca.vertcat(*(EXACT.root(Q[k, k]) for k in range(n)), ca.SX.ones(free))
        others = ca.vertcat(ca.SX(0, 1), *(point[k] for k in rest))
        dynamics, rules = (
            [
                Expander(row, game.symbols(own), game.symbols(rest))(
                    point[own], widths, others, EXACT
                )
                for row in game.numbers.restored(ca.densify(each.expressions)).elements()
            ]
            for each in (stage.dynamics, stage.rules)
        )
        # `lift` maps that vector to (the states less the centre, the inputs, 1).
        lift = ca.SX(n + free + 1, self.size)
        lift[: n + free, : n + free] = ca.diag(ca.DM(np.append(unit, np.ones(free))))
        lift[:n, -1], lift[-1, -1] = -ca.DM(unit) * q[states], 1
        offset = scaling.state_offset[states] * (not is_rate)
        pairs = zip(dynamics, offset, strict=True)
        motion = ca.vertcat(*(ca.vertcat(f.gradient, f.value - c).T for f, c in pairs)) @ lift
        forms = [self._ball(n + k, ca.SX(1)) for k in range(free)]
        forms += [lift.T @ rule.minorant(ca.SX(1), EXACT) @ lift for rule in rules]
        for column, row in enumerate(curved, n + free):
            low, high = dynamics[row].remainder(Q, EXACT)
            r = (high - low) / 2 + _LEAST_REMAINDER * unit[row]
            motion[row, column] = ca.sqrt(r)
            motion[row, -1] += (high + low) / 2
            forms.append(self._ball(column, r))
        self._arguments, self._forms = [y, u, d], forms
        self._motion = ca.diag(ca.DM(1 / unit)) @ motion
        self._evaluate = Batch([y, u, d], [self._motion.T, ca.horzcat(ca.SX(self.size, 0), *forms)])

    def _ball(self, place: int, square: ca.SX) -> ca.SX:
        form = ca.SX(self.size, self.size)
        form[place, place], form[-1, -1] = 1, -square
        return form

    def __call__(self, y: Array, u: Array, d: Array) -> tuple[Array, Array]:
        """Return the map and the forms at each point."""
        motion, forms = self._evaluate(y, u, d)
        size = self.size
        return motion.reshape(len(y), -1, size), forms.reshape(len(y), len(self._forms), size, size)

    @cached_property
    def pull_back(self) -> Batch:
        """The function (y, u, d, the map's seeds, weights, the forms' seeds) -> slopes."""
        by_motion = ca.SX.sym("seed", *self._motion.T.shape)
        weights, moments = ca.SX.sym("m", len(self._forms)), ca.SX.sym("X", self.size, self.size)
        total = ca.dot(by_motion, ca.densify(self._motion.T))
        for weight, form in zip(weights.elements(), self._forms, strict=True):
            total += weight * ca.dot(moments, ca.densify(form))
        inputs = [*self._arguments, ca.vec(by_motion), weights, ca.vec(moments)]
        return Batch(inputs, [ca.gradient(total, each) for each in self._arguments[:2]])
