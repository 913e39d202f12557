"""The proof that a forward tube holds every legal trajectory.

The tube is V = (z - q)' inv(Sigma) (z - q) <= rho. The centre q and the shape Sigma are handed
over. With z - q = Sigma y, the rate of V is at most a form in (y, w, 1), and the level rho is the
integral of that form's largest value. So an error in q or Sigma only raises rho.

Sigma stays positive definite. It starts so, and the residual makes y' Sigma y rise at any y with
Sigma y = 0. Remainders are bounded on a host, the same tube with a level that is handed over. No
trajectory can be the first to leave the host, since rho stays strictly below that level.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...problem import Array
from ..arithmetic import Cells, Model, Path, Spline, Value
from ..arithmetic.functions import inverse
from ..arithmetic.models import DEGREE
from ..arithmetic.paths import integral
from ..ellipsoids import Quadratic
from ..expansions import Host
from ..game import Known, Unproved, require
from ..stages import ROUGH, Multipliers, Residual, Stage, Stages
from .budgets import credit, forward_stage
from .tube import START, Cut, Tube, centred


@dataclass(frozen=True, eq=False)
class ForwardCandidate:
    """What the search proposes for a forward tube. Its cells are the pieces of the two splines."""

    centre: Spline
    shape: Spline
    start: Multipliers
    path: Multipliers
    clip: tuple[Cut, Array] | None = None
    """A proved cut, taken as one more rule, and its weight on each cell."""


def is_free(known: Known, states: tuple[int, ...]) -> bool:
    """Return whether a tube of these states must hold all legal replies, and not just one."""
    game = known.game
    return bool(set(states) & set(game.moved)) and not known.holds(game.w + game.v)


def _residual(
    stage: Stage,
    cells: Cells,
    centre: list[Value],
    shape: Model,
    rates: tuple[Model, Model],
    given: Multipliers,
    clip: Quadratic | None = None,
) -> Residual:
    """Return the form M - V' in y, without the remainders.

    M is the weighted sum of the rules. `rates` are q' and Sigma'.
    """
    count, n, free = len(cells), len(stage.states), len(stage.inputs)
    size, read = n + free + 1, [stage.states.index(each) for each in stage.read]
    lift = Model.assemble(
        (count, len(read) + free + 1, size),
        [
            (np.s_[:, : len(read), :n], shape[:, read]),
            (np.s_[:, len(read) :, n:], Model.of(np.eye(free + 1))),
        ],
    )
    value, slopes = stage.dynamics.linear(centre, count)
    squares, drift = rates[1] - slopes[:, :, :n] @ shape * 2, (rates[0] - value) * 2
    constant = Model.of(0.0)
    if clip and clip.bend:
        squares, constant = squares + shape @ clip.bend @ shape, clip.value
        drift += (shape @ clip.gradient[:, :, None])[:, :, 0]
    parts: list[tuple[Any, Model]] = [
        (np.s_[:, :n, :n], squares),
        (np.s_[:, :n, n:-1], slopes[:, :, n:] * -2),
    ]
    parts += [(np.s_[:, :n, -1], drift), (np.s_[:, -1, -1], constant)]
    form = lift.T @ (stage.limits(centre, given, cells) @ lift)
    form += Model.assemble((count, size, size), parts)
    return Residual.of(form, n, given.scales, stage.dynamics.curved)


class Forward:
    """The proof of one candidate, for the `states` that `known` does not hold."""

    def __init__(
        self, stages: Stages, known: Known, states: tuple[int, ...], candidate: ForwardCandidate
    ) -> None:
        game, q, Sigma = known.game, candidate.centre, candidate.shape
        free = is_free(known, states)
        self._opening = stages.get("start", states, free)
        self._stage = forward_stage(stages, states, free)
        for stage in (self._opening, self._stage):
            expressions = ca.vertcat(stage.dynamics.expressions, stage.rules.expressions)
            used = game.reads(expressions, game.x + game.w + game.v)
            if not known.holds([each for each in used if each not in states + stage.inputs]):
                raise Unproved("the tube leaves out a variable that it depends on")
        if not all(np.array_equal(a, a.swapaxes(1, 2)) for a in (Sigma.ends, Sigma.bubbles)):
            raise Unproved("the shape is not symmetric")
        self._known, self._states, self._candidate = known, states, candidate
        self._sides = game.sides if free else {}
        self.cells = cells = Cells.between(q.breaks)
        # The start is a step from Sigma = 0, with q(0) and Sigma(0) in the place of the rates.
        first = Model.of(q.ends[:1]), Model.of(Sigma.ends[:1])
        self._nothing = Model.of(np.zeros_like(Sigma.ends[:1]))
        self.opening = _residual(
            self._opening, START, known.on(START), self._nothing, first, candidate.start
        )
        centre, clip = centred(known.on(cells), states, q.values.on(cells)), None
        if candidate.clip:
            cut, weight = candidate.clip
            if cut.known is not known:
                raise Unproved("the cut belongs to another strategy")
            own = cut.about(centre, states, cells)
            clip = Quadratic(Model.of(0.0), Model.of(0.0)).plus(own, np.maximum(weight, 0))
        rates = q.rates.on(cells), Sigma.rates.on(cells)
        self.residual = _residual(
            self._stage, cells, centre, Sigma.values.on(cells), rates, candidate.path, clip
        )

    def _growth(
        self, stage: Stage, residual: Residual, given: Multipliers, host: Host | None, cells: Cells
    ) -> tuple[Model, Model]:
        """Return the rates of rho and of the shift, on cells that divide the residual's own.

        A state with the remainder e adds (e - drift)**2 / spare to rho', which is the largest value
        of 2 y (e - drift) - spare y**2.
        """

        def on_cells(model: Model) -> Model:
            return model if cells is START else Path(self.cells.breaks, model).on(cells)

        curved, growth = residual.curved, on_cells(-residual.constant + residual.flat_costs)
        shift = Model.of(np.zeros((len(cells), len(self._states))))
        if host and stage.inexact:
            own = START if cells is START else self.cells
            beta = on_cells(Model.of(stage.weights(given.beta, own))).mean
            growth += stage.excess(host, beta, on_cells(given.bend)).cut_off(DEGREE)
        if host and curved:
            drift, spare = (
                on_cells(each[:, curved]).cut_off(ROUGH)
                for each in (residual.drift, residual.spare)
            )
            low, high = (each - drift for each in stage.remainders(host))
            sides = np.array([self._sides.get(self._states[row], 0) for row in curved])
            # The estimate of a cost moves by one side of its remainder, and so has none of its own.
            estimates = high.where(sides > 0, low).where(sides != 0, 0.0)
            shift = Model.assemble(shift.shape, [(np.s_[:, curved], estimates)]).cut_off(DEGREE)
            reach = high.maximum(-low)
            growth += (reach * reach * inverse(spare)).where(sides == 0, 0.0).sum().cut_off(DEGREE)
        return growth, shift

    def level(self, host_level: Path) -> tuple[Path, Path]:
        """Return rho and the shift, which are valid as long as the trajectory stays in the host."""
        self.opening.check(START)
        self.residual.check(self.cells)
        candidate, stage, states = self._candidate, self._stage, self._states
        origin = Host(self._known.on(START), states, self._opening.inputs, self._nothing)
        opened, shift = self._growth(self._opening, self.opening, candidate.start, origin, START)
        first = opened + credit(self._known, stage, candidate.path.beta), shift
        cells, host = self.cells, None
        if stage.needs_host:
            cells = Cells.between(cells.breaks, host_level.breaks)
            tube = Tube(
                self._known, states, candidate.centre, candidate.shape.values, host_level, None
            )
            host = tube.rough_host(cells, stage)
        rates = self._growth(stage, self.residual, candidate.path, host, cells)
        return integral(first[0], rates[0], cells), integral(first[1], rates[1], cells)

    def prove(self, host_level: Path) -> Tube:
        """Return the proved tube. Raise `Escapes` if only the host is too small, or `Unproved`."""
        level, shift = self.level(host_level)
        cells, candidate = Cells.between(level.breaks), self._candidate
        defined = np.isfinite(level.model.magnitude + shift.model.magnitude.sum(1))
        require(defined, cells, "the tube leaves the domain of the dynamics")
        if self._stage.needs_host:
            inside = (host_level.on(cells) - level.model.positive_part()).range.low > 0
            if not inside.all():
                raise Escapes(level, float(cells.low[inside.argmin()]))
        shifted = any(state in self._sides for state in self._states)
        shape = candidate.shape.values
        return Tube(
            self._known, self._states, candidate.centre, shape, level, shift if shifted else None
        )


class Escapes(Unproved):
    """Raised when rho reaches the level of the host. A larger host may yet hold it."""

    def __init__(self, level: Path, time: float) -> None:
        super().__init__("the tube outgrows the host of its remainder", time)
        self.level = level
