"""Checks an inequality over continuous time by adaptive sampling. It proves nothing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...problem import Array
from .. import TINY

Bound = Callable[[Array, Array], Array]
"""A function of some times, and of a time within the same smooth piece for each of them."""

POINTS = np.linspace(0, 1, 5)
"""Each cell is sampled at these shares of its length."""
_CELLS_PER_PIECE = 6
"""The scan starts with this many cells on each of the integrator's pieces."""
_DEPTH = 18
"""A cell that is still undecided at this depth of halving counts as failed."""
_MOST_CELLS = 50_000
"""All undecided cells count as failed once there are more than this."""
_INSIDE = 1e-6
"""A reported time keeps this share of its cell from the ends, where a signal may jump."""


def cells(breaks: Array) -> tuple[Array, Array]:
    """Return the ends of short cells that cover [0, 1], and divide the pieces between `breaks`."""
    edges = breaks[:-1, None] + np.diff(breaks)[:, None] * np.linspace(0, 1, _CELLS_PER_PIECE + 1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def cell_times(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the sample times of all cells, and for each of them the middle of its cell."""
    times = low[:, None] + (high - low)[:, None] * POINTS
    return times.ravel(), np.repeat((low + high) / 2, len(POINTS))


def ceiling(values: Array) -> Array:
    """Estimate a function's maximum on each cell, allowing twice the curvature of its samples."""
    with np.errstate(all="ignore"):
        bend = np.maximum(-np.diff(values, 2).min(-1), 0) + np.abs(np.diff(values, 3)).max(-1)
        bend = 2 * bend[..., None] + TINY
        rise = np.diff(values)
        at = np.clip(0.5 + rise / bend, 0, 1)
        top = (values[..., :-1] + rise * at + bend / 2 * at * (1 - at)).max(-1)
    return np.where(np.isnan(top), np.inf, top)


def excesses(bound: Bound, breaks: Array, allowance: float) -> tuple[Array, Array]:
    """Return the times at which `bound` may exceed `allowance`, and its value at each."""
    low, high = cells(breaks)
    failed_times, failed_values = [], []
    for depth in range(_DEPTH):
        values = bound(*cell_times(low, high)).reshape(len(low), len(POINTS))
        unsettled = ceiling(values) > allowance
        low, high, values = low[unsettled], high[unsettled], np.fmin(np.inf, values)[unsettled]
        last = depth == _DEPTH - 1 or len(low) > _MOST_CELLS
        failed = (values.max(1) > allowance) | last
        failed_times.append(
            (low + (high - low) * POINTS[values.argmax(1)].clip(_INSIDE, 1 - _INSIDE))[failed]
        )
        failed_values.append(np.maximum(values.max(1), allowance)[failed])
        low, high = low[~failed], high[~failed]
        if not len(low):
            break
        middle = (low + high) / 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return np.concatenate(failed_times), np.concatenate(failed_values)
