"""Where the follower can be: bounds and ellipsoids, all from tubes that were integrated."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache, cached_property

import casadi as ca
import numpy as np

from ..certify import Proposal, TubePlan
from ..certify.enclosure import Tube
from ..ipopt import SolverError
from ..problem import Array, Condition
from ..problem.batch import Batch
from ..problem.integration import Diverged
from ..propose.meshes import with_points
from ..propose.views import Viewer
from ..tubes.layout import unpack_numbers
from .ellipsoid import Ellipsoid
from .trajectory import Frame

logger = logging.getLogger(__name__)

_BAND_TIMES = np.linspace(0.125, 1, 6)
_BAND_STATES = 12
"""With more moved states, a band comes from one round tube rather than from tubes of its own."""
_ROUNDING = 1e-9
"""Added to every extent, in scaled units, for the error in the tube's centre."""


class Reach:
    def __init__(
        self, frame: Frame, proposal: Proposal, mesh: Array, tubes: Sequence[Tube] = ()
    ) -> None:
        self._frame, self._proposal, self._mesh, self._given = frame, proposal, mesh, tubes
        self._certifier, self._layout = frame.certifier, frame.certifier.equations.layout
        self._sides = cache(self._make_sides)
        self._band_tubes = cache(self._make_band_tubes)

    def _integrated(self, plans: Iterable[TubePlan]) -> list[Tube]:
        tubes = []
        for plan in plans:
            with suppress(Diverged):
                tubes.append(self._certifier.integrator.integrate(self._proposal.strategy, plan))
        return tubes

    @cached_property
    def tubes(self) -> Sequence[Tube]:
        """Those of the certificate. There are none if the tube diverged."""
        return self._given or self._integrated(self._proposal.tubes)

    @cached_property
    def _viewer(self) -> Viewer:
        return Viewer(self._certifier, self._proposal.strategy, self._mesh, self._proposal.tubes[0])

    @cached_property
    def _round(self) -> Tube:
        return (self._integrated([self._viewer.round()]) or self.tubes)[0]

    def _make_sides(self, name: str) -> tuple[float, list[Condition]]:
        """A unit for the variable, and conditions whose bounds are its negative and itself."""
        p, expression = self._frame.problem, self._frame.variable(name).expression
        if ca.depends_on(expression, p.v):
            raise KeyError(f"{name} is one of the follower's constants. Ask for a state instead.")
        slopes = Batch([p.x, p.u, p.w, p.d], [ca.gradient(expression, ca.vertcat(p.x, p.w))])
        middle = np.array([0.5])
        arguments = (
            np.zeros((1, p.x.numel())),
            self._proposal.strategy(middle),
            np.zeros((1, p.w.numel())),
            p.data(middle),
        )
        unit = float(np.nan_to_num(np.abs(slopes(*arguments)[0]).max(), posinf=0)) or 1.0
        return unit, [Condition(name, sign * expression / unit) for sign in (-1, 1)]

    def _aimed(self, name: str, times: Array, mesh: Array, blur: float) -> list[Tube]:
        sides = self._sides(name)[1]
        if self._certifier.gauge(sides[0]).certain:
            return []
        try:
            return self._integrated(self._viewer.tight(sides, times, mesh, blur))
        except SolverError as error:
            logger.warning("The bounds on %s are wider than they need be: %s", name, error)
            return []

    def _make_band_tubes(self, name: str) -> list[Tube]:
        if self._layout.nz > _BAND_STATES:
            return [self._round]
        return [self._round, *self._aimed(name, _BAND_TIMES, self._mesh, 0.1)]

    def bounds(self, name: str, times: Array) -> tuple[Array, Array]:
        unit, sides = self._sides(name)
        if times.ndim:
            extra = self._band_tubes(name)
        else:
            mesh = with_points(self._mesh, np.linspace(0, times, 21))
            extra = self._aimed(name, times[None], mesh, 0.0) if times > 0 else []
        flat = times.ravel()
        sections = [tube.sections(flat) for tube in (*self.tubes, *extra)]
        low, high = (
            unit
            * (
                np.min([self._certifier.gauge(side).bound(each) for each in sections], axis=0)
                + _ROUNDING
            ).reshape(times.shape)
            for side in sides
        )
        return -low, high

    def _in_user_units(self, centre: Array, Q: Array) -> Ellipsoid:
        scaling, moved, shown = (
            self._frame.scaling,
            self._layout.moved,
            slice(self._frame.problem.user_states),
        )
        shape = (100 * _ROUNDING) ** 2 * np.eye(len(centre))
        shape[np.ix_(moved, moved)] += Q
        shape *= np.outer(scaling.state_unit, scaling.state_unit)
        return Ellipsoid(
            (scaling.state_offset + scaling.state_unit * centre)[shown], shape[shown, shown]
        )

    def forward(self, time: float) -> Ellipsoid:
        return self._in_user_units(*self._layout.ellipsoids(self.tubes[0].forward(time)))

    def backward(self, time: float) -> Ellipsoid:
        section = self._round.sections(np.array([time]))
        centre, Q = self._layout.ellipsoids(section.y[0])
        if section.W is not None:
            centre = centre.copy()
            W = unpack_numbers(section.W[0])
            centre[self._layout.moved], Q = _closed(W, centre[self._layout.moved], Q)
        return self._in_user_units(centre, Q)


def _closed(W: Array, q: Array, Q: Array) -> tuple[Array, Array]:
    """The backward set. If it is unbounded, some of the forward tube is added to close it."""
    P, slope = W[:-1, :-1], W[:-1, :-1] @ q + W[:-1, -1]
    level = q @ (slope + W[:-1, -1]) + W[-1, -1]
    spectrum = np.linalg.eigvalsh(P)
    if spectrum[0] <= 1e-6 * max(spectrum[-1], np.abs(slope).max()):
        factor = np.linalg.cholesky(Q + 1e-6 * (np.trace(Q) + 1) * np.eye(len(q)))
        relative = np.linalg.eigvalsh(factor.T @ P @ factor)
        size = np.abs([*relative, *(slope @ factor), level]).max()
        weight = 2 * max(-relative[0], 0) + size
        P, level = P + weight * np.linalg.inv(factor @ factor.T), level - weight
    shift = -np.linalg.solve(P, slope)
    return q + shift, max(-shift @ slope - level, 0) * (1 + 1e-7) * np.linalg.inv(P)
