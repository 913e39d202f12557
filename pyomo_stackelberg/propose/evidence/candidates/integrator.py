"""Integrates one tube into the polynomials that the checker takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ....certify.arithmetic import Cells, Model, Spline, Value
from ....certify.game import Known
from ....certify.stages import Stage
from ....certify.tubes.backward import BackwardCandidate
from ....certify.tubes.forward import ForwardCandidate
from ....certify.tubes.tube import Cut, Tube, centred
from ....deadline import Deadline
from ....problem import Array
from ....problem.integration import Diverged
from ....tubes.layout import unpack_numbers
from . import radau
from .error_control import ErrorControl, Room
from .odes import backward_ode, forward_ode, remainder_estimate
from .weights import Weights

_SLACK_DISCOUNT = 100
"""At an end of the horizon a state is at least as large as its slack, divided by this."""


@dataclass(frozen=True, eq=False)
class Leg:
    """One stage of a tube, with its cells, its weights, and the needs that earlier tries showed."""

    stage: Stage
    cells: Cells
    weights: Weights
    least_error: Array
    """This and `least_slack` are as in `ErrorControl`."""
    least_slack: Array


def _signals(values: Sequence[Value], extras: Sequence[Model], cells: Cells) -> Model:
    """Stack the values and the extras into one model, with a column for each signal."""
    columns = [
        Model.of(value)[:, None] if Model.of(value).shape else Model.of(value) for value in values
    ]
    edges = np.cumsum([len(values), *(each.shape[1] for each in extras)])
    parts = [(np.s_[:, k : k + 1], column) for k, column in enumerate(columns)]
    parts += [(np.s_[:, a:b], each) for a, b, each in zip(edges, edges[1:], extras, strict=False)]
    return Model.assemble((len(cells), edges[-1]), parts)


def _splines(solution: radau.Solution, size: int, backward: bool) -> tuple[Spline, Spline]:
    """Return the solution's vector and its matrix as splines in forward time."""
    order = np.s_[:: -1 if backward else 1]
    breaks, ends = np.array(solution.breaks)[order], np.array(solution.ends)[order]
    bubbles = np.array(solution.bubbles)[order]
    if backward:
        bubbles[:, 1::2] *= -1
    vector = Spline(breaks, ends[:, :size], np.moveaxis(bubbles[:, :, :size], 1, -1))
    matrix = np.moveaxis(unpack_numbers(bubbles[:, :, size:]), 1, -1)
    return vector, Spline(breaks, unpack_numbers(ends[:, size:]), np.ascontiguousarray(matrix))


def _step(
    ode: radau.Ode, signals: Model, control: ErrorControl, sign: int, time: float
) -> tuple[Array, Room]:
    """Return y and its room at an end of the horizon, where y is the ODE's rate at y = 0."""
    at_nodes, zero = np.tile(signals.mean, (radau.NODES, 1)), np.zeros(ode.size)
    y = sign * ode(zero, at_nodes)
    if not np.isfinite(y).all():
        raise Diverged(time, y[0])
    sizes, noise = np.abs(y[0]), ode.noise(zero, at_nodes, signals.radius[0])
    for _ in range(2):  # a state's whole width may come from the slack of the first pass
        room = control.room(control.sizes(sizes), noise, y, at_nodes, 1.0)
        sizes = np.abs(y[0]) + control.forcing(room.slack) / _SLACK_DISCOUNT
    control.spend(room)
    return y[0] + sign * control.forcing(room.slack), room


class Integrator:
    """Integrates the candidates of one game, and builds each of its ODEs only once."""

    def __init__(self, units: Array) -> None:
        self._units = units
        self._forward, self._backward = cache(forward_ode), cache(backward_ode)
        self._remainder = cache(remainder_estimate)

    def _control(self, leg: Leg, level: float | None) -> ErrorControl:
        return ErrorControl(
            self._units[list(leg.stage.states)], level, leg.least_error, leg.least_slack
        )

    def forward(
        self,
        known: Known,
        opening: Leg,
        leg: Leg,
        level: float | None,
        clip: tuple[Cut, Array] | None,
        deadline: Deadline,
    ) -> tuple[ForwardCandidate, Room, list[Room]]:
        """Return a forward candidate with its start's and pieces' rooms, or raise `Diverged`."""
        states, cells = leg.stage.states, leg.cells

        def signals(own: Leg, *more: Model) -> Model:
            others = [value for k, value in enumerate(known.on(own.cells)) if k not in states]
            return _signals(others, [*own.weights.signals(), *more], own.cells)

        first = self._control(opening, level)
        start, room = _step(self._forward(opening.stage), signals(opening), first, 1, 0.0)
        control, more = replace(self._control(leg, level), spent=first.spent), []
        if level is None and leg.stage.needs_host:
            control.remainder = self._remainder(leg.stage)
        if clip:
            cut, weight = clip
            form = cut.form.on(cells).coefficients
            more = [
                Model.of(weight[:, None]),
                cut.centre.on(cells),
                Model.exact(form.reshape(len(cells), -1, form.shape[-1])),
            ]
        ode = self._forward(leg.stage, clip[0].states if clip else ())
        solution = radau.solve(ode, start, cells, signals(leg, *more), control, False, deadline)
        centre, shape = _splines(solution, len(states), False)
        pieces = Cells.between(centre.breaks)
        path = leg.weights.on(cells, pieces).multipliers(
            np.array([each.scales for each in solution.rooms])
        )
        if clip:
            clip = clip[0], clip[1][np.searchsorted(cells.high, pieces.high)]
        candidate = ForwardCandidate(
            centre, shape, opening.weights.multipliers(room.scales[None]), path, clip
        )
        return candidate, room, solution.rooms

    def backward(
        self, host: Tube, closing: Leg, leg: Leg, levels: tuple[float, float], deadline: Deadline
    ) -> tuple[BackwardCandidate, Room, list[Room]]:
        """Return a backward candidate with its end's and pieces' rooms, or raise `Diverged`.

        `levels` are estimates of the backward tube's level, and of its host's.
        """
        states, n = leg.stage.states, len(leg.stage.states)
        places = [host.states.index(each) for each in states]
        centre = host.centre.select(places)

        def prepared(own: Leg, motion: Model) -> tuple[Model, ErrorControl]:
            values = centred(host.known.on(own.cells), states, centre.values.on(own.cells))
            widths = np.sqrt(host.shape.select(places, places).on(own.cells).magnitude * levels[1])
            control = replace(self._control(own, levels[0]), widths=widths)
            return _signals(values, [*own.weights.signals(), motion], own.cells), control

        end, room = _step(
            self._backward(closing.stage), *prepared(closing, Model.of(np.zeros((1, n)))), -1, 1.0
        )
        signals, control = prepared(leg, centre.rates.on(leg.cells))
        solution = radau.solve(
            self._backward(leg.stage), end, leg.cells, signals, control, True, deadline
        )
        vector, matrix = _splines(solution, n, True)

        def bordered(square: Array, column: Array) -> Array:
            form = np.zeros((len(square), n + 1, n + 1, *square.shape[3:]))
            form[:, :n, :n], form[:, :n, n], form[:, n, :n] = square, column, column
            return form

        form = Spline(
            vector.breaks,
            bordered(matrix.ends, vector.ends),
            bordered(matrix.bubbles, vector.bubbles),
        )
        rooms, weights = solution.rooms[::-1], leg.weights.on(leg.cells, Cells.between(form.breaks))
        path = weights.multipliers(np.array([each.scales for each in rooms]))
        final = closing.weights.multipliers(room.scales[None])
        return BackwardCandidate(form, final, path, weights.middle, weights.room), room, rooms
