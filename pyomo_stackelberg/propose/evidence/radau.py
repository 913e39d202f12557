"""Radau collocation of high degree, for a tube's vector and its symmetric matrix.

The checker wants a small residual between the nodes, where a library integrator controls only the
error at them. So each piece adds some slack to the diagonal of the matrix's rate, a little more
than its rounding needs, and is halved until that slack dominates the residual.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev, legendre

from ...certify.arithmetic import Cells, Model
from ...deadline import Deadline
from ...problem import Array
from ...problem.batch import dense_function
from ...problem.integration import Diverged
from .room import NOISE, Budget, Room

NODES = 12
_POINTS = np.sort(legendre.legroots([0] * (NODES - 1) + [-1, 1]).real)
_CHECKS = np.append(-1, (_POINTS[1:] + _POINTS[:-1]) / 2)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1))
_TO_RISE = chebyshev.chebint(_TO_SERIES, lbnd=-1) / 2
"""From the rates at the nodes to the series of the rise, over a piece of length 1."""
_RISE, _CHECKED_RISE = (chebyshev.chebvander(s, NODES) @ _TO_RISE for s in (_POINTS, _CHECKS))
_CHECKED_RATE = chebyshev.chebvander(_CHECKS, NODES - 1) @ _TO_SERIES
_POLES, _MODES = np.linalg.eig(_RISE)
_UPPER = _POLES.imag >= 0
_TO_MODES = np.linalg.inv(_MODES)[_UPPER]
_FROM_MODES = (_MODES * np.where(_POLES.imag > 0, 2, 1))[:, _UPPER]

_LONGEST = 1 / 16
_MOST_TRIALS = 20_000
_STIFF = 20
"""A piece this many time constants long cannot follow a jump in the slack."""


class Ode:
    """y' = rate(y, signals)."""

    def __init__(self, y: ca.SX, signals: ca.SX, rate: ca.SX) -> None:
        self._symbolic = y, signals, rate
        self.function = dense_function([y, signals], [rate])
        self._buffer, self._evaluate = self.function.map(NODES).buffer()
        self._y, self._signals, self._rates = (
            np.zeros((NODES, each.numel())) for each in self._symbolic
        )
        self._buffer.set_arg(0, self._y.reshape(-1).data)
        if signals.numel():
            self._buffer.set_arg(1, self._signals.reshape(-1).data)
        self._buffer.set_res(0, self._rates.reshape(-1).data)
        random = np.random.default_rng(0)
        self._signs = [random.choice([-1.0, 1.0], each.shape) for each in (self._y, self._signals)]

    def __call__(self, y: Array, signals: Array) -> Array:
        self._y[:], self._signals[:] = y, signals
        self._evaluate()
        return self._rates.copy()

    def noise(self, y: Array, signals: Array, doubt: Array) -> Array:
        """About how far rounding, and the `doubt` in the signals, can move each rate."""
        rates, (by_y, by_signals) = self(y, signals), self._signs
        shaken = signals + by_signals * (NOISE * np.abs(signals) + 4 * doubt)
        # A signal on the edge of a function's domain must not be shaken out of it.
        change = np.fmax(
            *(np.abs(self(y * (1 + NOISE * by_y), s) - rates) for s in (shaken, signals))
        )
        return (change + NOISE * np.abs(rates)).max(0)

    @cached_property
    def jacobian(self) -> ca.Function:
        y, signals, rate = self._symbolic
        return ca.Function("J", [y, signals], [ca.jacobian(rate, y)])


@dataclass
class Solution:
    """In the order of integration."""

    breaks: list[float]
    ends: list[Array]
    bubbles: list[Array] = field(default_factory=list)
    rooms: list[Room] = field(default_factory=list)


class _Piece:
    """One attempt at one piece. The unknowns are the rates at the nodes."""

    def __init__(self, ode: Ode, start: Array, step: float, signals: Array, implicit: bool) -> None:
        self._ode, self._start, self._step = ode, start, step
        self._at_nodes, self._at_checks = signals[:NODES], signals[NODES:]
        self._rates = np.zeros((NODES, len(start)))
        self._implicit, self.stiff = implicit, False
        self._correct: Callable[[Array], Array] = lambda residual: residual
        self._slack = self._checked_slack = np.zeros((NODES, len(start)))

    def linearise(self, units: Array) -> None:
        """Newton's method in place of plain iteration, with one Jacobian for all nodes."""
        J = self._ode.jacobian(self._start, self._at_nodes[NODES // 2]).full()
        J = np.nan_to_num(self._step * J * units / units[:, None], posinf=0, neginf=0)
        self.stiff = bool(np.abs(J.diagonal()).max() > _STIFF)
        inverses = np.linalg.inv(np.eye(len(J)) - _POLES[_UPPER, None, None] * J)
        self._correct = lambda residual: (
            units
            * (_FROM_MODES @ (inverses @ (_TO_MODES @ (residual / units))[..., None])[..., 0]).real
        )

    @property
    def values(self) -> Array:
        return self._start + self._step * (_RISE @ self._rates)

    def settle(self, enough: Callable[[], Array]) -> bool:
        """Iterates until the residual at the nodes is within `enough()`."""
        for _ in range(8 if self._implicit else 20):
            for _ in range(2 if self._implicit else 3):
                residual = self._rates - self._ode(self.values, self._at_nodes) - self._slack
                self._rates -= self._correct(residual)
            if (np.abs(residual).max(0) <= enough()).all():
                return True
            if not np.abs(residual).max() < 1e200:
                break
        return False

    def noise(self, doubt: Array) -> Array:
        return self._ode.noise(self.values, self._at_nodes, doubt)

    def set_slack(self, first: Array, last: Array) -> None:
        self._slack, self._checked_slack = (
            first + (last - first) * (s[:, None] + 1) / 2 for s in (_POINTS, _CHECKS)
        )

    def residual(self) -> Array:
        """Between the nodes, with the slack in it."""
        values = self._start + self._step * (_CHECKED_RISE @ self._rates)
        return _CHECKED_RATE @ self._rates - self._ode(values, self._at_checks)

    def finish(self) -> tuple[Array, Array]:
        """The end, and the coefficients from degree 2 on."""
        rise = self._step * (_TO_RISE @ self._rates)
        return self._start + 2 * rise[1::2].sum(0), rise[2:]


def solve(
    ode: Ode,
    start: Array,
    cells: Cells,
    signals: Model,
    budget: Budget,
    backward: bool,
    deadline: Deadline,
) -> Solution:
    """Over `cells`, on each of which the signals are smooth. Raises `Diverged`."""
    sign, orders = -1 if backward else 1, np.arange(signals.degree + 1)
    time, points = float(backward), (np.append(_POINTS, _CHECKS) + 1) / 2
    solution = Solution([time], [start])
    implicit, opening, trials = False, _LONGEST, 0
    for cell in range(len(cells))[::sign]:
        low, high = cells.low[cell], cells.high[cell]
        goal, length, first = low if backward else high, opening, True
        # What longer attempts saw. It keeps a state that rises from zero from being chased.
        seen, seen_until = np.zeros_like(start), time
        while time != goal:
            deadline.check()
            trials += 1
            parts = np.ceil(abs(goal - time) / length * (1 - 1e-9))
            end = goal if parts <= 1 else time + (goal - time) / parts
            if end == time or trials > _MOST_TRIALS + len(cells):
                raise Diverged(time, solution.ends[-1])
            local = 2 * ((time - low) + (end - time) * points) / (high - low) - 1
            basis = np.cos(np.arccos(local.clip(-1, 1))[:, None] * orders)
            piece = _Piece(
                ode, solution.ends[-1], end - time, basis @ signals.coefficients[cell].T, implicit
            )
            seen *= sign * (seen_until - time) > 0
            previous = solution.rooms[-1] if solution.rooms else None
            room, sizes = _attempt(
                piece, budget, cell, abs(end - time), seen, signals.radius[cell], previous
            )
            if room:
                last, bubbles = piece.finish()
                solution.breaks.append(end)
                solution.ends.append(last)
                solution.bubbles.append(bubbles)
                solution.rooms.append(room)
                budget.spend(room)
                if first and end != goal:
                    opening = 2 * abs(end - time)
                elif first:
                    opening = min(2 * opening, _LONGEST)
                length, time, first = min(2 * abs(end - time), _LONGEST), end, False
            elif sizes is None and not implicit and abs(end - time) * len(start) < 1:
                implicit = True
            else:
                length = abs(end - time) / 2
                if sizes is not None:
                    seen, seen_until = sizes, seen_until if seen.any() else end
                if length < 1e-15:
                    raise Diverged(time, solution.ends[-1])
    return solution


def _attempt(
    piece: _Piece,
    budget: Budget,
    cell: int,
    length: float,
    seen: Array,
    doubt: Array,
    previous: Room | None,
) -> tuple[Room | None, Array | None]:
    """The room with which a piece passes, if any, and the sizes of y if the iteration settled."""

    def sizes() -> Array:
        return budget.sizes(
            np.maximum(np.abs(piece.values).max(0), seen).clip(np.abs(piece._start)), cell
        )

    if piece._implicit:
        try:
            piece.linearise(sizes())
        except np.linalg.LinAlgError:
            return None, None
    if previous:
        piece.set_slack(*[budget.forcing(previous.slack) * min(1, previous.length / length)] * 2)
    if not piece.settle(lambda: 1e-7 * sizes() / length):
        return None, None
    for _ in range(2):
        room = budget.room(sizes(), piece.noise(doubt), piece.values, piece._at_nodes, length, cell)
        first = previous.slack if previous and piece.stiff else room.slack
        piece.set_slack(budget.forcing(first), budget.forcing(room.slack))
        piece.settle(lambda: room.enough)  # noqa: B023
        if budget.passes(room, piece.residual(), np.minimum(first, room.slack)):
            return room, None
        if not (sizes() > 2 * room.sizes).any():
            break
    return None, sizes()
