"""Radau collocation of high degree, for a tube's vector and its symmetric matrix.

The checker wants a small residual between the nodes, where a library integrator controls only the
error at them. So each piece adds some slack to the diagonal of the matrix's rate, a little more
than its rounding needs, and is halved until that slack dominates the residual.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev, legendre

from ....certify.arithmetic import Cells, Model
from ....deadline import Deadline
from ....problem import Array
from ....problem.batch import call, dense_function
from ....problem.integration import Diverged
from ....tubes.layout import unpack_numbers
from .error_control import NOISE, ErrorControl, Room

NODES = 12
"""The collocation points on each piece."""
_POINTS = np.sort(legendre.legroots([0] * (NODES - 1) + [-1, 1]).real)
_CHECKS = np.append(-1, (_POINTS[1:] + _POINTS[:-1]) / 2)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1))
_TO_RISE = chebyshev.chebint(_TO_SERIES, lbnd=-1) / 2
"""This maps the rates at the nodes to the series of their integral, over a piece of length 1."""
_RISE, _CHECKED_RISE = (chebyshev.chebvander(s, NODES) @ _TO_RISE for s in (_POINTS, _CHECKS))
_CHECKED_RATE = chebyshev.chebvander(_CHECKS, NODES - 1) @ _TO_SERIES
_POLES, _MODES = np.linalg.eig(_RISE)
_UPPER = _POLES.imag >= 0
_TO_MODES = np.linalg.inv(_MODES)[_UPPER]
_FROM_MODES = (_MODES * np.where(_POLES.imag > 0, 2, 1))[:, _UPPER]
_RAMPS = [(s[:, None] + 1) / 2 for s in (_POINTS, _CHECKS)]

_LONGEST = 1 / 16
"""No piece is longer than this share of the horizon."""
_SHORTEST = 1e-15
"""The integration is given up at pieces this short, which are near the rounding of time."""
_MOST_PIECES = 20_000
"""It is also given up after this many pieces, beyond one for each cell."""
_ROUGHLY = 1e-7
"""A piece's first iteration stops at this relative residual, which is enough to size the slack."""
_STIFF = 20
"""A piece this many time constants long cannot follow a jump in the slack."""
_RAMP = 3
"""On such a piece the slack changes gradually, by at most this factor."""
_FED, _FEEDING_DEPTH = 100.0, 4
"""Newton's units are raised, along chains of this length, until no entry feeds another faster."""
_STALL_PIECES, _STALL_LENGTH = 300, 1e-9
"""The integration has stalled if this many pieces together cover less time than this."""
_OVERFLOW = 1e200
"""An iteration whose residual is this large has diverged."""
_ROUNDING = 1e-9
"""A stretch that exceeds a whole number of pieces by this share gets no further piece."""
_NEWTON_SIZE = 60
"""With this many unknowns, Newton's method is taken to cost twice as much as plain iteration."""
_NEWTON_ROUNDS, _PLAIN_ROUNDS = 8, 20
"""A piece fails if Newton's method, or plain iteration, has not settled after this many rounds."""


class Ode:
    """The equation y' = rate(y, signals), evaluated at all nodes of a piece at once."""

    def __init__(
        self, y: ca.SX, signals: ca.SX, rate: ca.SX, split: tuple[ca.SX, ca.SX] | None = None
    ) -> None:
        """With `split`, the rate is its second part plus A Sigma + Sigma A', for its first part A.

        NumPy then takes that product, which is many times faster for a large matrix.
        """
        self._symbolic, self.size = (y, signals, rate), y.numel()
        self._order = split[0].size1() if split else 0
        outputs = ca.vertcat(split[1], ca.vec(ca.densify(split[0].T))) if split else rate
        self._buffer, self._evaluate = dense_function([y, signals], [outputs]).map(NODES).buffer()
        self._y, self._signals, self._rates = (
            np.zeros((NODES, each.numel())) for each in (y, signals, outputs)
        )
        rows, columns = np.triu_indices(n := self._order)
        self._square = n + unpack_numbers(np.arange(len(rows))).astype(int)
        self._halves = rows * n + columns, columns * n + rows
        self._buffer.set_arg(0, self._y.reshape(-1).data)
        if signals.numel():
            self._buffer.set_arg(1, self._signals.reshape(-1).data)
        self._buffer.set_res(0, self._rates.reshape(-1).data)
        random = np.random.default_rng(0)
        self._signs = [random.choice([-1.0, 1.0], each.shape) for each in (self._y, self._signals)]

    def __call__(self, y: Array, signals: Array) -> Array:
        self._y[:], self._signals[:] = y, signals
        self._evaluate()
        rates, n = self._rates[:, : self.size].copy(), self._order
        if n:
            A = self._rates[:, self.size :].reshape(NODES, n, n)
            drift = (A @ self._y.take(self._square, axis=1)).reshape(NODES, -1)
            upper, lower = (drift.take(half, axis=1) for half in self._halves)
            rates[:, n:] += upper + lower
        return rates

    def noise(self, y: Array, signals: Array, radii: Array) -> Array:
        """Estimate how far rounding and the signals' `radii` can move each rate."""
        rates, (by_y, by_signals) = self(y, signals), self._signs
        shaken = signals + by_signals * (NOISE * np.abs(signals) + 4 * radii)
        change = np.abs(self(y * (1 + NOISE * by_y), shaken) - rates)
        if np.isnan(change).any():  # a signal was shaken out of a function's domain
            change = np.abs(self(y * (1 + NOISE * by_y), signals) - rates)
        return (change + NOISE * np.abs(rates)).max(0)

    @cached_property
    def _jacobian(self) -> tuple[ca.Function, Array]:
        """A function for the Jacobian's nonzero entries, and their rows and columns."""
        y, signals, rate = self._symbolic
        J = ca.jacobian(rate, y)
        entries = ca.sparsity_cast(J, ca.Sparsity.dense(J.nnz(), 1))
        return dense_function([y, signals], [entries]), np.array(J.sparsity().get_triplet(), int)

    def jacobian(self, y: Array, signals: Array) -> Array:
        (function, (rows, columns)), J = self._jacobian, np.zeros((len(y), len(y)))
        J[rows, columns] = call(function, y, signals)[0][0]
        return np.where(np.isfinite(J), J, 0)


@dataclass
class Solution:
    """The pieces found so far, in the order of integration."""

    breaks: list[float]
    ends: list[Array]
    bubbles: list[Array] = field(default_factory=list)
    rooms: list[Room] = field(default_factory=list)

    @property
    def stalls(self) -> bool:
        """Whether time has almost stopped, as when the solution chatters on a jump in the rate."""
        times = self.breaks
        return len(times) > _STALL_PIECES and abs(times[-1] - times[-_STALL_PIECES]) < _STALL_LENGTH

    def add(self, time: float, end: Array, bubbles: Array, room: Room) -> None:
        self.breaks.append(time)
        self.ends.append(end)
        self.bubbles.append(bubbles)
        self.rooms.append(room)


class _Piece:
    """One attempt at one piece. The unknowns are the rates at the nodes."""

    def __init__(
        self,
        ode: Ode,
        control: ErrorControl,
        start: Array,
        step: float,
        signals: Array,
        seen: Array,
    ) -> None:
        """`seen` is the size of y in longer attempts.

        Without it, an entry that rises from zero would ask for ever shorter pieces.
        """
        self._ode, self._control, self._start, self._step = ode, control, start, step
        self._at_nodes, self._at_checks = signals[:NODES], signals[NODES:]
        self._seen, self._rates = np.maximum(seen, np.abs(start)), np.zeros((NODES, len(start)))
        self._slack = self._checked_slack = np.zeros_like(self._rates)
        self._correct: Callable[[Array], Array] | None = None
        self.settled = self.diverged = False
        self.stiffness = 0.0
        """The piece's length in time constants of the fastest entry, if it is solved implicitly."""

    def _values(self) -> Array:
        return self._start + self._step * (_RISE @ self._rates)

    def sizes(self) -> Array:
        return self._control.sizes(np.maximum(np.abs(self._values()).max(0), self._seen))

    def _linearise(self) -> None:
        """Switch to Newton's method, with one Jacobian for all nodes."""
        units = self.sizes()
        J = self._ode.jacobian(self._start, self._at_nodes[NODES // 2]) * self._step
        # An entry that starts at zero gets the size that the others give it, or pivoting fails.
        feeds = np.abs(J) / (_FED * (1 + np.abs(J.diagonal()))[:, None])
        for _ in range(_FEEDING_DEPTH):
            units = np.maximum(units, (feeds * units).max(1))
        J = J * units / units[:, None]
        inverses = np.linalg.inv(np.eye(len(J)) - _POLES[_UPPER, None, None] * J)

        def correct(residual: Array) -> Array:
            modes = inverses @ (_TO_MODES @ (residual / units))[..., None]
            return units * (_FROM_MODES @ modes[..., 0]).real

        self._correct = correct
        self.stiffness = float(np.abs(J.diagonal()).max())

    def _settle(self, enough: Array | None) -> bool:
        """Iterate until the residual at the nodes is within `enough`, and say whether it is.

        Without `enough`, the residual need only be roughly zero.
        """
        first = np.inf
        for _ in range(_NEWTON_ROUNDS if self._correct else _PLAIN_ROUNDS):
            for _ in range(2 if self._correct else 3):
                residual = self._rates - self._ode(self._values(), self._at_nodes) - self._slack
                self._rates -= self._correct(residual) if self._correct else residual
            missed = np.abs(residual).max(0)
            allowed = self.sizes() * _ROUGHLY / abs(self._step) if enough is None else enough
            if (missed <= allowed).all():
                return True
            first = missed.max() if first == np.inf else first
            if not missed.max() < _OVERFLOW:
                break
        # A residual that fell has not diverged: it was only slow to pass along a chain of states.
        self.diverged = not missed.max() < min(first, _OVERFLOW)
        return False

    def _set_slack(self, first: Array, last: Array) -> None:
        first, last = self._control.forcing(first), self._control.forcing(last)
        self._slack, self._checked_slack = (first + (last - first) * s for s in _RAMPS)

    def _residual(self) -> Array:
        """Return the residual between the nodes."""
        values = self._start + self._step * (_CHECKED_RISE @ self._rates)
        return (
            _CHECKED_RATE @ self._rates - self._ode(values, self._at_checks) - self._checked_slack
        )

    def attempt(self, radii: Array, previous: Room | None, implicit: bool) -> Room | None:
        """Solve the piece, and return its room, or None if the residual is too large."""
        control, length = self._control, abs(self._step)
        try:
            if implicit:
                self._linearise()
        except np.linalg.LinAlgError:
            return None
        if previous:
            self._set_slack(*[previous.slack * min(1, previous.length / length)] * 2)
        self.settled = self._settle(None)
        for _ in range(2 * self.settled):
            values, sizes = self._values(), self.sizes()
            noise = self._ode.noise(values, self._at_nodes, radii)
            room = control.room(sizes, noise, values, self._at_nodes, length)
            first = room.slack
            if previous and self.stiffness > _STIFF:
                room = replace(room, slack=np.maximum(room.slack, previous.slack / _RAMP))
                first = np.maximum(previous.slack, room.slack / _RAMP)
            self._set_slack(first, room.slack)
            self._settle(room.enough)
            if control.passes(room, self._residual(), np.minimum(first, room.slack)):
                return room
            if not (self.sizes() > 2 * sizes).any():  # retry only if the slack grew a state
                break
        return None

    def finish(self) -> tuple[Array, Array]:
        """Return y at the piece's end, and its Chebyshev coefficients from degree 2 on."""
        rise = self._step * (_TO_RISE @ self._rates)
        return self._start + 2 * rise[1::2].sum(0), rise[2:]


class _Lengths:
    """Step-size control: halve on failure, and double on success unless that has just failed."""

    def __init__(self) -> None:
        self.next = self._opening = _LONGEST
        self._first, self._grown, self._wait = True, False, 0

    def restart(self) -> None:
        """Begin a cell with the length that began the last, as its transient is likely similar."""
        self.next, self._first, self._grown = self._opening, True, False

    def failed(self, length: float) -> None:
        self.next, self._wait, self._grown = length / 2, 4 if self._grown else self._wait, False

    def passed(self, length: float, whole: bool) -> None:
        self._grown, self._wait = not self._wait, max(self._wait - 1, 0)
        self.next = min((1 + self._grown) * (self.next if whole else length), _LONGEST)
        if self._first:
            self._opening, self._first = self.next, False


def solve(
    ode: Ode,
    start: Array,
    cells: Cells,
    signals: Model,
    control: ErrorControl,
    backward: bool,
    deadline: Deadline,
) -> Solution:
    """Integrate over `cells`, on each of which the signals are smooth, or raise `Diverged`."""
    sign, orders = -1 if backward else 1, np.arange(signals.degree + 1)
    time, points = float(backward), (np.append(_POINTS, _CHECKS) + 1) / 2
    solution, lengths, implicit = Solution([time], [start]), _Lengths(), False
    # Newton's method is costly for a large tube, which therefore tries shorter pieces first.
    newton_cost = 1 + (len(start) / _NEWTON_SIZE) ** 2
    for cell in range(len(cells))[::sign]:
        control.cell, low, high = cell, cells.low[cell], cells.high[cell]
        goal, seen, seen_until = low if backward else high, np.zeros_like(start), time
        lengths.restart()
        while time != goal:
            deadline.check()
            parts = np.ceil(abs(goal - time) / lengths.next * (1 - _ROUNDING))
            end = goal if parts <= 1 else time + (goal - time) / parts
            if (
                end == time
                or solution.stalls
                or lengths.next < _SHORTEST
                or len(solution.rooms) > _MOST_PIECES + len(cells)
            ):
                raise Diverged(time, solution.ends[-1])
            local = 2 * ((time - low) + (end - time) * points) / (high - low) - 1
            basis = np.cos(np.arccos(local.clip(-1, 1))[:, None] * orders)
            values = basis @ signals.coefficients[cell].T
            seen *= sign * (seen_until - time) > 0
            piece = _Piece(ode, control, solution.ends[-1], end - time, values, seen)
            length = abs(end - time)
            previous = solution.rooms[-1] if solution.rooms else None
            if room := piece.attempt(signals.radius[cell], previous, implicit):
                solution.add(end, *piece.finish(), room)
                control.spend(room)
                lengths.passed(length, length == high - low)
                time = end
                implicit &= newton_cost < 4 or piece.stiffness > 1
            elif piece.diverged and not implicit and length * newton_cost < 2 * _LONGEST:
                implicit = True
            else:
                lengths.failed(length)
                if piece.settled:
                    seen, seen_until = piece.sizes(), seen_until if seen.any() else end
    return solution
