"""Chooses where to split a cell: across whatever loosens its bound most."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...certify.cells import Boxes, Cell, Split
from ...certify.cells.majorants import Majorant, combined
from ...certify.cells.remainders import Rows
from ...certify.cells.support import Inequality
from ...problem import Array
from .. import TINY
from . import slopes
from .adviser import Adviser

_CONSTANT_SHARE = 0.25
"""A constant that causes this share of the loss is split before any state."""
_MIDDLE = 0.6
"""A state is split within this share of its width from the middle, so that both halves shrink."""
_NEARBY = 0.08
"""A split is taken to narrow the boxes on this share of the steps around it."""
_BROKEN = 0.02
"""A rule that fails by this share of its curvature over the box decides the split."""
_FLAT = 1e-6
"""A secant that rises by less than this share of its function's curvature is flat."""


def constant_shares(adviser: Adviser, M: Array, boxes: Boxes) -> Array:
    """Estimate the share of each width that each constant causes, by node, state and constant."""
    steps, bounds = adviser.cell.steps, adviser.cell.bounds
    game, n = steps.system.game, boxes.low.shape[1]
    ends, points = np.array([bounds[each] for each in game.v]), slopes.numbers(steps.at_start, 1, 1)
    points = np.tile(points[0], (2 * len(ends), 1))
    moves = np.diag(np.diff(ends, axis=1)[:, 0] / 2)
    points[:, game.v] = ends.mean(1) + np.vstack([moves, -moves])
    high, low = np.split(adviser.fitter(steps.system.start).value(points)[0][:, :n], 2)
    effects = [(high - low).T / 2]
    for each in M[:, :n]:
        effects.append(each @ effects[-1])
    sizes = np.abs(np.nan_to_num(effects))
    return np.asarray(sizes / np.maximum(sizes.sum(2), boxes.at_nodes)[:, :, None])


def constant_split(cell: Cell, index: int) -> Split:
    return Split("constant", index, 0, sum(cell.bounds[cell.steps.system.game.v[index]]) / 2)


class _Secant(NamedTuple):
    """A majorant and its function on the relaxation's worst trajectory, by span."""

    values: Array
    gaps: Array
    curvature: Array
    shares: Array
    """Each state's share of the curvature."""


class Losses:
    """What the bound of one pass loses to the widths of its boxes. `adviser` guided that pass."""

    def __init__(self, adviser: Adviser) -> None:
        assert adviser.cell.boxes is not None and adviser.found is not None
        self._adviser, self._host, self._found = adviser, adviser.cell.boxes, adviser.found
        self._steps, self._widths = adviser.cell.steps, adviser.cell.boxes.at_nodes
        self._points = slopes.numbers(self._steps.at_nodes(self._host), len(self._widths), 1)

    def _secant(self, rows: Rows, majorant: Majorant, spans: Array, end: int) -> _Secant:
        adviser, nodes = self._adviser, majorant.nodes[spans, end]
        fitter, points = adviser.fitter(rows), self._points[nodes]
        curvature = fitter.fit(points, self._widths[nodes])[1][:, 0] + TINY
        points[:, 0, rows.states] = adviser.states[nodes]
        values, z = fitter.value(points[:, 0])[0][:, 0], self._found.path[nodes, : len(rows.states)]
        gaps = (majorant.slopes[spans] * z).sum(1) + majorant.offsets[spans, end] - values
        # No split closes the gap between a concave function and its tangent.
        touch, bend = (each[spans] for each in adviser.tangents[rows])
        gaps += ((z - touch) * (bend @ (z - touch)[:, :, None])[:, :, 0]).sum(1) / 2
        total = curvature.sum(1)
        return _Secant(
            *map(np.nan_to_num, (values, gaps.clip(0), total, curvature / total[:, None]))
        )

    @cached_property
    def _of_rules(self) -> tuple[Array, Array]:
        """The loss to the rules' majorants, and how far they let a rule fail, by node and state."""
        adviser, system = self._adviser, self._steps.system
        losses, broken = np.zeros((2, *self._widths.shape))
        rules = [rule for rule in system.state_rules if len(self._steps.nodes_of(rule))]
        for k, (rule, majorant) in enumerate(zip(rules, adviser.rules, strict=True)):
            rows, nodes = system.rows(rule, -1), majorant.nodes[:, 0]
            if rows.terms:
                secant = self._secant(rows, majorant, np.arange(len(nodes)), 0)
                if weights := self._found.weights.rules:
                    losses[nodes] += (weights[k] * secant.gaps)[:, None] * secant.shares
                depth = np.minimum(-secant.values, secant.gaps)
                depth *= depth > _BROKEN * secant.curvature
                broken[nodes] += depth[:, None] * secant.shares
        return losses, broken

    @cached_property
    def by_state(self) -> Array:
        """An estimate of what the bound would gain if each box at each node had no width."""
        adviser, cell = self._adviser, self._adviser.cell
        assert cell.target is not None
        # A box that holds the worst trajectory back is itself loose by the earlier remainders.
        entries = self._found.weights.entries.copy()
        entries[:, : self._widths.shape[1]] = 0
        legal = combined(replace(self._found.weights, entries=entries), adviser.rules, self._host)
        adjoints = adviser.recursion.adjoints((adviser.objective - legal.slopes)[:, :, None])
        lengths = np.diff(self._steps.breaks)[:, None]
        losses = self._of_rules[0].copy()
        losses[1:] += lengths * (np.abs(adjoints[1:]) * adviser.remainders).sum(1)
        if (rows := self._steps.system.rows(cell.target.condition, 1)).terms:
            secant = self._secant(rows, adviser.target, np.array([adviser.span]), adviser.end)
            # Under a flat secant, as of a square on a symmetric box, the middle is worst too.
            rise = np.abs(adviser.target.slopes[adviser.span]) @ self._widths[adviser.node]
            gaps = secant.curvature if rise < _FLAT * secant.curvature[0] else secant.gaps
            losses[adviser.node] += gaps[0] * secant.shares[0]
        return np.nan_to_num(losses)

    @property
    def breaks_rules(self) -> bool:
        return bool(self._of_rules[1].any())

    def left_in(self, boxes: Boxes) -> float:
        """Return the share of the loss that remains on these narrower boxes."""
        squares = np.minimum(boxes.at_nodes / self._widths, 1) ** 2
        shares = [
            (each * squares).sum() / each.sum()
            for each in (self.by_state, self._of_rules[1])
            if each.any()
        ]
        return float(min(shares, default=1))

    def of_window(self, cell: Cell) -> float:
        """Return by how much the cut is weakened by having to serve all watched spans."""
        adviser = self._adviser
        target, spans = adviser.target, cell.watched[self._spans]
        if spans.sum() < 2:
            return 0.0
        leads = adviser.recursion.tops(
            target.nodes[spans, adviser.end],
            target.slopes[spans],
            (),
            Inequality(adviser.objective, 0),
        )
        offsets = target.offsets[:, adviser.end]
        return float((leads + offsets[spans]).max() - offsets[adviser.span])

    @property
    def _spans(self) -> Array:
        nodes = self._adviser.target.nodes[:, 0]
        return nodes if len(self._adviser.cell.watched) > 1 else np.zeros(1, int)

    def time_split(self, cell: Cell) -> Split:
        """Split the watched spans at their widest gap, or else in the middle."""
        spans = np.flatnonzero(cell.watched)
        gaps = np.diff(spans)
        after = int(gaps.argmax()) + 1 if gaps.max() > 1 else len(spans) // 2
        return Split("time", 0, 0, float(spans[after]))

    def split(self, cell: Cell) -> Split:
        """Choose a split of a constant or a state for `cell`, which is the outcome of the pass."""
        assert cell.boxes is not None
        game, losses, broken = self._steps.system.game, self.by_state, self._of_rules[1]
        losses = broken if broken.any() and not self._is_minor(cell) else losses
        if game.v:
            shares = constant_shares(self._adviser, self._adviser.recursion.M, self._host)
            scores = (losses[:, :, None] * shares).sum((0, 1))
            if not game.w or scores.max() >= _CONSTANT_SHARE * losses.sum():
                return constant_split(cell, int(scores.argmax()))
        scores = losses if losses is broken else self._felt(losses, cell.boxes)
        node, state = map(int, np.unravel_index(scores.argmax(), scores.shape))
        middle, width = cell.boxes.centre.ends[node, state], cell.boxes.at_nodes[node, state]
        value = self._adviser.states[node, state] if losses is broken else middle
        value = np.clip(value, middle - _MIDDLE * width, middle + _MIDDLE * width)
        return Split("state", state, node, float(value))

    def _felt(self, losses: Array, boxes: Boxes) -> Array:
        """Return the loss that a split of each box would reach, in it and in the boxes nearby.

        A split does less for a neighbour that is wider than its own box.
        """
        offsets = np.arange(len(losses))
        nearness = np.exp(-np.abs(offsets[:, None] - offsets) / (_NEARBY * len(losses)))
        widths = boxes.at_nodes
        shares = np.minimum(widths[:, None] / widths, 1) ** 2
        return np.asarray((nearness[:, :, None] * shares * losses).sum(1))

    def _is_minor(self, cell: Cell) -> bool:
        """Return whether the dynamics lose so much that a broken rule can wait."""
        excess = cell.tops[cell.watched].max() - cell.level
        return bool(self.by_state.sum() - self._of_rules[0].sum() > excess)
