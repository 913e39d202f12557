"""Checking an inequality over continuous time."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...deadline import UNLIMITED, Deadline
from ...problem import Array

Bound = Callable[[Array, Array], Array]
"""(times, a time within the same smooth piece for each) -> upper bounds."""

POINTS = np.linspace(0, 1, 5)
_CELLS_PER_PIECE = 6
_DEPTH = 18
_MOST_CELLS = 50_000


def cells(breaks: Array) -> tuple[Array, Array]:
    """Short cells that cover [0, 1]. The integrator has made each piece a low polynomial."""
    edges = breaks[:-1, None] + np.diff(breaks)[:, None] * np.linspace(0, 1, _CELLS_PER_PIECE + 1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def cell_times(low: Array, high: Array) -> tuple[Array, Array]:
    times = low[:, None] + (high - low)[:, None] * POINTS
    return times.ravel(), np.repeat((low + high) / 2, len(POINTS))


def ceiling(values: Array) -> Array:
    """The top of a function in a cell, allowing it twice the curvature that its samples show."""
    with np.errstate(all="ignore"):
        bend = np.maximum(-np.diff(values, 2).min(-1), 0) + np.abs(np.diff(values, 3)).max(-1)
        bend = 2 * bend[..., None] + 1e-300
        rise = np.diff(values)
        at = np.clip(0.5 + rise / bend, 0, 1)
        top = (values[..., :-1] + rise * at + bend / 2 * at * (1 - at)).max(-1)
    return np.where(np.isnan(top), np.inf, top)


def excesses(
    bounds: Sequence[Bound], breaks: Array, allowance: float, deadline: Deadline = UNLIMITED
) -> tuple[Array, Array]:
    """The times at which no bound stays within `allowance`, and the least bound at each."""
    low, high = cells(breaks)
    failed_times, failed_values = [], []
    for depth in range(_DEPTH):
        least = np.full((len(low), len(POINTS)), np.inf)
        for bound in bounds:
            deadline.check()
            if len(low):
                values = bound(*cell_times(low, high)).reshape(least.shape)
                unsettled = ceiling(values) > allowance
                low, high, least = (
                    low[unsettled],
                    high[unsettled],
                    np.fmin(least, values)[unsettled],
                )
        last = depth == _DEPTH - 1 or len(low) > _MOST_CELLS
        failed = (least.max(1) > allowance) | last
        failed_times.append(
            (low + (high - low) * POINTS[least.argmax(1)].clip(1e-6, 1 - 1e-6))[failed]
        )
        failed_values.append(np.maximum(least.max(1), allowance)[failed])
        low, high = low[~failed], high[~failed]
        if not len(low):
            break
        middle = (low + high) / 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return np.concatenate(failed_times), np.concatenate(failed_values)
