"""The largest value of a quadratic on an ellipsoid that other quadratics cut.

Every array has a leading axis of independent cases. The searches only pick multipliers: any
choice gives an upper bound, so an inexact search costs tightness and never soundness.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..problem import Array
from .taylor import ROOT_FLOOR

_ROUNDING = 1e-14
"""The rounding error of a quadratic, relative to the size of its terms."""
_PARALLEL, _SAME_CONSTANT = 1e-13, 1e-12
"""Two quadratics are the same but for rounding if their slopes and constants differ by less."""
_NEAR_BOUNDARY = 1e2
"""Beyond this value, rounding would hide the difference between two constants."""
_LEAST_STRETCH = 1e-6
"""A concave cut that leaves less of the ball's curvature counts as making it unbounded."""
_LEAST_SHARE = 1e-8
"""Each part of an ellipsoid times a box gets this share at least, so that the hull is bounded."""
_LEAST_NORM, _LEAST_GAP, _LEAST_SIZE, _LEAST_LEVEL = 1e-150, 1e-100, 1e-30, 1e-12
"""Floors against division by zero: for norms, eigenvalue gaps, shares and a cut tube's level."""
_NEWTON_STEPS = 8
_LOG_WEIGHTS = (-9.0, 18.0)
"""The range of the logarithm of a cut's multiplier. Each zoom searches it on a finer _GRID."""
_GRID = np.linspace(0, 1, 10)
_ZOOMS = 6


def _apply(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function value + gradient'd + d' hessian d / 2."""

    value: Array
    gradient: Array
    hessian: Array | None = None

    def slope_at(self, point: Array) -> Array:
        if self.hessian is None:
            return np.broadcast_to(self.gradient, point.shape)
        return self.gradient + _apply(self.hessian, point)

    def at(self, point: Array) -> Array:
        return self.value + ((self.gradient + self.slope_at(point)) * point).sum(-1) / 2

    def through(self, centre: Array, factor: Array) -> Quadratic:
        """Return the quadratic as a function of z, where d = centre + factor z."""
        transposed = factor.swapaxes(-1, -2)
        hessian = None if self.hessian is None else transposed @ self.hessian @ factor
        return Quadratic(self.at(centre), _apply(transposed, self.slope_at(centre)), hessian)

    def follows_from(self, other: Quadratic) -> Array:
        """Return where this is a positive multiple of `other` less a constant, up to rounding."""
        if (self.hessian is None) != (other.hessian is None):
            return np.zeros(len(self.value), bool)
        mine, theirs = (
            each.gradient
            if each.hessian is None
            else np.hstack([each.gradient, each.hessian.reshape(len(each.value), -1)])
            for each in (self, other)
        )
        factor = (mine * theirs).sum(1) / ((theirs**2).sum(1) + _LEAST_NORM)
        parallel = np.abs(mine - factor[:, None] * theirs).max(1) <= _PARALLEL * np.abs(mine).max(1)
        near = np.abs(self.value) < _NEAR_BOUNDARY
        return (
            parallel & near & (factor > 0) & (self.value - factor * other.value <= _SAME_CONSTANT)
        )

    def shifted(self, side: int, widths: Array) -> Quadratic:
        """Return the quadratic raised (1) or lowered (-1) by its rounding within `widths`."""
        size = np.abs(self.value) + (np.abs(self.gradient) * widths).sum(-1)
        if self.hessian is not None:
            size += (_apply(np.abs(self.hessian), widths) * widths).sum(-1)
        return Quadratic(self.value + side * _ROUNDING * size, self.gradient, self.hessian)

    def finite(self) -> Array:
        finite = np.isfinite(self.value) & np.isfinite(self.gradient).all(-1)
        return finite if self.hessian is None else finite & np.isfinite(self.hessian).all((-1, -2))

    def where(self, keep: Array, value: float) -> Quadratic:
        """Return the quadratic, or the constant `value` in the cases that are not kept."""
        hessian = None if self.hessian is None else np.where(keep[:, None, None], self.hessian, 0)
        gradient = np.where(keep[:, None], self.gradient, 0)
        return Quadratic(np.where(keep, self.value, value), gradient, hessian)


@dataclass(frozen=True, eq=False)
class Peak:
    """The maximum of a quadratic, with its maximiser and its multipliers."""

    value: Array
    point: Array
    normal: Array
    """The derivative of `value` with respect to the ellipsoid's centre."""
    weight: Array
    """The multiplier of the ellipsoid's own d' inv(Q) d <= 1."""
    cut_weights: list[Array]


def on_unit_ball(objective: Quadratic) -> tuple[Array, Array, Array]:
    """Return the maximum, a maximiser and the multiplier of z'z / 2 <= 1 / 2, by the S-lemma."""
    if objective.hessian is None:
        norm = np.sqrt((objective.gradient**2).sum(-1)) + _LEAST_NORM
        return objective.value + norm, objective.gradient / norm[..., None], norm
    curvatures, axes = np.linalg.eigh(objective.hessian)
    slopes = _apply(axes.swapaxes(-1, -2), objective.gradient)
    base = np.maximum(curvatures[..., -1:], 0)
    gaps = base - curvatures
    least = _ROUNDING * (np.abs(slopes) + np.abs(curvatures)).max(-1, keepdims=True) + _LEAST_GAP
    excess = np.maximum((np.abs(slopes) - gaps).max(-1, keepdims=True), least)
    # Newton's method on 1/|z| = 1 climbs monotonically from this start.
    for _ in range(_NEWTON_STEPS):
        point = slopes / (gaps + excess)
        square = (point**2).sum(-1, keepdims=True)
        descent = (point**2 / (gaps + excess)).sum(-1, keepdims=True) + _LEAST_NORM
        excess = np.maximum(excess + (np.sqrt(square) - 1) * square / descent, least)
    point = slopes / (gaps + excess)
    multiplier = (base + excess)[..., 0]
    value = objective.value + (multiplier + (slopes * point).sum(-1)) / 2
    # In the hard case the rest of the way to the boundary is along the most curved axis.
    rest = np.sqrt(np.maximum(1 - (point[..., :-1] ** 2).sum(-1), 0))
    point[..., -1] = np.where(base[..., 0] > 0, np.copysign(rest, point[..., -1]), point[..., -1])
    return value, _apply(axes, point), multiplier


def _best_cut(objective: Quadratic, cut: Quadratic) -> tuple[Array, Array, Array, Array]:
    """Return b, centre, factor and rho of the best ellipsoid z'z - 1 + b cut(z) <= 0."""
    count, size = cut.gradient.shape
    hessian = np.zeros((count, size, size)) if cut.hessian is None else cut.hessian
    curvatures, axes = np.linalg.eigh(hessian / 2)
    half = _apply(axes.swapaxes(-1, -2), cut.gradient) / 2
    turned = objective.through(np.zeros((count, size)), axes)
    unit = 1 / (np.abs(half).max(-1) + np.abs(curvatures).max(-1) + np.abs(cut.value) + _LEAST_NORM)

    def clipped(b: Array) -> tuple[Array, Array, Array, Array]:
        stretch = 1 + b[..., None] * curvatures
        bounded = (stretch > _LEAST_STRETCH).all(-1)
        stretch = np.where(bounded[..., None], stretch, 1)
        centre = -b[..., None] * half / stretch
        terms = b * cut.value, b * (half * centre).sum(-1)
        rho = np.maximum(1 - terms[0] - terms[1], 0) + _ROUNDING * (np.abs(terms[0]) - terms[1])
        return centre, np.sqrt(rho[..., None] / stretch), rho, bounded

    def bound(b: Array) -> Array:
        centre, radii, _, bounded = clipped(b)
        hessian = turned.hessian
        if hessian is not None:
            hessian = radii[..., None] * hessian * radii[..., None, :]
        values = on_unit_ball(
            Quadratic(turned.at(centre), turned.slope_at(centre) * radii, hessian)
        )
        return np.where(bounded, values[0], np.inf)

    low, high = (np.full(count, end) for end in _LOG_WEIGHTS)
    for _ in range(_ZOOMS):
        spacing = (high - low) * _GRID[1]
        values = bound(unit * np.exp(low + _GRID[:, None] * (high - low)))
        best = low + values.argmin(0) * spacing
        low, high = best - spacing, np.minimum(best + spacing, _LOG_WEIGHTS[1])
    b = np.where(values.min(0) < bound(np.zeros(count)), unit * np.exp(best), 0)
    centre, radii, rho, _ = clipped(b)
    return b, _apply(axes, centre), axes * radii[:, None, :], rho


def maximise(objective: Quadratic, shape: Array, cuts: Sequence[Quadratic] = ()) -> Peak:
    """Bound `objective` on the part of E(0, shape) where every cut is at most zero.

    It is exact without cuts, and for a linear objective with one convex cut.
    """
    defined = objective.finite()
    # A wide tube's centre may be far away, and its bound a small difference of large numbers.
    widths = np.sqrt(np.abs(shape.diagonal(axis1=1, axis2=2)))
    objective = objective.where(defined, 0).shifted(1, widths)
    cuts = [cut.where(cut.finite(), -1).shifted(-1, widths) for cut in cuts]
    if objective.hessian is None and not cuts:
        reach = _apply(shape, objective.gradient)
        width = np.sqrt(np.maximum((reach * objective.gradient).sum(-1), ROOT_FLOOR))
        value = np.where(defined, objective.value + width, np.inf)
        return Peak(value, reach / width[:, None], objective.gradient, width / 2, [])
    squares, axes = np.linalg.eigh(shape)
    centre = np.zeros_like(objective.gradient)
    factor = axes * np.sqrt(np.maximum(squares, 0))[:, None, :]
    shares = [np.ones(len(shape))]
    for cut in cuts:
        b, shift, stretch, rho = _best_cut(
            objective.through(centre, factor), cut.through(centre, factor)
        )
        centre, factor = centre + _apply(factor, shift), factor @ stretch
        shares = [share / np.maximum(rho, _LEAST_LEVEL) for share in (*shares, b)]
    value, point, multiplier = on_unit_ball(objective.through(centre, factor))
    point = centre + _apply(factor, point)
    weight, *cut_weights = (multiplier * share / 2 for share in shares)
    normal = objective.slope_at(point)
    for cut, cut_weight in zip(cuts, cut_weights, strict=True):
        normal = normal - cut_weight[:, None] * cut.slope_at(point)
    return Peak(np.where(defined, value, np.inf), point, normal, weight, cut_weights)


def box_shares(shape: Array, objective: Quadratic) -> Array:
    """Return the weights of an ellipsoid around E(0, shape) times a unit box.

    They are the best ones for a linear objective.
    """
    nz, slope = shape.shape[1], np.nan_to_num(objective.gradient)
    along = np.einsum("ki,kij,kj->k", slope[:, :nz], shape, slope[:, :nz])
    sizes = np.column_stack([np.sqrt(np.maximum(along, 0)), np.abs(slope[:, nz:])])
    if objective.hessian is not None:
        widths = np.ones_like(slope)
        widths[:, :nz] = np.sqrt(np.abs(shape.diagonal(axis1=1, axis2=2)))
        bends = widths * np.einsum("kij,kj->ki", np.abs(np.nan_to_num(objective.hessian)), widths)
        sizes += np.column_stack([bends[:, :nz].sum(1), bends[:, nz:]])
    sizes += _LEAST_SHARE * sizes.sum(1, keepdims=True) + _LEAST_SIZE
    return sizes / sizes.sum(1, keepdims=True)
