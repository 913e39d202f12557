"""Tubes that have been proved, and their sections on cells of time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...problem import Array, Condition
from ..arithmetic import Cells, Model, Path, Spline, Value
from ..arithmetic.models import above
from ..ellipsoids import Quadratic
from ..expansions import Host
from ..game import Known
from ..stages import ROUGH, Stage

START, END = Cells.at(0.0), Cells.at(1.0)


def centred(values: list[Value], states: tuple[int, ...], centre: Model) -> list[Value]:
    return [centre[:, states.index(k)] if k in states else v for k, v in enumerate(values)]


@dataclass(frozen=True, eq=False)
class Cut:
    """A proved backward tube: (z - centre, 1)' form (z - centre, 1) <= level."""

    known: Known
    states: tuple[int, ...]
    centre: Path
    form: Path
    level: Path

    def about(self, centre: list[Value], states: tuple[int, ...], cells: Cells) -> Quadratic:
        """Return the cut as a quadratic that is <= 0, in `states` less their `centre`."""
        count, places = len(cells), np.array([states.index(each) for each in self.states])
        parts = [(np.s_[:, k], Model.of(centre[each])) for k, each in enumerate(self.states)]
        shift = Model.assemble((count, len(places)), parts) - self.centre.on(cells)
        own = Quadratic.of(self.form.on(cells)).about(shift)
        assert own.bend is not None
        size = len(states)
        return Quadratic(
            own.value - self.level.on(cells),
            Model.assemble((count, size), [(np.s_[:, places], own.gradient)]),
            Model.assemble((count, size, size), [(np.s_[:, places[:, None], places], own.bend)]),
        )


@dataclass(frozen=True, eq=False)
class Tube:
    """A proved forward tube: (z - centre - shift)' inv(shape) (z - centre - shift) <= level."""

    known: Known
    states: tuple[int, ...]
    centre: Spline
    shape: Path
    level: Path
    shift: Path | None
    """What the estimates of cost states add to the centre."""
    backward: Cut | None = None
    totals: Mapping[Condition, float] = field(default_factory=dict)
    """Proved bounds on conditions that hold integrals."""

    @classmethod
    def of_nothing(cls, known: Known) -> Tube:
        """Return the empty tube of a game in which the follower moves no state."""
        whole = np.array([0.0, 1.0])
        shape, level = (Path(whole, Model.of(np.zeros(each))) for each in ((1, 0, 0), (1,)))
        return cls(
            known, (), Spline(whole, np.zeros((2, 0)), np.zeros((1, 0, 0))), shape, level, None
        )

    @property
    def breaks(self) -> Array:
        return np.union1d(self.level.breaks, (self.backward or self).level.breaks)

    def host(self, cells: Cells, states: tuple[int, ...], inputs: tuple[int, ...] = ()) -> Host:
        """Return the tube's projection onto some of its states, on these cells."""
        places = np.array([self.states.index(each) for each in states], int)
        centre = self.centre.values.select(places).on(cells)
        centre += self.shift.select(places).on(cells) if self.shift else 0.0
        shape = self.shape.select(places[:, None], places).on(cells)
        Q = shape * self.level.on(cells).positive_part()[:, None, None]
        return Host(centred(self.known.on(cells), states, centre), states, inputs, Q)

    def rough_host(self, cells: Cells, stage: Stage) -> Host:
        """Return the host for a stage, cut to the low degree that is enough for a remainder."""
        host = self.host(cells, stage.states, stage.inputs)
        centre = [each.cut_off(ROUGH) if isinstance(each, Model) else each for each in host.centre]
        return Host(centre, host.states, host.inputs, host.Q.cut_off(ROUGH))

    def as_known(self) -> Known:
        """Return `known` with this thin tube's states, which have its width as their radius."""
        cells = Cells.between(self.level.breaks)
        squares = self.shape.on(cells).diagonal().magnitude * self.level.model.magnitude[:, None]
        centre = self.centre.values.on(cells).widened(np.sqrt(above(squares)))
        return self.known.including(self.states, Path(cells.breaks, centre))
