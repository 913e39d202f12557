"""Finds the worst trajectory of a relaxation: by its adjoint, or by a linear programme."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ...certify.cells.majorants import Majorant, Weights
from ...certify.cells.support import Recursion, Summands
from ...problem import Array
from .. import TINY
from . import costs

_FRANK_WOLFE_STEPS = 8
"""A concave peak is only a point of expansion, so these few steps find it well enough."""
_DIFFERENCE = 1e-5
"""A support function is differentiated by finite differences of this relative size."""
_TIE = 1e-9
"""Boxes whose reach differs by less than this share of the range count as equal."""

_PRICE = 1e3
"""The price of leaving the relaxation or a rule by one width. It keeps the programme feasible."""
_THINNEST = 1e-3
"""No state's unit is below this share of its largest, which keeps the programme well scaled."""
_NEGLIGIBLE = 1e-9
"""Smaller entries are left out of the programme's scaled matrix, to keep it sparse."""
_FAR = 10
"""A rule's scaled offset is clipped to this, since the boxes reach only to 1."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """The worst trajectory of a relaxation, and the multipliers of what holds it back."""

    path: Array
    """The trajectory's distance from the centre, by node."""
    start: Array
    """The share that each box of the start's summands has in it. `later` holds each step's."""
    later: Array
    weights: Weights


def _chosen(summands: Summands, adjoints: Array) -> tuple[Array, Array]:
    """Return the shares of the boxes that reach furthest, and the point that they add up to."""
    heights = summands.heights(adjoints[:, :, None])[:, :, 0]
    shares = np.zeros_like(heights)
    for a, b in pairwise(summands.edges):
        own = heights[:, a:b]
        ties = own >= own.max(1, keepdims=True) - _TIE * np.ptp(own, axis=1, keepdims=True)
        shares[:, a:b] = ties / np.maximum(ties.sum(1, keepdims=True), 1)
    middle, radius = np.split((shares[:, None] @ summands.boxes)[:, 0], 2, axis=1)
    return shares, middle + np.sign(adjoints) * radius


def unconstrained(recursion: Recursion, objective: Array) -> Optimum:
    """Return the trajectory that maximises `objective` if boxes and rules are ignored."""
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
    """Estimate where each slope'z + z'bend z / 2 is largest at its node, by Frank-Wolfe steps."""
    (read,) = np.nonzero(slopes.any(0) | bends.any((0, 1)))
    point, nudges = start, np.vstack([np.zeros(widths.shape[1]), np.eye(widths.shape[1])[read]])
    curvature = (np.abs(bends) @ widths[:, :, None] * widths[:, :, None]).sum((1, 2))
    sizes = (np.abs(slopes) * widths).sum(1) + curvature
    moves = _DIFFERENCE * sizes[:, None] / widths
    for attempt in range(_FRANK_WOLFE_STEPS):
        gradient = slopes + (bends @ point[:, :, None])[:, :, 0]
        # A support function's gradient is the furthest point.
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


class _Block:
    """Numbers the rows or the columns of a sparse matrix, and collects its entries."""

    def __init__(self) -> None:
        self.levels, self._entries = np.zeros(0), list[list[Array]]()

    def new(self, levels: Array) -> Array:
        """Return the indices of new rows with these right sides, or columns with these costs."""
        places = len(self.levels) + np.arange(levels.size).reshape(levels.shape)
        self.levels = np.append(self.levels, levels)
        return places

    def add(self, rows: Array, columns: Array, values: Array | float) -> None:
        self._entries.append([each.ravel() for each in np.broadcast_arrays(rows, columns, values)])

    def system(self, columns: int) -> tuple[Any, Array]:
        from scipy.sparse import csr_array

        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        kept, shape = np.abs(value) > _NEGLIGIBLE, (len(self.levels), columns)
        return csr_array((value[kept], (row[kept], column[kept])), shape=shape), self.levels


class Programme:
    """A relaxation with its boxes and rules, as a linear programme that is solved once."""

    def __init__(
        self,
        recursion: Recursion,
        rules: Sequence[Majorant],
        widths: Array,
        spend: Callable[[float], None],
    ) -> None:
        self._spend = spend
        n, zeros = widths.shape[1], np.zeros_like(recursion.sizes)
        units = np.hstack([widths, recursion.sizes[:, n:]])
        self._widths, self._units = widths, np.maximum(units, _THINNEST * units.max(0))
        self._columns, self._equal, self._at_most = _Block(), _Block(), _Block()
        self._z = self._columns.new(zeros)
        self._shares = self._add_steps(recursion)
        self._rules = [self._add_rule(rule) for rule in rules]

    def _add_steps(self, recursion: Recursion) -> list[Array]:
        columns, equal, at_most, units = self._columns, self._equal, self._at_most, self._units
        z, zeros, n = self._z, np.zeros_like(units), self._widths.shape[1]
        up, down, relief = (columns.new(zeros + price) for price in (0, 0, _PRICE))
        steps, radii, shares = equal.new(zeros), at_most.new(zeros), []
        for own, sign in ((z, -1), (up, 1), (down, -1)):
            equal.add(steps, own, sign)
        M = recursion.M * units[:-1, None, :n] / units[1:, :, None]
        equal.add(steps[1:, :, None], z[:-1, None, :n], M)
        for own, sign in ((up, 1), (down, 1), (relief, -1)):
            at_most.add(radii, own, sign)
        for summands, nodes in ((recursion.start, np.s_[:1]), (recursion.path, np.s_[1:])):
            shares.append(own := columns.new(np.zeros(summands.boxes.shape[:2])))
            middle, radius = np.split(summands.boxes / np.tile(units[nodes], 2)[:, None], 2, axis=2)
            equal.add(steps[nodes, None], own[:, :, None], middle)
            at_most.add(radii[nodes, None], own[:, :, None], -radius)
            for a, b in pairwise(summands.edges):
                equal.add(equal.new(np.ones((len(own), 1))), own[:, a:b], 1)
        return shares

    def _add_rule(self, rule: Majorant) -> tuple[Array, Array]:
        nodes, n = rule.nodes[:, 0], self._widths.shape[1]
        slopes = rule.slopes * self._units[nodes, :n] * np.isfinite(rule.offsets[:, :1])
        size = np.abs(slopes).sum(1) + TINY
        rows = self._at_most.new((rule.offsets[:, 0] / size).clip(-_FAR, _FAR))
        self._at_most.add(rows[:, None], self._z[nodes, :n], -slopes / size[:, None])
        self._at_most.add(rows, self._columns.new(np.full(len(rows), _PRICE)), -1)
        return rows, size

    def maximise(self, node: int, slopes: Array, offsets: Array) -> Optimum | None:
        """Maximise the least of some linear functions of the states at a node, or return None."""
        from scipy.optimize import linprog  # slow to import, and linear games never need it

        n, z, units = self._widths.shape[1], self._z, self._units
        slopes = slopes * units[node, :n]
        scale = np.abs(slopes).sum(1).max() + TINY
        least, rows = self._columns.new(-np.ones(1)), self._at_most.new(offsets / scale)
        self._at_most.add(rows[:, None], z[node, :n], -slopes / scale)
        self._at_most.add(rows, least, 1)
        cost = self._columns.levels
        bounds = np.tile([0, np.inf], (len(cost), 1))
        bounds[z], bounds[least] = (-np.inf, 0), (-np.inf, np.inf)
        bounds[z[:, :n]] = (self._widths / units[:, :n])[:, :, None] * [-1, 1]
        systems = (*self._at_most.system(len(cost)), *self._equal.system(len(cost)))
        entries = systems[0].nnz + systems[2].nnz
        options = {"maxiter": costs.most_pivots(entries)}
        try:
            found = linprog(cost, *systems, bounds, method="highs-ds", options=options)
        except ValueError:  # a number that is not finite
            return None
        self._spend(costs.of_programme(entries, found.nit))
        if not found.success:
            return None
        by_entry = -(found.lower.marginals + found.upper.marginals)[z] * scale / units
        by_rule = [-found.ineqlin.marginals[rows] * scale / size for rows, size in self._rules]
        start, later = (found.x[each] for each in self._shares)
        return Optimum(found.x[z] * units, start, later, Weights(by_rule, by_entry))
