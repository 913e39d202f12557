"""A plan's multipliers in the user's units, with the remainders that its estimate foresees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from ...certify.arithmetic import Cells, Model, Path
from ...certify.stages import Multipliers, Stage
from ...problem import Array, Condition, Piecewise, Problem
from ...problem.batch import Batch
from ...problem.piecewise import chebyshev_nodes
from ...problem.scaling import Scaling
from ...tubes import equations as scaled
from ...tubes.taylor import EXACT
from .estimates import usable

_NODES = 6
_LEAST_ROOM = 0.05
"""Relative to its mean on a cell, since the checker divides by it."""


@dataclass(frozen=True, eq=False)
class Weights:
    """By cell."""

    alpha: Array
    beta: Array
    bend: Model
    middle: Model
    """The remainder of each curved row is expected about here."""
    room: Model
    """And this much of Sigma's rate is set aside for it."""

    @classmethod
    def none(cls, stage: Stage, cells: Cells) -> Weights:
        """For a thin tube."""
        nothing, rows = (
            np.zeros((len(cells), 0)),
            Model.of(np.zeros((len(cells), len(stage.dynamics.curved)))),
        )
        return cls(nothing, nothing, Model.of(nothing[:, :, None]), rows, rows)

    def signals(self) -> list[Model]:
        """In the order of the ODEs."""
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
        """On cells that divide its `own`."""
        pieces = Path(own.breaks, self.middle).pieces_of(cells)
        parts = (Path(own.breaks, each).on(cells) for each in (self.bend, self.middle, self.room))
        return Weights(
            self.alpha[pieces],
            self.beta[pieces],
            *(Model.exact(each.coefficients) for each in parts),
        )

    def multipliers(self, scales: Array) -> Multipliers:
        return Multipliers(self.alpha, self.beta, self.bend, scales)


def fitted(function: Callable[[Array, Array], Array], cells: Cells) -> Model:
    """Some polynomials near `function(times, a time inside the same cell)`."""
    count = _NODES if (cells.high > cells.low).any() else 1
    times = np.transpose([cells.inside(share) for share in chebyshev_nodes(count)])
    values = function(times.ravel(), np.repeat(cells.inside(0.5), count))
    return Model.through(np.moveaxis(values.reshape(len(cells), count, *values.shape[1:]), 1, -1))


def with_least_room(room: Model) -> Model:
    return room + (np.maximum(_LEAST_ROOM * np.abs(room.mean) - room.range.low, 0) + 1e-100)


class Converter:
    """Between the search's scaled equations and the checker's stages."""

    def __init__(self, problem: Problem, scaling: Scaling, equations: scaled.TubeEquations) -> None:
        self._scaling, self._equations = scaling, equations
        self._scaled = dict(zip(problem.rules, equations.problem.rules, strict=True))
        self.pads: dict[Condition, float] = {}
        """See `slab`."""
        for when, stage in (("start", equations.start), ("path", equations.path)):
            rules = [rule for rule in problem.rules if rule.when == when]
            for rule, used in zip(rules, stage.rules, strict=True):
                if used is not self._scaled[rule].expression:
                    self.pads[rule] = scaled.SLAB_PAD * self._scaled[rule].unit
        self._foresee = cache(self._foresight)

    def final(self, weights: Array) -> dict[Condition, float]:
        own = dict(zip(self._equations.final_rules, np.fmax(weights, 0).tolist(), strict=True))
        return {rule: own[each] / each.unit for rule, each in self._scaled.items() if each in own}

    def _foresight(self, when: str) -> Batch:
        """(y, u, d, multipliers, those of the inexact rules alone) -> middle, room and bend."""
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
        """`given` holds the plan's multipliers for this stage, and `estimate` its forward tube."""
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
            nothing = Weights.none(stage, cells)
            return Weights(alpha, beta, nothing.bend, nothing.middle, nothing.room)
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

    def _in_user_units(self, stage: Stage, foreseen: Model) -> tuple[Model, Model, Model]:
        layout, unit = self._equations.layout, self._scaling.state_unit
        rows = np.array([stage.states[row] for row in stage.dynamics.curved], int)
        middle, room = (
            foreseen[:, rows] * unit[rows],
            foreseen[:, layout.n + rows] * unit[rows] ** 2,
        )
        room = with_least_room(room)
        order = [*layout.moved, *stage.inputs]
        variables = stage.rules.variables if stage.inexact else ()
        places = np.array([order.index(each) for each in variables], int)
        units = np.array([unit[each] if each in stage.states else 1 for each in variables])
        bend = foreseen[:, 2 * layout.n + places[:, None] * len(order) + places] * (
            1 / np.outer(units, units)
        )
        return (
            Model.exact(bend.coefficients),
            Model.exact(middle.coefficients),
            Model.exact(room.coefficients),
        )
