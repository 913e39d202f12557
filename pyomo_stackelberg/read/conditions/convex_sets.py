"""How far a set that linear and quadratic rows enclose can reach along each variable.

A reach holds upper bounds on each variable and on its negative, by variable and side. A row is its
value, gradient and Hessian at zero, one after the other.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...problem.piecewise import Array
from ..tracing.discs import EPSILON

SIGNS = (1, -1)
_LEAST_CURVATURE = 1e-10
"""A Hessian with unit diagonal and a smaller eigenvalue is not taken to bound an ellipsoid."""
_WIDENING = 1e-9
"""An estimate is widened by this share, to cover the rounding errors of computing it."""


def estimate_reach(sides: Array, rows: Array) -> Array:
    """Estimate the reach, up to a solver's tolerances. It is infinite where nothing limits it."""
    reach, faces = _within_ellipsoids(sides, rows, rounding=0.0)
    wanted = np.argwhere(np.isinf(reach))
    if not len(wanted) or not len(faces):
        return reach
    # The solver's tolerances are absolute, so faces and variables are brought to size one.
    faces = faces / np.abs(faces[:, 1:]).max(axis=1, keepdims=True)
    units = np.abs(faces[:, 1:]).max(axis=0)
    units = (np.abs(faces[:, 0]).max() or 1.0) / np.where(units > 0, units, 1.0)
    matrix, limits = _normalised(faces[:, 1:] * units, -faces[:, 0])
    bounds = np.column_stack([-reach[:, 1], reach[:, 0]]) / units[:, None]
    for place, side in wanted:
        result = _maximise(SIGNS[side] * np.eye(len(units))[place], matrix, limits, bounds)
        if result.status == 0:
            reach[place, side] = _widened(-result.fun * units[place])
    return reach


def prove_reach(sides: Array, rows: Array, centre: Array, radius: Array) -> Array:
    """Return a reach of the set's part within a box, which holds whatever the solver does."""
    reach, faces = _within_ellipsoids(sides, rows, rounding=4 * EPSILON)
    local = np.minimum((reach - np.outer(centre, SIGNS)) / radius[:, None], 1.0)
    if not len(faces):
        return reach
    matrix, limits = _normalised(faces[:, 1:] * radius, -faces[:, 0] - faces[:, 1:] @ centre)
    bounds = np.column_stack([-local[:, 1], local[:, 0]])
    for place, side in np.argwhere(local == 1):
        direction = SIGNS[side] * np.eye(len(centre))[place]
        result = _maximise(direction, matrix, limits, bounds)
        if result.status == 0:
            # Any multipliers that are not negative give a bound.
            weights = np.maximum(-result.ineqlin.marginals, 0.0)
            rest = (direction - weights @ matrix)[:, None] * bounds
            bound = weights @ limits + rest.max(axis=1).sum()
            reach[place, side] = SIGNS[side] * centre[place] + radius[place] * bound
    return reach


def variation(series: Array, error: Array, centre: Array, radius: Array) -> Array:
    """Return how far each row strays from its first Chebyshev coefficient within a box.

    `series` holds Chebyshev coefficients by degree, row and entry, each entry off by `error`.
    """
    count = len(centre)

    def parts(rows: Array) -> tuple[Array, Array, Array]:
        hessians = rows[..., 1 + count :].reshape(*rows.shape[:-1], count, count)
        return rows[..., 0], rows[..., 1 : 1 + count], hessians

    def at(point: Array, value: Array, gradient: Array, hessian: Array) -> Array:
        return value + (gradient + hessian @ point / 2) @ point

    value, gradient, hessian = parts(series[1:])
    about_centre = at(centre, value, gradient, hessian), gradient + hessian @ centre, hessian
    moving = at(radius, *map(np.abs, about_centre)).sum(axis=0)
    return moving + at(np.abs(centre) + radius, *parts(error))


def _within_ellipsoids(sides: Array, rows: Array, rounding: float) -> tuple[Array, Array]:
    """Return the reach that the quadratic rows leave, and the linear rows."""
    reach, count = sides.copy(), len(sides)
    curved = rows[:, 1 + count :].any(axis=1)
    for row in rows[curved]:
        _clip_to_ellipsoid(reach, row[0], row[1 : 1 + count], row[1 + count :], rounding)
    faces = rows[~curved, : 1 + count]
    return reach, faces[faces[:, 1:].any(axis=1)]


def _clip_to_ellipsoid(
    reach: Array, value: float, gradient: Array, hessian: Array, rounding: float
) -> None:
    """Tighten `reach` in place to a row's ellipsoid, if the row is strictly convex."""
    hessian = hessian.reshape(len(gradient), -1)
    held = np.flatnonzero(hessian.any(axis=0) | (gradient != 0))
    hessian, gradient = hessian[np.ix_(held, held)], gradient[held]
    if (np.diag(hessian) <= 0).any():
        return
    sizes = np.outer(*[np.sqrt(np.diag(hessian))] * 2)
    least = np.linalg.eigvalsh(hessian / sizes)[0]
    if least < _LEAST_CURVATURE:
        return
    inverse = np.linalg.inv(hessian / sizes) / sizes
    centre = -inverse @ gradient
    height = -gradient @ centre - 2 * value
    height += rounding / least * (abs(gradient @ centre) + 2 * abs(value))
    bounds = np.outer(centre, SIGNS) + np.sqrt(max(height, 0.0) * np.diag(inverse))[:, None]
    reach[held] = np.minimum(reach[held], bounds if rounding else _widened(bounds))


def _normalised(matrix: Array, limits: Array) -> tuple[Array, Array]:
    sizes = np.abs(matrix).max(axis=1)
    return matrix / sizes[:, None], limits / sizes


def _maximise(direction: Array, matrix: Array, limits: Array, bounds: Array) -> Any:
    # SciPy takes half a second to import, and few models need it here.
    from scipy.optimize import linprog

    return linprog(-direction, matrix, limits, bounds=bounds)


def _widened(bound: Array) -> Array:
    return bound + _WIDENING * np.abs(bound)
