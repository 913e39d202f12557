"""The proof that a backward tube holds every state from which the follower can stay legal.

The form W is handed over. Along a legal trajectory U = (z - q, 1)' W (z - q, 1) ends below a
level, and cannot fall faster than the residual allows. The level is the integral of that.
Where the game is not linear, this holds for the trajectories in a forward tube, the host.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arithmetic import Cells, Model, Path, Spline
from ..arithmetic.functions import inverse
from ..arithmetic.models import DEGREE
from ..arithmetic.paths import integral
from ..ellipsoids import symmetric
from ..game import require
from ..stages import ROUGH, Multipliers, Residual, Stage, Stages
from .tube import END, Cut, Tube, centred


@dataclass(frozen=True, eq=False)
class BackwardCandidate:
    """What the search proposes for a backward tube. Its cells are the pieces of `form`."""

    form: Spline
    end: Multipliers
    path: Multipliers
    middle: Model
    """An estimate of the remainder of each curved row."""
    room: Model
    """The weight with which the form allows for the rest of that remainder."""


def _embedded(stage: Stage, limits: Model) -> Model:
    """Return a form in the states that the rules read, as one in all of the stage's states."""
    n, size = len(stage.states), len(stage.states + stage.inputs) + 1
    places = np.array([*map(stage.states.index, stage.read), *range(n, size)])
    return Model.assemble(
        (limits.shape[0], size, size), [(np.s_[:, places[:, None], places], limits)]
    )


class Backward:
    """The proof of one candidate. Building it forms the residuals, and `prove` checks them.

    With M for the weighted rules, `closing` is M - U at the end, and `residual` is M + U' along the
    path, less `room` times the squares that pay for the remainders.
    """

    def __init__(self, stages: Stages, host: Tube, candidate: BackwardCandidate) -> None:
        known, states = host.known, stages.steered
        self._host, self._candidate = host, candidate
        self._closing, self._stage = (stages.get(each, states, True) for each in ("end", "path"))
        self._centre = q = host.centre.select([host.states.index(each) for each in states])
        self.cells = cells = Cells.between(candidate.form.breaks)
        count, n, size = len(cells), len(states), len(states + self._stage.inputs) + 1

        centre = centred(known.on(END), states, q.values.on(END))
        limits = _embedded(self._closing, self._closing.limits(centre, candidate.end, END))
        self.closing = Residual.of(limits - candidate.form.ends[-1:], n, candidate.end.scales)

        centre = centred(known.on(cells), states, q.values.on(cells))
        curved = list(self._stage.dynamics.curved)
        value, slopes = self._stage.dynamics.linear(centre, count)
        middle = Model.assemble((count, n), [(np.s_[:, curved], candidate.middle)])
        drift = value - q.rates.on(cells) + middle
        motion = Model.assemble(
            (count, n, size), [(np.s_[:, :, :-1], slopes), (np.s_[:, :, -1], drift)]
        )
        outer = np.array([*range(n), size - 1])
        rows = symmetric(candidate.form.values.on(cells))[:, :n]
        own = candidate.form.rates.on(cells)
        # A remainder e enters U' as 2 y e, where y is a row of the form times (z - q, 1). That is
        # at least -room y**2 - e**2 / room. The first term is taken here, the second in `prove`.
        if curved:
            own -= rows[:, curved].T @ (rows[:, curved] * candidate.room[:, :, None])
        form = _embedded(self._stage, self._stage.limits(centre, candidate.path, cells))
        form += Model.assemble(form.shape, [(np.s_[:, outer[:, None], outer], own)])
        form += Model.assemble(form.shape, [(np.s_[:, outer], rows.T @ motion * 2)])
        self.residual = Residual.of(form, n, candidate.path.scales)

    def prove(self) -> Cut:
        """Return the cut U <= level, which every legal trajectory keeps, or raise `Unproved`."""
        self.closing.check(END)
        self.residual.check(self.cells)
        candidate, stage, cells = self._candidate, self._stage, self.cells
        last, loss = (-each.constant + each.flat_costs for each in (self.closing, self.residual))
        if self._closing.inexact:
            host = self._host.rough_host(END, self._closing)
            weights = self._closing.weights(candidate.end.beta, END)
            last += self._closing.excess(host, weights, candidate.end.bend).cut_off(DEGREE)
        if stage.needs_host:
            cells = Cells.between(cells.breaks, self._host.breaks)
            host = self._host.rough_host(cells, stage)
            loss, beta, bend, middle, room = (
                Path(self.cells.breaks, each).on(cells)
                for each in (
                    loss,
                    Model.of(stage.weights(candidate.path.beta, self.cells)),
                    candidate.path.bend,
                    candidate.middle,
                    candidate.room,
                )
            )
            if stage.inexact:
                loss += stage.excess(host, beta.mean, bend).cut_off(DEGREE)
            if stage.dynamics.curved:
                require(room.range.low > 0, cells, "the remainder has no room")
                low, high = (each - middle.cut_off(ROUGH) for each in stage.remainders(host))
                reach = high.maximum(-low)
                loss += (reach * reach * inverse(room.cut_off(ROUGH))).sum().cut_off(DEGREE)
        level = integral(last, loss, cells, backward=True)
        form = Path(self.cells.breaks, symmetric(candidate.form.values.model))
        return Cut(self._host.known, stage.states, self._centre.values, form, level)
