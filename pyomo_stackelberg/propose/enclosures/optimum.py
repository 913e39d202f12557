"""The worst trajectory of a relaxation, and the multipliers of what holds it back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...certify.cells.majorants import Majorant, Weights
from ...certify.cells.support import Recursion, Summands
from ...problem import Array

_FRANK_WOLFE_STEPS = 8
_PRICE = 1e3
"""Of leaving the relaxation by one width. It keeps the programme feasible."""


@dataclass(frozen=True, eq=False)
class Optimum:
    path: Array
    """By node, as the distance from the centre."""
    start: Array
    """The share of each box of the summands."""
    later: Array
    weights: Weights


def _chosen(summands: Summands, adjoints: Array) -> tuple[Array, Array]:
    """The shares of the boxes that reach furthest, and the point that they add up to."""
    heights = summands.heights(adjoints[:, :, None])[:, :, 0]
    shares = np.zeros_like(heights)
    for a, b in pairwise(summands.edges):
        own = heights[:, a:b]
        ties = own >= own.max(1, keepdims=True) - 1e-9 * np.ptp(own, axis=1, keepdims=True)
        shares[:, a:b] = ties / np.maximum(ties.sum(1, keepdims=True), 1)
    middle, radius = np.split((shares[:, None] @ summands.boxes)[:, 0], 2, axis=1)
    return shares, middle + np.sign(adjoints) * radius


def unconstrained(recursion: Recursion, objective: Array) -> Optimum:
    adjoints = recursion.adjoints(objective[:, :, None])[:, :, 0]
    start, first = _chosen(recursion.start, adjoints[:1])
    later, path = _chosen(recursion.path, adjoints[1:])
    path = np.vstack([first, path])
    for k, M in enumerate(recursion.M):
        path[k + 1] += M @ path[k, : M.shape[1]]
    return Optimum(path, start, later, Weights([], np.zeros_like(objective)))


def concave_peaks(
    recursion: Recursion, nodes: Array, slopes: Array, bends: Array, start: Array, widths: Array
) -> Array:
    """About where each slope'z + z'bend z / 2 is largest at its node, by Frank and Wolfe's method."""
    (read,) = np.nonzero(slopes.any(0) | bends.any((0, 1)))
    point, nudges = start, np.vstack([np.zeros(widths.shape[1]), np.eye(widths.shape[1])[read]])
    for attempt in range(_FRANK_WOLFE_STEPS):
        gradient = slopes + (bends @ point[:, :, None])[:, :, 0]
        sizes = (np.abs(slopes) * widths).sum(1) + (np.abs(bends) @ widths[:, :, None] * widths[:, :, None]).sum((1, 2))
        # A support function's gradient is the furthest point.
        moves = 1e-5 * sizes[:, None] / widths
        directions = (gradient + nudges[:, None] * moves).reshape(-1, widths.shape[1])
        tops = recursion.tops(np.tile(nodes, len(nudges)), directions).reshape(len(nudges), -1)
        furthest = np.zeros_like(point)
        furthest[:, read] = np.nan_to_num((tops[1:] - tops[0]).T / moves[:, read])
        step = furthest.clip(-widths, widths) - point
        curve = -(step * (bends @ step[:, :, None])[:, :, 0]).sum(1)
        share = np.nan_to_num((gradient * step).sum(1) / curve).clip(0, 1)
        # The start need not be reachable, so the first step leaves it altogether.
        point = point + step * (share[:, None] if attempt else 1)
    return point


class _Rows:
    """A sparse matrix that is put together from broadcast blocks."""

    def __init__(self) -> None:
        self.count, self._entries = 0, list[list[Array]]()

    def new(self, *shape: int) -> Array:
        rows = self.count + np.arange(int(np.prod(shape))).reshape(shape)
        self.count += rows.size
        return rows

    def add(self, rows: Array, columns: Array, values: Array | float) -> None:
        self._entries.append([each.ravel() for each in np.broadcast_arrays(rows, columns, values)])

    def matrix(self, columns: int):  # type: ignore[no-untyped-def]
        from scipy.sparse import csr_array

        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        kept = np.abs(value) > 1e-9
        return csr_array((value[kept], (row[kept], column[kept])), shape=(self.count, columns))


def constrained(
    recursion: Recursion, objective: Array, rules: Sequence[Majorant], widths: Array
) -> Optimum | None:
    """By a linear programme, with each state within its `widths` and the rules kept."""
    from scipy.optimize import linprog  # slow to import, and linear games never need it

    n, shape = widths.shape[1], objective.shape
    units = recursion.sizes.copy()
    units[:, :n] = np.maximum(widths, 1e-3 * widths.max(0))
    units[:, n:] += 1e-3 * units[:, n:].max(0)
    columns, equal, at_most = _Rows(), _Rows(), _Rows()
    z, up, down, relief = (columns.new(*shape) for _ in range(4))
    steps, radii = equal.new(*shape), at_most.new(*shape)
    for own, sign in ((z, -1), (up, 1), (down, -1)):
        equal.add(steps, own, sign)
    equal.add(
        steps[1:, :, None], z[:-1, None, :n], recursion.M * units[:-1, None, :n] / units[1:, :, None]
    )
    for own, sign in ((up, 1), (down, 1), (relief, -1)):
        at_most.add(radii, own, sign)
    shares, levels = [], [np.zeros(steps.size)]
    for summands, nodes in ((recursion.start, np.s_[:1]), (recursion.path, np.s_[1:])):
        shares.append(own := columns.new(*summands.boxes.shape[:2]))
        middle, radius = np.split(summands.boxes / np.tile(units[nodes], 2)[:, None], 2, axis=2)
        equal.add(steps[nodes, None], own[:, :, None], middle)
        at_most.add(radii[nodes, None], own[:, :, None], -radius)
        for a, b in pairwise(summands.edges):
            equal.add(equal.new(len(own), 1), own[:, a:b], 1)
            levels.append(np.ones(len(own)))
    ceilings, kept, slacks = [np.zeros(radii.size)], [], [relief]
    for rule in rules:
        nodes, usable = rule.nodes[:, 0], np.isfinite(rule.offsets[:, 0])
        slopes = rule.slopes * units[nodes, :n] * usable[:, None]
        size = np.abs(slopes).sum(1) + 1e-300
        kept.append((rows := at_most.new(len(nodes)), size))
        slacks.append(columns.new(len(nodes)))
        at_most.add(rows[:, None], z[nodes, :n], -slopes / size[:, None])
        at_most.add(rows, slacks[-1], -1)
        ceilings.append((rule.offsets[:, 0] / size).clip(-10, 10))
    scale = np.abs(objective * units).sum() + 1e-300
    cost, bounds = np.zeros(columns.count), np.tile([0, np.inf], (columns.count, 1))
    cost[z] = -objective * units / scale
    cost[np.concatenate([each.ravel() for each in slacks])] = _PRICE
    bounds[z] = -np.inf, 0
    bounds[z[:, :n]] = (widths / units[:, :n])[:, :, None] * [-1, 1]
    try:
        found = linprog(
            cost,
            at_most.matrix(len(cost)),
            np.concatenate(ceilings),
            equal.matrix(len(cost)),
            np.concatenate(levels),
            bounds,
            method="highs-ds",
        )
    except ValueError:  # a number that is not finite
        return None
    if not found.success:
        return None
    entries = -(found.lower.marginals + found.upper.marginals)[z] * scale / units
    by_rule = [-found.ineqlin.marginals[rows] * scale / size for rows, size in kept]
    return Optimum(found.x[z] * units, *(found.x[s] for s in shares), Weights(by_rule, entries))
