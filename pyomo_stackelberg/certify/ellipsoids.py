"""Upper bounds on linear and quadratic functions over ellipsoids that move with time.

An ellipsoid is {Q l : l'Q l <= 1}, for a positive semidefinite Q. Its inverse is never formed.
Floating-point eigenvectors serve as changes of basis only, and any others would be as valid.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..problem import Array
from .arithmetic import Interval, Model
from .arithmetic.models import above

_THINNEST = 1e-7
"""The least squared length of an axis in a basis. A thinner one would be ill conditioned."""


def symmetric(matrix: Model) -> Model:
    return (matrix + matrix.T) * 0.5


def block(matrix: Model, rows: Array | list[int], columns: Array | list[int]) -> Model:
    return matrix[:, np.array(rows, int)[:, None], np.array(columns, int)]


def apply(matrix: Model, vector: Model) -> Model:
    return (matrix @ vector[:, :, None])[:, :, 0]


def dot(left: Model, right: Model) -> Model:
    return (left * right).sum()


def off_diagonal(sizes: Array, scales: Array) -> Array:
    """Bound, for each i, the sum over j != i of sizes[i, j] * scales[j] / scales[i]."""
    others = np.where(np.eye(sizes.shape[-1], dtype=bool), 0, sizes)
    positive = np.where(scales > 0, scales, np.nan)
    return above(above((others * positive[:, None, :]).sum(-1)) / positive)


def _tame(values: Array) -> Array:
    return np.nan_to_num(values).clip(-1e150, 1e150)


def _joint_axes(G: Array, Q: Array) -> tuple[Array, Array]:
    """Return bases with left' right near I, in which G is nearly diagonal and Q nearly I."""
    widths = np.sqrt(np.abs(_tame(Q).diagonal(axis1=1, axis2=2)) + 1e-200)[:, :, None]
    squares, axes = np.linalg.eigh(_tame(Q / widths / widths.swapaxes(1, 2)))
    radii = np.sqrt(np.maximum(squares, _THINNEST))[:, None, :]
    right, left = widths * axes * radii, axes / radii / widths
    turn = np.linalg.eigh(_tame(right.swapaxes(1, 2) @ G @ right))[1]
    return left @ turn, right @ turn


def _perron_vector(matrix: Array) -> Array:
    """Return positive weights under which Gershgorin's discs reach least far to the right."""
    matrix = _tame(matrix / (np.abs(matrix).max((1, 2), keepdims=True) + 1e-300))
    shift = np.linalg.eigvals(matrix).real.max(-1) + 1e-9
    shifted = shift[:, None, None] * np.eye(matrix.shape[-1]) - matrix
    return np.abs(np.linalg.pinv(shifted, rcond=0).sum(-1)) + 1e-9


def top_eigenvalue(G: Model, Q: Model) -> Model:
    """Return a function k with d'G d <= k l'Q l wherever d = Q l, for a symmetric G."""
    if G.shape[1] == 1:
        return (G * Q)[:, 0, 0]
    left, right = map(Model.of, _joint_axes(G.mean, Q.mean))
    core = Model.exact(symmetric(right.T @ G @ right).coefficients, G.most)
    # G is left core left' plus a small rest. The first part times Q has the spectrum of `product`,
    # which Gershgorin's discs bound. The rest is bounded entry by entry.
    product = core @ (left.T @ Q @ left)
    widths = np.sqrt(Q.diagonal().magnitude)
    rest = (G - left @ core @ left.T).magnitude * widths[:, :, None] * widths[:, None, :]
    top, sizes = product[:, -1, -1], product.magnitude
    leads = (product.diagonal() - top[:, None]).range.high
    leads[:, -1] = 0
    weights = _perron_vector(np.where(np.eye(G.shape[1], dtype=bool), leads[:, :, None], sizes))
    reach = (Interval.of(leads) + off_diagonal(sizes, weights)).high.max(-1)
    return top + reach + above(rest.sum((1, 2)))


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function value + gradient'd + d' bend d of a vector d, on each cell."""

    value: Model
    gradient: Model
    bend: Model | None = None

    @classmethod
    def of(cls, form: Model) -> Quadratic:
        """Return the quadratic of a symmetric form in (d, 1)."""
        return cls(form[:, -1, -1], form[:, :-1, -1] * 2, form[:, :-1, :-1])

    def about(self, point: Model) -> Quadratic:
        """Return the same quadratic as a function of d - point."""
        bent = self.gradient * 0 if self.bend is None else apply(self.bend, point)
        value = self.value + dot(self.gradient + bent, point)
        return Quadratic(value, self.gradient + bent * 2, self.bend)

    def plus(self, other: Quadratic, weight: Array) -> Quadratic:
        """Return self + weight * other. Where the weight is zero, `other` need not be defined."""

        def added(mine: Model | None, theirs: Model) -> Model:
            factor = weight.reshape(-1, *[1] * (len(theirs.shape) - 1))
            term = (theirs * factor).where(factor != 0, 0.0)
            return term if mine is None else mine + term

        bend = self.bend if other.bend is None else added(self.bend, other.bend)
        return Quadratic(added(self.value, other.value), added(self.gradient, other.gradient), bend)


@dataclass(frozen=True, eq=False)
class Region:
    """An ellipsoid of states, times a unit box of inputs."""

    Q: Model
    shares: Array
    """The weights in `hull` of the ellipsoid, and then of each input."""

    @property
    def hull(self) -> Model:
        """An ellipsoid around the region. It is valid since the shares are scaled to a sum <= 1."""
        (cells, states, _), inputs = self.Q.shape, self.shares.shape[1] - 1
        if not inputs:
            return self.Q
        shares = np.where(self.shares > 0, self.shares, np.nan)
        factors, entries = above(shares.sum(1, keepdims=True) / shares), states + np.arange(inputs)
        parts = [
            (np.s_[:, :states, :states], self.Q * factors[:, :1, None]),
            (np.s_[:, entries, entries], Model.of(factors[:, 1:])),
        ]
        return Model.assemble((cells, states + inputs, states + inputs), parts)

    def support(self, direction: Model) -> Model:
        """Bound the support function: sqrt(c'Q c) for the states, plus |c| for each input."""
        along, across = direction[:, : self.Q.shape[1]], direction[:, self.Q.shape[1] :]
        total = dot(along, apply(self.Q, along)).root()
        return total + across.maximum(-across).sum() if across.shape[1] else total

    def peak(self, function: Quadratic, guess: Callable[[Quadratic, Model], Model]) -> Model:
        """Bound a quadratic over the region.

        Any guess l is valid, and the maximiser hull @ l is best.
        """
        if function.bend is None:
            return function.value + self.support(function.gradient)
        anchor = guess(function, self.hull)
        # With p = Q l and e = d - p: e' bend e <= k (1 - 2 l'd + l'p), and the rest is linear in d.
        k = top_eigenvalue(function.bend, self.hull).positive_part()
        point = apply(self.hull, anchor)
        bent = apply(function.bend, point)
        constant = function.value - dot(point, bent) + k * (dot(anchor, point) + 1)
        return constant + self.support(function.gradient + (bent - anchor * k[:, None]) * 2)
