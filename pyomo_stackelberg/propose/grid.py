"""Finite elements, collocation points, and the pieces that the leader's inputs live on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import Legendre, leggauss, legvander
from numpy.typing import ArrayLike

from ..problem import Array, LeaderInputs, Piecewise
from ..problem.piecewise import chebyshev_nodes

RADAU, LEGENDRE = "LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"
DIFFERENCES = ("BACKWARD", "FORWARD")
SCHEMES = (RADAU, LEGENDRE, *DIFFERENCES)

SAMPLES = np.linspace(0, 1, 5)
"""The positions in each element at which the search looks at path constraints."""
_INSIDE = 1e-6
"""A position this far inside its element is clearly on one side of a jump at the element's end."""
_DECIMALS = 13
"""Weights are rounded to this many decimals, so that those at a support are exactly 0 or 1."""


def inside(local: ArrayLike) -> Array:
    """Move positions in [0, 1] just off the ends of their element."""
    return np.clip(local, _INSIDE, 1 - _INSIDE)


@dataclass(frozen=True, eq=False)
class Grid:
    """A mesh of finite elements on [0, 1], with a discretisation scheme."""

    mesh: Array
    scheme: str = RADAU
    ncp: int = 3

    @property
    def elements(self) -> int:
        return len(self.mesh) - 1

    @property
    def lengths(self) -> Array:
        return np.diff(self.mesh)

    @property
    def middles(self) -> Array:
        return self.times([0.5])[:, 0]

    def times(self, local: ArrayLike) -> Array:
        """Return the times at these positions in [0, 1], by element and position."""
        return self.mesh[:-1, None] + self.lengths[:, None] * np.asarray(local)

    def values(self, signal: Piecewise, local: ArrayLike) -> Array:
        """Return a signal at `times(local)`, as seen from inside each element."""
        return signal(self.times(local), self.times(inside(local)))

    def element_of(self, times: ArrayLike) -> Array:
        """Return the element of each time. A mesh point belongs to the element that it ends."""
        return np.searchsorted(self.mesh[1:-1], times, side="left")

    @cached_property
    def nodes(self) -> Array:
        """The positions in [0, 1] at which the scheme imposes the ODE."""
        if self.scheme in DIFFERENCES:
            return np.array([float(self.scheme == "BACKWARD")])
        if self.scheme == LEGENDRE:
            return (leggauss(self.ncp)[0] + 1) / 2
        roots = (Legendre.basis(self.ncp) - Legendre.basis(self.ncp - 1)).roots()
        return np.append((np.sort(roots.real)[:-1] + 1) / 2, 1.0)

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights that go with `nodes`."""
        return np.linalg.inv(legvander(2 * self.nodes - 1, len(self.nodes) - 1))[0]

    @cached_property
    def supports(self) -> Array:
        """The positions in [0, 1] at which an element has values of the states."""
        return np.unique([0.0, *self.nodes, 1.0])

    @cached_property
    def start_weights(self) -> tuple[Array, float]:
        """The weights of an element's first value in each node's slope, and in its last value."""
        points = self.supports if self.scheme != LEGENDRE else self.supports[:-1]
        first = Legendre.fit(points, points == 0, len(points) - 1)
        return first.deriv()(self.nodes), float(first(1.0))

    def path(self, values: Array) -> Piecewise:
        """Return the piecewise polynomial through values by element, support and component."""
        nodes = chebyshev_nodes(len(self.supports))
        return Piecewise.interpolate(self.mesh, self.interpolation(nodes) @ values)

    def interpolation(self, local: ArrayLike) -> Array:
        """Return weights on the values at `supports` that give the state at each of `local`."""
        degree = len(self.supports) - 1
        inverse = np.linalg.inv(legvander(2 * self.supports - 1, degree))
        return np.round(legvander(2 * np.asarray(local, float) - 1, degree) @ inverse, _DECIMALS)


@dataclass(frozen=True, eq=False)
class Spacing:
    """How the user wants the players' inputs and the states laid out on any mesh."""

    scheme: str
    ncp: int
    linear: bool
    """Whether the leader's inputs are piecewise linear, and not piecewise constant."""
    leader_breaks: Array | None
    """The ends of the leader's pieces, unless they are those of the elements."""
    points: Array
    """Times that every mesh holds."""
    adaptive: bool
    """Whether the search may choose the mesh."""

    def grid(self, mesh: Array) -> Grid:
        return Grid(mesh, self.scheme, self.ncp)

    def basis(self, leader: LeaderInputs, mesh: Array) -> StrategyBasis:
        breaks = mesh if self.leader_breaks is None else self.leader_breaks
        return StrategyBasis(leader, breaks, self.linear)


class StrategyBasis:
    """The leader's inputs as a flat vector: a value for each piece, or for each break if linear."""

    def __init__(self, leader: LeaderInputs, breaks: Array, linear: bool) -> None:
        self.breaks, self.linear, self.constant = breaks, linear, leader.constant
        knots = len(breaks) if linear else len(breaks) - 1
        counts = np.where(leader.constant, 1, knots)
        self.owner = np.repeat(np.arange(len(counts)), counts)
        """The input that each entry of the vector belongs to."""
        self.index = np.cumsum(counts) - counts + np.minimum(np.arange(knots)[:, None], counts - 1)
        """The entry of the vector, by knot and input."""
        self.size = len(self.owner)
        self.lower, self.upper = leader.lower[self.owner], leader.upper[self.owner]
        self.knot_times = breaks if linear else (breaks[:-1] + breaks[1:]) / 2

    def strategy(self, theta: Array) -> Piecewise:
        values = np.clip(theta, self.lower, self.upper)[self.index]
        if not self.linear:
            return Piecewise.steps(self.breaks, values)
        series = np.stack([values[1:] + values[:-1], values[1:] - values[:-1]], axis=1) / 2
        return Piecewise(self.breaks, series)

    def nearest(self, strategy: Piecewise) -> Array:
        theta = np.zeros(self.size)
        theta[self.index] = strategy(self.knot_times)
        return np.clip(theta, self.lower, self.upper)

    def blend(self, times: ArrayLike, within: ArrayLike) -> tuple[Array, Array]:
        """Return the knot before each time, and the share that the next knot has in the value."""
        piece = np.searchsorted(self.breaks[1:-1], within, side="right")
        share = (times - self.breaks[piece]) / np.diff(self.breaks)[piece]
        return piece, share * self.linear

    def pull_back(self, times: Array, within: Array, by_input: Array) -> Array:
        """Turn a gradient in the inputs at `times` into a gradient in the vector."""
        knot, share = self.blend(times, within)
        gradient = np.zeros(self.size)
        np.add.at(gradient, self.index[knot], (1 - share)[:, None] * by_input)
        np.add.at(gradient, self.index[knot + self.linear], share[:, None] * by_input)
        return gradient
