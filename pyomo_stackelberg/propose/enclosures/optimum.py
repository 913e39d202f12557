"""The worst trajectory of a relaxation, where nothing holds it back."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...certify.cells.majorants import Weights
from ...certify.cells.support import Recursion, Summands
from ...problem import Array

_FRANK_WOLFE_STEPS = 8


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
    """About where each slope'z + z'bend z / 2 is largest at its node, by Frank-Wolfe steps."""
    (read,) = np.nonzero(slopes.any(0) | bends.any((0, 1)))
    point, nudges = start, np.vstack([np.zeros(widths.shape[1]), np.eye(widths.shape[1])[read]])
    for attempt in range(_FRANK_WOLFE_STEPS):
        gradient = slopes + (bends @ point[:, :, None])[:, :, 0]
        sizes = (np.abs(slopes) * widths).sum(1) + (
            np.abs(bends) @ widths[:, :, None] * widths[:, :, None]
        ).sum((1, 2))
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
