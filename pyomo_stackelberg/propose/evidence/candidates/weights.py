"""Converts a plan's multipliers to the user's units, and foresees the remainders of its tube."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import casadi as ca
import numpy as np

from ....certify.arithmetic import Cells, Model, Path
from ....certify.stages import Multipliers, Stage
from ....problem import Array, Condition, Piecewise, Problem
from ....problem.batch import Batch
from ....problem.piecewise import chebyshev_nodes
from ....problem.scaling import Scaling
from ....tubes import equations as scaled
from ....tubes.layout import Slots
from ....tubes.taylor import EXACT

_NODES = 6
"""A foreseen remainder is interpolated through this many nodes on each cell."""
_ROOM_SHARE = 0.05
"""A remainder's room stays above this share of its mean on a cell, as the checker divides by it."""
_LEAST_MULTIPLIER, _LEAST_ROOM = 1e-30, 1e-100
"""These keep a multiplier and a room off zero, since both are divided by."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The multipliers and the foreseen remainders of one stage, with a row for each cell."""

    alpha: Array
    beta: Array
    bend: Model
    middle: Model
    """The expected middle of each curved row's remainder."""
    room: Model
    """The part of Sigma's rate that is set aside for that remainder."""

    @classmethod
    def none(cls, stage: Stage, cells: Cells) -> Weights:
        """Return the weights of a thin tube, which has no multipliers."""
        nothing = np.zeros((len(cells), 0))
        rows = Model.of(np.zeros((len(cells), len(stage.dynamics.curved))))
        return cls(nothing, nothing, Model.of(nothing[:, :, None]), rows, rows)

    def signals(self) -> list[Model]:
        """Return the weights in the order in which the ODEs read them."""
        flat = self.bend.coefficients.reshape(
            len(self.alpha), self.bend.radius[0].size, self.bend.degree + 1
        )
        return [
            Model.of(self.alpha),
            Model.of(self.beta),
            Model.exact(flat),
            self.middle,
            self.room,
        ]

    def on(self, own: Cells, cells: Cells) -> Weights:
        """Return the same weights on `cells`, which divide their `own` cells."""
        pieces = Path(own.breaks, self.middle).pieces_of(cells)
        parts = (Path(own.breaks, each).on(cells) for each in (self.bend, self.middle, self.room))
        return Weights(
            self.alpha[pieces],
            self.beta[pieces],
            *(Model.exact(each.coefficients) for each in parts),
        )

    def multipliers(self, scales: Array) -> Multipliers:
        return Multipliers(self.alpha, self.beta, self.bend, scales)


def usable(multipliers: Array, slots: Slots) -> Array:
    """Raise the multipliers that are not positive. Any positive ones give a valid tube."""
    floor = np.full(slots.size, _LEAST_MULTIPLIER)
    floor[slots.beta] = 0
    return np.fmax(multipliers, floor)


def fitted(function: Callable[[Array, Array], Array], cells: Cells) -> Model:
    """Interpolate `function(times, a time inside the same cell)` by a polynomial on each cell."""
    count = _NODES if (cells.high > cells.low).any() else 1
    times = np.transpose([cells.inside(share) for share in chebyshev_nodes(count)])
    values = function(times.ravel(), np.repeat(cells.inside(0.5), count))
    return Model.through(np.moveaxis(values.reshape(len(cells), count, *values.shape[1:]), 1, -1))


def with_least_room(room: Model) -> Model:
    """Return `room`, raised on each cell where it comes too near to zero."""
    return room + (np.maximum(_ROOM_SHARE * np.abs(room.mean) - room.range.low, 0) + _LEAST_ROOM)


class Converter:
    """Converts multipliers from the search's scaled equations to the checker's stages."""

    def __init__(self, problem: Problem, scaling: Scaling, equations: scaled.TubeEquations) -> None:
        self._scaling, self._equations = scaling, equations
        self._scaled = dict(zip(problem.rules, equations.problem.rules, strict=True))
        self.pads: dict[Condition, float] = {}
        """The pad of each rule that is taken as a slab; see `certify.stages.slab`."""
        for when, stage in (("start", equations.start), ("path", equations.path)):
            rules = [rule for rule in problem.rules if rule.when == when]
            for rule, used in zip(rules, stage.rules, strict=True):
                if used is not self._scaled[rule].expression:
                    self.pads[rule] = scaled.SLAB_PAD * self._scaled[rule].unit
        self._foresee = cache(self._foresight)

    def final(self, weights: Array) -> dict[Condition, float]:
        """Return the weight of each rule at the final time, in the user's units."""
        own = dict(zip(self._equations.final_rules, np.fmax(weights, 0).tolist(), strict=True))
        return {rule: own[each] / each.unit for rule, each in self._scaled.items() if each in own}

    def _foresight(self, when: str) -> Batch:
        """Build the map (y, u, d, multipliers, the inexact rules' alone) -> middle, room, bend."""
        equations, p = self._equations, self._equations.problem
        layout, y = equations.layout, equations.y
        if when == "end":
            weights, nothing = ca.SX.sym("b", len(equations.final_rules)), ca.SX(layout.n, 1)
            bend = equations.final_form(weights)[:-1, :-1]
            return Batch([y, p.u, p.d, ca.SX(0, 1), weights], [nothing, nothing, bend])
        stage = equations.start if when == "start" else equations.path
        multipliers, inexact = (
            ca.SX.sym("m", stage.slots.size + len(stage.rates)) for _ in range(2)
        )
        local = stage.linearise(y, p.u, p.d, multipliers, EXACT)
        bend = ca.substitute(local.M[:-1, :-1], multipliers, inexact)
        middle = local.f - stage.at_centre(y[: layout.n], p.u, p.d)
        outputs = [middle, layout.embed(local.r / local.nu), bend]
        return Batch([y, p.u, p.d, multipliers, inexact], outputs)

    def weights(
        self,
        when: str,
        stage: Stage,
        given: Piecewise,
        cells: Cells,
        strategy: Piecewise,
        estimate: Piecewise,
    ) -> Weights:
        """Return a stage's weights, from its `given` multipliers and the tube's `estimate`."""
        equations, values = self._equations, given(cells.inside(0.5))
        rules = [self._scaled[rule] for rule in stage.conditions]
        if when == "end":
            alpha, values, own = values[:, :0], np.fmax(values, 0), equations.final_rules
            places = np.array([own.index(rule) if rule in own else len(own) for rule in rules], int)
        else:
            slots = (equations.start if when == "start" else equations.path).slots
            # A backward tube gives the budgets no weight.
            budgets = equations.budgets if when == "path" else []
            values = np.pad(values, [(0, 0), (0, slots.size + len(budgets) - values.shape[1])])
            values[:, : slots.size] = usable(values[:, : slots.size], slots)
            spent = [slots.size + [*budgets, rule].index(rule) for rule in rules[slots.rules :]]
            alpha = values[:, slots.alpha]
            places = np.array([*range(slots.size)[slots.beta], *spent], int)
        units = [
            self._scaled[rule].unit ** (1 + (when != "end" and rule in self.pads))
            for rule in stage.conditions
        ]
        beta = stage.weights(np.pad(values, [(0, 0), (0, 1)])[:, places] / units, cells)
        if not stage.needs_host:
            return replace(Weights.none(stage, cells), alpha=alpha, beta=beta)
        inexact = np.zeros((len(cells), values.shape[1] + 1))
        for k in stage.inexact:
            inexact[:, places[k]] = beta[:, k] * units[k]
        multipliers = values[:, :0] if when == "end" else values

        def foresee(times: Array, within: Array) -> Array:
            count = len(times) // len(cells)
            signals = (each(times, within) for each in (estimate, strategy, equations.problem.data))
            steps = (np.repeat(each, count, axis=0) for each in (multipliers, inexact[:, :-1]))
            return np.hstack(self._foresee(when)(*signals, *steps))

        return Weights(alpha, beta, *self._in_user_units(stage, fitted(foresee, cells)))

    def _in_user_units(self, stage: Stage, foreseen: Model) -> list[Model]:
        """Split what `_foresight` gave into the bend, the middle and the room, and unscale them."""
        layout, unit = self._equations.layout, self._scaling.state_unit
        rows = np.array([stage.states[row] for row in stage.dynamics.curved], int)
        middle = foreseen[:, rows] * unit[rows]
        room = with_least_room(foreseen[:, layout.n + rows] * unit[rows] ** 2)
        order = [*layout.moved, *stage.inputs]
        variables = stage.rules.variables if stage.inexact else ()
        places = np.array([order.index(each) for each in variables], int)
        units = np.array([unit[each] if each in stage.states else 1 for each in variables])
        entries = 2 * layout.n + places[:, None] * len(order) + places
        bend = foreseen[:, entries] * (1 / np.outer(units, units))
        return [Model.exact(each.coefficients) for each in (bend, middle, room)]
