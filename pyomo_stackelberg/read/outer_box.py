"""A finite box around the follower's input set, where constraints rather than bounds give it."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..problem.piecewise import Array
from .boxes import Box, ceiling
from .draft import Draft, Input, identities
from .symbolic import column, symbols_in

_SIGNS = (1, -1)


def close_boxes(draft: Draft, boxes: dict[Input, Box]) -> None:
    """Bounds each open side by a number. The constraints that imply it stay rules."""
    inputs = draft.follower
    open_sides = [
        (place, side)
        for place, item in enumerate(inputs)
        for side, sign in enumerate(_SIGNS)
        if boxes[item].is_open(sign)
    ]
    if not open_sides:
        return
    reach = _reach(draft, boxes, open_sides)
    for place, side in open_sides:
        item, values = inputs[place], reach[:, :, place, side]
        if not np.isfinite(values).all():
            raise ModelError(
                f"The follower's {item.choice.name} has no {('upper', 'lower')[side]} bound at "
                "some or all times, so the worst case is unbounded. Give it bounds=(low, high), or "
                "linear or ellipsoidal constraints on the follower's variables alone."
            )
        boxes[item].sides[_SIGNS[side]] = ca.SX(ceiling(values))


def _reach(draft: Draft, boxes: dict[Input, Box], open_sides: list[tuple[int, int]]) -> Array:
    """Upper bounds on each variable and on its negative, by piece, time, variable and side."""
    count = len(draft.follower)
    sides = column(boxes[item].sides[sign] for item in draft.follower for sign in _SIGNS)
    rows = list(_quadratic_rows(draft))
    samples = draft.data.sample(column([sides, *rows]))
    distinct, which = np.unique(samples.reshape(-1, samples.shape[-1]), axis=0, return_inverse=True)
    reaches = []
    for numbers in distinct:
        reach = numbers[: 2 * count].reshape(count, 2).copy()
        quadratics = numbers[2 * count :].reshape(len(rows), 1 + count + count * count)
        curved = quadratics[:, 1 + count :].any(axis=1)
        for row in quadratics[curved]:
            _clip_to_ellipsoid(reach, row[0], row[1 : 1 + count], row[1 + count :])
        _clip_to_polytope(reach, quadratics[~curved, : 1 + count], open_sides)
        reaches.append(reach)
    return np.array(reaches)[which.ravel()].reshape(*samples.shape[:2], count, 2)


def _quadratic_rows(draft: Draft) -> Iterator[ca.SX]:
    """The value, gradient and Hessian at zero of each quadratic rule on the inputs alone."""
    symbols = column(item.symbol for item in draft.follower)
    others = identities(draft.leader) | identities(draft.states)
    for item in draft.requirements:
        if item.followers and not symbols_in(item.expression) & others:
            hessian, gradient = ca.hessian(item.expression, symbols)
            if not ca.depends_on(hessian, symbols):
                stacked = ca.densify(column([item.expression, gradient, ca.vec(hessian)]))
                yield ca.substitute(stacked, symbols, ca.SX.zeros(symbols.numel()))


def _clip_to_ellipsoid(reach: Array, value: float, gradient: Array, hessian: Array) -> None:
    hessian = hessian.reshape(len(gradient), -1)
    held = np.flatnonzero(hessian.any(axis=0) | (gradient != 0))
    hessian, gradient = hessian[np.ix_(held, held)], gradient[held]
    if (np.diag(hessian) <= 0).any():
        return
    sizes = np.sqrt(np.diag(hessian))
    if np.linalg.eigvalsh(hessian / np.outer(sizes, sizes))[0] < 1e-10:
        return
    inverse = np.linalg.inv(hessian)
    centre = -inverse @ gradient
    radii = np.sqrt(np.maximum(-gradient @ centre - 2 * value, 0.0) * np.diag(inverse))
    reach[held] = np.minimum(reach[held], _widened(np.outer(centre, _SIGNS) + radii[:, None]))


def _clip_to_polytope(reach: Array, faces: Array, open_sides: list[tuple[int, int]]) -> None:
    """Each face is a value at zero followed by a gradient."""
    faces = faces[faces[:, 1:].any(axis=1)]
    wanted = [(place, side) for place, side in open_sides if np.isinf(reach[place, side])]
    if not wanted or not len(faces):
        return
    # SciPy takes half a second to import, and few models need it here.
    from scipy.optimize import linprog

    # The solver's tolerances are absolute, so faces and variables are brought to size one.
    faces = faces / np.abs(faces[:, 1:]).max(axis=1, keepdims=True)
    units = np.abs(faces[:, 1:]).max(axis=0)
    units = (np.abs(faces[:, 0]).max() or 1.0) / np.where(units > 0, units, 1.0)
    matrix, limits = faces[:, 1:] * units, -faces[:, 0]
    sizes = np.abs(matrix).max(axis=1)
    bounds = np.column_stack([-reach[:, 1], reach[:, 0]]) / units[:, None]
    for place, side in wanted:
        cost = -_SIGNS[side] * np.eye(len(units))[place]
        result = linprog(cost, matrix / sizes[:, None], limits / sizes, bounds=bounds)
        if result.status == 0:
            reach[place, side] = _widened(-result.fun * units[place])


def _widened(bound: Array) -> Array:
    return bound + 1e-9 * np.abs(bound)
