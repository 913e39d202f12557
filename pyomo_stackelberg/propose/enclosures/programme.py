"""A relaxation as a linear programme, with each state in its box and the follower's rules kept."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ...certify.cells.majorants import Majorant, Weights
from ...certify.cells.support import Recursion
from ...problem import Array
from . import costs
from .optimum import Optimum

_PRICE = 1e3
"""Of leaving the relaxation or a rule by one width. It keeps the programme feasible."""
_THINNEST = 1e-3
"""No unit is smaller than this share of the same state's largest."""


class _Block:
    """Numbers for rows or columns, and a sparse matrix that is put together by broadcasting."""

    def __init__(self) -> None:
        self.levels, self._entries = np.zeros(0), list[list[Array]]()

    def new(self, levels: Array) -> Array:
        """`levels` are right sides, or for columns their costs."""
        places = len(self.levels) + np.arange(levels.size).reshape(levels.shape)
        self.levels = np.append(self.levels, levels)
        return places

    def add(self, rows: Array, columns: Array, values: Array | float) -> None:
        self._entries.append([each.ravel() for each in np.broadcast_arrays(rows, columns, values)])

    def system(self, columns: int) -> tuple[Any, Array]:
        from scipy.sparse import csr_array

        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        kept, shape = np.abs(value) > 1e-9, (len(self.levels), columns)
        return csr_array((value[kept], (row[kept], column[kept])), shape=shape), self.levels


class Programme:
    """It is solved once."""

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
        size = np.abs(slopes).sum(1) + 1e-300
        rows = self._at_most.new((rule.offsets[:, 0] / size).clip(-10, 10))
        self._at_most.add(rows[:, None], self._z[nodes, :n], -slopes / size[:, None])
        self._at_most.add(rows, self._columns.new(np.full(len(rows), _PRICE)), -1)
        return rows, size

    def maximise(self, node: int, slopes: Array, offsets: Array) -> Optimum | None:
        """The least of some linear functions of the states at one node."""
        from scipy.optimize import linprog  # slow to import, and linear games never need it

        n, z, units = self._widths.shape[1], self._z, self._units
        slopes = slopes * units[node, :n]
        scale = np.abs(slopes).sum(1).max() + 1e-300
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
