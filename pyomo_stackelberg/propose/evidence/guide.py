"""Finds, in floating point, the multipliers and points that make the checker's bounds tight."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...certify.arithmetic import Model
from ...certify.ellipsoids import Quadratic
from ...problem import Array
from ...tubes import support

_NODES = 7
"""A point of expansion that varies in time is interpolated through this many nodes."""
_THINNEST = 1e-9
"""The eigenvalues of a balanced ellipsoid are raised to this, since its radii are divided by."""
_LEAST_WIDTH, _LEAST_RANGE, _LEAST_GAP = 1e-70, 1e-140, 1e-12
"""These guard divisions by an ellipsoid's width, a function's range, and a gap in curvature."""
_LARGEST, _LARGEST_SCALED = 1e140, 1e100
"""Values are clipped to these before and after scaling, so that their squares do not overflow."""


def _values(model: Model, nodes: int) -> Array:
    """Return the model's values, made finite, with a row for each node of each cell."""
    values = np.moveaxis(np.nan_to_num(model.at_nodes(nodes), posinf=0, neginf=0), -1, 1)
    return values.reshape(len(values) * nodes, *model.shape[1:]).clip(-_LARGEST, _LARGEST)


def _balanced(Q: Model, nodes: int) -> tuple[Array, Array]:
    """Return the ellipsoid in units of its own widths, and those widths."""
    shape = _values(Q, nodes)
    widths = np.sqrt(np.abs(shape.diagonal(axis1=1, axis2=2))) + _LEAST_WIDTH
    return shape / widths[:, :, None] / widths[:, None, :], widths


def _scaled(function: Quadratic, widths: Array, nodes: int) -> tuple[support.Quadratic, Array]:
    """Return the function in units of the widths and of its range over them, and that range."""
    gradient, hessian = _values(function.gradient, nodes) * widths, None
    size = np.abs(gradient).sum(1) + _LEAST_RANGE
    if function.bend is not None:
        hessian = 2 * _values(function.bend, nodes) * widths[:, :, None] * widths[:, None, :]
        size += np.abs(hessian).sum((1, 2))
        hessian /= size[:, None, None]
    value = (_values(function.value, nodes) / size).clip(-_LARGEST_SCALED, _LARGEST_SCALED)
    return support.Quadratic(value, gradient / size[:, None], hessian), size


class FloatingGuide:
    """The checker's `Guide`. Its answers decide how tight a bound is, never whether it holds."""

    def shares(self, function: Quadratic, Q: Model) -> Array:
        if function.gradient.shape[1] == Q.shape[1]:
            return np.ones((Q.shape[0], 1))
        shape, widths = _balanced(Q, 1)
        inputs = function.gradient.shape[1] - Q.shape[1]
        widths = np.pad(widths, [(0, 0), (0, inputs)], constant_values=1)
        return support.box_shares(shape, _scaled(function, widths, 1)[0])

    def weights(self, function: Quadratic, cuts: Sequence[Quadratic], Q: Model) -> Array:
        shape, widths = _balanced(Q, 1)
        (own, size), scaled = _scaled(function, widths, 1), [_scaled(c, widths, 1) for c in cuts]
        weights = np.transpose(support.maximise(own, shape, [c for c, _ in scaled]).cut_weights)
        for k, (cut, _) in enumerate(scaled):
            # The follower may ride such a cut, so only the exact multiplier will do.
            weights[own.follows_from(cut)] = np.arange(len(cuts)) == k
        return weights * size[:, None] / np.transpose([unit for _, unit in scaled])

    def anchor(self, function: Quadratic, Q: Model) -> Model:
        nodes = _NODES if Q.degree or function.gradient.degree else 1
        shape, widths = _balanced(Q, nodes)
        squares, axes = np.linalg.eigh(shape)
        radii = np.sqrt(np.maximum(squares, _THINNEST))[:, None, :]
        own = _scaled(function, widths, nodes)[0].through(0 * widths, axes * radii)
        assert own.hessian is not None
        curvatures, turn = np.linalg.eigh(own.hessian)
        multiplier = support.on_unit_ball(own)[2][:, None]
        slopes = np.einsum("kji,kj->ki", turn, own.gradient)
        point = slopes / np.maximum(multiplier - curvatures, np.abs(slopes) + _LEAST_GAP)
        anchors = np.einsum("kij,kj->ki", axes / radii @ turn, point) / widths
        return Model.through(anchors.reshape(Q.shape[0], nodes, -1).swapaxes(1, 2))
