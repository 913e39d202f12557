"""Where the follower can be: bounds and ellipsoids, all from tubes and cells that were proved."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, cached_property

import casadi as ca
import numpy as np

from ..certify import Enclosure
from ..certify.arithmetic import Cells
from ..certify.cells import Cover
from ..certify.sections import backward_sections, cover_sections, forward_sections
from ..certify.tubes.tube import Tube
from ..ipopt import SolverError
from ..problem import Array, Condition
from ..problem.batch import Batch
from ..problem.moments import places_of
from ..propose.enclosures import Extremes, replay
from ..propose.evidence import Proposal, TubePlan
from ..propose.meshes import with_points
from ..propose.views import Viewer
from .boxes import top_on_box
from .ellipsoid import Ellipsoid
from .expressions import is_final, moments_of
from .lost_roots import Until, always, in_enclosure
from .moments import blur_of
from .record import Record
from .trajectory import Frame

logger = logging.getLogger(__name__)

_BAND_TIMES = (0.125, 0.3, 0.475, 0.65, 0.825, 1.0)
"""A band has tubes that are tight at these times."""
PICTURE_TIMES = (0.6, 1.0)
"""Plots use these times instead, which take a third as long and widen a band by about 2%."""
_BAND_STATES = 12
"""With more moved states, a band comes from one round tube rather than from tubes of its own."""
_PAD = 1e-9
"""What is reported is widened by this share, so that it also holds simulated trajectories."""
_ELLIPSOID_PADS = 100
"""An ellipsoid is widened by this many times `_PAD`."""
_SHARES = {False: 1e-2, True: 1e-3}
"""Cells bound a variable to this share of its range, without and with `gap_tolerance`."""
_GRID = np.linspace(0, 1, 9)


class Reach:
    """Bounds the states under one strategy. Times are scaled, and values are in the user's units.

    The certificate's own enclosure is `given`, or else is proved again from the record. Further
    tubes are aimed at what is asked for, and proved before they are used.
    """

    def __init__(
        self, frame: Frame, proposal: Proposal, record: Record, given: Enclosure | None
    ) -> None:
        self._frame, self._proposal, self._record, self._given = frame, proposal, record, given
        self._mesh, self._near = record.mesh, record.response or proposal.witness
        self._certifier = frame.certifier
        self._sides, self._scaled_sides = cache(self._make_sides), cache(self._make_scaled_sides)
        self.band = cache(self._band)

    def _proved(self, plans: Iterable[TubePlan], cover: Cover | None = None) -> list[Enclosure]:
        enclosure = self._certifier.enclosure(self._proposal.strategy, plans, cover)
        return [enclosure] if enclosure else []

    @cached_property
    def own(self) -> list[Enclosure]:
        """The certificate's enclosure in a list, which is empty if its tubes and cells diverge."""
        if self._given:
            return [self._given]
        cover, proposal = None, self._proposal
        if plan := self._record.cells:
            cover, _ = replay(
                self._certifier, proposal.strategy, replace(plan, claims=()), self._near
            )
        return self._proved(proposal.tubes, cover)

    @property
    def has_tubes(self) -> bool:
        """Whether the certificate's tubes last. If not, tubes aimed elsewhere will diverge too."""
        return bool(self.own[0].tubes)

    @cached_property
    def _extremes(self) -> Extremes:
        near = self._certifier.simulator.play(self._proposal.strategy, self._near)
        return Extremes(self._certifier, near, self._record.cells, self.own[0].cover)

    @cached_property
    def _in_cells(self) -> list[Enclosure]:
        return self._proved([], self._extremes.narrow_cover) if self.own[0].cover else []

    @cached_property
    def _viewer(self) -> Viewer:
        return Viewer(self._certifier, self._proposal.strategy, self._mesh, self._proposal.tubes[0])

    @cached_property
    def _round(self) -> list[Enclosure]:
        return (self._proved([self._viewer.round()]) if self.has_tubes else []) or self.own

    @cached_property
    def _until(self) -> Until:
        frame = self._frame
        return always if frame.certified else in_enclosure(frame.original, self.own[0])

    def _make_sides(self, name: str, as_written: bool = False) -> list[Condition]:
        """Return two conditions, whose values are the variable's negative and the variable."""
        output = self._frame.output(name)
        expression = output if as_written else self._frame.original.projected(output)
        return [Condition(name, sign * expression) for sign in (-1, 1)]

    def _unit(self, name: str) -> float:
        """Return the variable's largest slope in the scaled states and follower inputs, or 1."""
        p, expression = self._frame.problem, self._frame.variable(name).expression
        slopes = Batch([p.x, p.u, p.w, p.d], [ca.gradient(expression, ca.vertcat(p.x, p.w))])
        x, w = (np.zeros((1, each.numel())) for each in (p.x, p.w))
        (slope,) = slopes(x, self._proposal.strategy([0.5]), w, p.data([0.5]))
        return float(np.nan_to_num(np.abs(slope).max(), posinf=0)) or 1.0

    def _make_scaled_sides(self, name: str) -> list[Condition]:
        """Return the two sides in the search's units, with slopes of order one."""
        expression = self._frame.variable(name).expression / self._unit(name)
        return [Condition(name, sign * expression) for sign in (-1, 1)]

    @cached_property
    def _extents(self) -> Array:
        """About the largest size of each state up to each time of `_GRID`, in scaled units."""
        centres, shapes = self._sections(_GRID, self.own[0].cover)
        extents = np.abs(centres) + np.sqrt(shapes.diagonal(axis1=1, axis2=2))
        return np.fmin(np.maximum.accumulate(extents, axis=0) / self._frame.scaling.state_unit, 1)

    def _pads(self, times: Array) -> Array:
        return _PAD * self._extents[np.searchsorted(_GRID[:-1], times, side="right")]

    def _aimed(self, name: str, times: Array, mesh: Array, blur: float) -> list[list[Enclosure]]:
        """Return enclosures that are tight at `times`, for the lower and for the upper bound."""
        sides = self._scaled_sides(name)
        if not (times.any() and self.has_tubes) or self._certifier.support_bound(sides[0]).certain:
            return [[], []]
        try:
            return [self._proved(plans) for plans in self._viewer.tight(sides, times, mesh, blur)]
        except SolverError as error:
            logger.warning("The bounds on %s are wider than they need be: %s", name, error)
            return [[], []]

    def _band(self, name: str, aims: tuple[float, ...]) -> list[list[Enclosure]]:
        """Return the enclosures for the lower and for the upper edge of a band."""
        if self._certifier.equations.layout.nz > _BAND_STATES:
            return [self._round + self._in_cells] * 2
        return [
            self._round + self._in_cells + own
            for own in self._aimed(name, np.array(aims), self._mesh, 0.1)
        ]

    def bounds(
        self, name: str, times: Array, aims: tuple[float, ...] = _BAND_TIMES
    ) -> tuple[Array, Array]:
        """Return (low, high) at `times`. A band is tight at the times `aims`."""
        if not times.size:
            return times.copy(), times.copy()
        self._sides(name)  # Raises KeyError for what has no bounds.
        if is_final(self._frame.original, name) and (times.ndim or times < 1):
            low, high = self.bounds(name, np.array(1.0))
            return np.full(times.shape, low), np.full(times.shape, high)
        band, flat = self.band(name, aims) if times.ndim else None, times.ravel()
        moments, blur = moments_of(self._frame.original, name), blur_of(self._frame.original)
        places = places_of(flat, moments, blur)
        # A time just short of a break is moved onto it, so that the tubes take its later side.
        breaks = self.own[0].known.breaks
        reached = np.maximum(flat, np.append(breaks, 0)[places_of(flat, breaks)])
        tops = np.empty((2, times.size))
        for place in np.unique(places):
            own = name if place < 0 else self._frame.at_moment(name, float(moments[place]))
            chosen = reached[places == place] if times.ndim else np.array(reached[0])
            tops[:, places == place] = self._tops(own, chosen, band)
        # A time that misses a jump only by rounding may be on either side, so both are bounded.
        if (beside := (places >= 0) & (flat != np.append(moments, 0)[places])).any():
            for shift in (-2 * blur, 2 * blur):
                side = self._tops(name, (flat[beside] + shift).clip(0, 1), band or [[], []])
                tops[:, beside] = np.maximum(tops[:, beside], side)
        with np.errstate(all="ignore"):
            pad = self._unit(name) * self._pads(flat).max(1)
        low, high = (tops + pad).reshape(2, *times.shape)
        return 0 - low, high

    def _tops(self, name: str, times: Array, extra: list[list[Enclosure]] | None) -> Array:
        """Return upper bounds on the variable's negative and on the variable, by time.

        If `extra` gives no enclosures for the two sides, new ones are aimed at the one time.
        """
        sides, instants = self._sides(name), Cells.at(times.ravel())
        p, output = self._frame.original, self._frame.output(name)
        lost = instants.low > self._until(output)
        if lost.all() or (output.is_constant() and math.isnan(float(output))):
            return np.full((2, times.size), np.inf)
        if ca.jacobian_sparsity(output, p.v).nnz():
            return np.where(lost, np.inf, [top_on_box(self.own[0], s, instants) for s in sides])
        if extra is None:
            mesh = with_points(self._mesh, np.linspace(0, times, 21))
            extra = self._aimed(name, times[None], mesh, 0.0)
        with np.errstate(all="ignore"):
            kept = self.own[0].kept
            tops = np.array(
                [
                    np.min([each.top(side, instants, kept) for each in self.own + own], axis=0)
                    for side, own in zip(sides, extra, strict=True)
                ]
            )
            if self._frame.original.invariants:  # the dynamics keep bounds on the states as written
                written = self._sides(name, True)
                tops = np.fmin(tops, [self.own[0].top(side, instants, kept) for side in written])
            if not times.ndim and self._cells_may_help(name):
                variable, time = self._frame.variable(name), float(times)
                share = _SHARES["gap_tolerance" in self._record.options]
                tops = np.fmin(tops, self._extremes.tops(sides, variable, time, share)[:, None])
        return np.where(lost, np.inf, tops)

    def _cells_may_help(self, name: str) -> bool:
        """Whether to try cells. In a linear game that needed none, an aimed tube is exact."""
        certifier = self._certifier
        loose = self._record.cells or not certifier.equations.exact
        certain = certifier.support_bound(self._scaled_sides(name)[0]).certain
        return bool(loose and self._record.response and not certain)

    def _sections(self, times: Array, cover: Cover | None) -> tuple[Array, Array]:
        """Return centres and shapes from the first tube or the cells, whichever is smaller."""
        found = [forward_sections(tube, times) for tube in self.own[0].tubes[:1]]
        found += [cover_sections(cover, times)] if cover else []
        centres, shapes = map(np.array, zip(*found, strict=True))
        volumes = np.linalg.slogdet(shapes)[1]
        best = np.where(np.isnan(volumes), np.inf, volumes).argmin(0), np.arange(len(times))
        return centres[best], shapes[best]

    def _shown(self, times: Array, centres: Array, shapes: Array) -> list[Ellipsoid]:
        """Return padded ellipsoids over the user's own states."""
        if invariants := self._frame.original.invariants:
            P = invariants.projection
            centres, shapes = centres @ P.T, P @ shapes @ P.T
        pads = _ELLIPSOID_PADS * self._pads(times) * self._frame.scaling.state_unit
        shapes = shapes + pads[:, :, None] ** 2 * np.eye(pads.shape[1])
        shown = slice(self._frame.problem.user_states)
        return [Ellipsoid(c[shown], Q[shown, shown]) for c, Q in zip(centres, shapes, strict=True)]

    def forward(self, times: Array, tube: Tube | None = None) -> list[Ellipsoid]:
        with np.errstate(all="ignore"):
            if tube:
                return self._shown(times, *forward_sections(tube, times))
            cover = self.own[0].cover and self._extremes.narrow_cover
            return self._shown(times, *self._sections(times, cover))

    def backward(self, times: Array) -> list[Ellipsoid]:
        tube = self._round[0].tubes[0] if self.has_tubes else None
        if tube is None or tube.backward is None:
            if self._certifier.equations.looks_ahead:
                logger.warning("No backward tube was proved, so this is its reachable part.")
            return self.forward(times, tube)
        with np.errstate(all="ignore"):
            centres, shapes = backward_sections(tube, times, self._frame.scaling.state_unit)
            # Where the backward tube says nothing, the reachable part of it is the forward one.
            if (void := ~np.isfinite(shapes).all((1, 2))).any():
                centres[void], shapes[void] = forward_sections(tube, times[void])
            return self._shown(times, centres, shapes)
