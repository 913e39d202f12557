"""A finite box around the follower's input set, where constraints rather than bounds give it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import casadi as ca
import numpy as np

from ...errors import ModelError
from ...problem.piecewise import Array
from ...problem.tape import holds_implicit
from ..drafting.draft import Draft, Input, identities
from ..equations.symbolic import column, symbols_in
from ..forms.cancellation import ROUNDING
from ..model.faults import Fault
from ..tracing.enclosures import split
from .boxes import Box, ceiling
from .convex_sets import SIGNS, estimate_reach, prove_reach, variation

_CELLS = 8
"""Each piece of the data is first split into this many cells of time."""
_MAX_CELLS, _SHORTEST_CELL = 4_000, 1e-13
"""Where the cells would be more or shorter than this, the side counts as unbounded."""
_MARGIN = 0.02
"""A trial box gets this share of the set's width as room. A bound may use a quarter of that."""
_TRIAL_RADIUS, _OFF_WALLS = 0.55, 0.99
"""The first trial box's radius in widths of the estimate, and the share of it the set may fill."""
_LEAST_RADIUS = 1e-9
"""Relative to the centre, so that rounding does not close the box around a single point."""


def close_boxes(draft: Draft, boxes: dict[Input, Box]) -> None:
    """Bound each open side by a number. The constraints that imply it remain conditions."""
    inputs = draft.follower
    is_open = np.array([[boxes[item].is_open(sign) for sign in SIGNS] for item in inputs])
    if not is_open.any():
        return
    sides = column(boxes[item].sides[sign] for item in inputs for sign in SIGNS)
    numbers = column([sides, *_quadratic_rows(draft)])
    reach = _estimate(draft, numbers)
    if np.isfinite(reach).all():
        reach = _prove(draft, numbers, reach, is_open)
    for side, word in enumerate(("upper", "lower")):
        unbounded = is_open[:, side] & ~np.isfinite(reach[:, side])
        if names := [item.choice.name for item in compress(inputs, unbounded)]:
            lack = f"no {word} bound at some or all times, so the worst case is unbounded."
            remedy = (
                "Give each bounds=(low, high), or linear or ellipsoidal constraints on the "
                "follower's variables alone."
            )
            fault = Fault("The follower's {} has " + lack, "The follower's {} have " + lack, remedy)
            raise ModelError(fault.describe(names))
    for place, side in np.argwhere(is_open):
        boxes[inputs[place]].sides[SIGNS[side]] = ca.SX(reach[place, side])


def _unpack(numbers: Array, count: int) -> tuple[Array, Array]:
    """Split the last axis into the boxes' sides and the quadratic rows."""
    front, rows = numbers.shape[:-1], (numbers.shape[-1] - 2 * count) // (1 + count + count**2)
    return (
        numbers[..., : 2 * count].reshape(*front, count, 2),
        numbers[..., 2 * count :].reshape(*front, rows, 1 + count + count**2),
    )


def _estimate(draft: Draft, numbers: ca.SX) -> Array:
    """Estimate a reach over all times, from samples."""
    count, samples = len(draft.follower), draft.data.sample(numbers)
    distinct, which = np.unique(samples.reshape(-1, samples.shape[-1]), axis=0, return_inverse=True)
    reaches = np.array([estimate_reach(*_unpack(each, count)) for each in distinct])
    by_time = reaches[which.ravel()].reshape(*samples.shape[:2], 2 * count)
    bounds = [ceiling(v) if np.isfinite(v).all() else np.inf for v in np.moveaxis(by_time, -1, 0)]
    return np.reshape(bounds, (count, 2))


def _prove(draft: Draft, numbers: ca.SX, reach: Array, is_open: Array) -> Array:
    """Widen a reach until it holds on whole cells of time. A side that fails is infinite."""
    data = draft.data.select(numbers)[1]
    low, high = split(data.breaks[:-1], data.breaks[1:], _CELLS if data.degree else 1)
    while len(low):
        unsettled = np.zeros((len(low), *reach.shape), bool)
        for cell, (series, error) in enumerate(
            zip(*draft.data.expand(numbers, low, high), strict=True)
        ):
            width = reach.sum(axis=1, keepdims=True)
            middle, bound = _on_cell(series, error, width[:, 0])
            with np.errstate(invalid="ignore"):
                beyond = is_open & ~(bound <= reach + ROUNDING * width)
                close = bound <= middle + _MARGIN / 4 * width
            close |= np.isfinite(bound) & (not series[1:].any())
            higher = beyond & np.isfinite(middle) & (middle > reach)
            reach = np.where(beyond & close, bound, np.where(higher, middle, reach))
            unsettled[cell] = beyond & ~close
        again = unsettled.any(axis=(1, 2))
        hopeless = not data.degree or (high - low)[again].min(initial=1) < _SHORTEST_CELL
        if hopeless or 2 * again.sum() > _MAX_CELLS:
            return np.where(unsettled.any(axis=0), np.inf, reach)
        low, high = split(low[again], high[again], 2)
    return reach


def _on_cell(series: Array, error: Array, width: Array) -> tuple[Array, Array]:
    """Return an estimate of the reach in the middle of a cell, and a bound on it throughout.

    Within a trial box the rows are loosened by all that they vary. If what is left keeps off the
    walls of that box then, being convex, the set has no part outside it.
    """
    (sides, rows), (side_errors, row_errors) = (_unpack(x, len(width)) for x in (series, error))
    sides = sides[0] + np.abs(sides[1:]).sum(axis=0) + side_errors
    unknown = np.full(sides.shape, np.inf)
    if not np.isfinite(row_errors).all():
        return unknown, unknown
    middle = bound = estimate_reach(sides, rows[0])
    for attempt in range(3 if series[1:].any() else 12):
        if not np.isfinite(bound).all():
            break
        centre = (bound[:, 0] - bound[:, 1]) / 2
        radius = _TRIAL_RADIUS * 2**attempt * np.abs(bound.sum(axis=1))
        radius += _MARGIN * np.abs(width) + _LEAST_RADIUS * np.abs(centre)
        radius[radius == 0] = 1.0
        loosened = rows[0].copy()
        loosened[:, 0] -= variation(rows, row_errors, centre, radius)
        bound = prove_reach(sides, loosened, centre, radius)
        if (bound < np.outer(centre, SIGNS) + _OFF_WALLS * radius[:, None]).all():
            return middle, bound
    return middle, unknown


def _quadratic_rows(draft: Draft) -> Iterator[ca.SX]:
    """Yield the value, gradient and Hessian at zero of each quadratic row on the follower alone."""
    symbols = column(item.symbol for item in draft.follower)
    others = identities(draft.leader) | identities(draft.states)
    for item in draft.requirements:
        if item.followers and not symbols_in(item.expression) & others:
            hessian, gradient = ca.hessian(item.expression, symbols)
            if not ca.depends_on(hessian, symbols) and not holds_implicit(item.expression):
                stacked = ca.densify(column([item.expression, gradient, ca.vec(hessian)]))
                yield ca.substitute(stacked, symbols, ca.SX.zeros(symbols.numel()))
