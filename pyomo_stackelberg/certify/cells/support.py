"""Upper bounds on linear functions of z[k + 1] = M[k] z[k] + a point of some convex sets.

A function is given by its slopes at each node, and bounded through its adjoints. All is in plain
floating point, and a pad that is proportional to the adjoints covers every rounding.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...problem import Array
from ..arithmetic.models import above

PAD = 2.0**-34
"""The pad on a sum, relative to its terms. It is well above 100,000 roundings."""
_AT_ONCE = 400_000
"""The number of entries in the adjoints of one batch, which should stay in the cache."""
_SEARCH = (4.0, 2.0, 1.4)
"""The factors by which a cut's multiplier is varied in turn."""


@dataclass(frozen=True, eq=False)
class Summands:
    """At each of some nodes, a sum of sets that are each the convex hull of some boxes."""

    boxes: Array
    """Each box as its middle followed by its radius, by node and box."""
    edges: Array
    """The places at which the boxes of each set begin."""

    def heights(self, adjoints: Array) -> Array:
        """Return the support function of each box along the adjoints, by node, box and function."""
        both = np.concatenate([adjoints, np.abs(adjoints)], axis=1)
        return np.asarray(self.boxes[: len(adjoints)] @ both)

    def support(self, adjoints: Array) -> Array:
        heights = self.heights(adjoints)
        return np.sum([heights[:, a:b].max(1).sum(0) for a, b in pairwise(self.edges)], axis=0)

    @property
    def sizes(self) -> Array:
        middle, radius = np.split(self.boxes, 2, axis=2)
        return np.maximum.reduceat(np.abs(middle) + radius, self.edges[:-1], axis=1).sum(1)


@dataclass(frozen=True, eq=False)
class Inequality:
    """The sum of slopes[k]'z[k] is at most `bound`."""

    slopes: Array
    bound: float


@dataclass(frozen=True, eq=False)
class _Cut:
    adjoints: Array
    bound: float
    slack: float
    """How far the bound is above the function's least value."""
    spread: float


@dataclass(frozen=True, eq=False)
class Recursion:
    """The recursion z[k + 1] = M[k] z[k] + a point of `path`, with z[0] in `start`."""

    M: Array
    """Its columns are for the first entries of z. The other entries do not carry over."""
    start: Summands
    path: Summands
    reach: Array
    """Bounds on those first entries, by node."""

    @cached_property
    def sizes(self) -> Array:
        """A bound on |z| at each node, and on each term that z is the sum of."""
        carried = (np.abs(self.M) @ self.reach[:-1, :, None])[..., 0]
        return above(np.vstack([self.start.sizes, carried + self.path.sizes]))

    def adjoints(self, slopes: Array) -> Array:
        """Return the adjoints of `slopes`, by node, entry and function.

        Later nodes may be missing.
        """
        adjoints, turned = slopes.copy(), self.M.swapaxes(1, 2)
        carried = adjoints[:, : turned.shape[1]]
        for k in reversed(range(len(slopes) - 1)):
            carried[k] += turned[k] @ adjoints[k + 1]
        return adjoints

    def _pad(self, adjoints: Array) -> Array:
        sizes = self.sizes[: len(adjoints)].ravel()
        return above(PAD * (sizes @ np.abs(adjoints).reshape(len(sizes), -1)))

    def _support(self, adjoints: Array) -> Array:
        return self.start.support(adjoints[:1]) + self.path.support(adjoints[1:])

    def _cut(self, inequality: Inequality) -> _Cut:
        adjoints = self.adjoints(inequality.slopes[:, :, None])
        bound = inequality.bound + PAD * abs(inequality.bound) + self._pad(adjoints)[0]
        high, low = self._support(np.concatenate([adjoints, -adjoints], axis=2))
        return _Cut(adjoints, bound, bound + low, high + low)

    def _tops(self, adjoints: Array, cuts: Sequence[_Cut]) -> Array:
        """Bound each function plus m times each cut's slack, which is valid for any m >= 0."""
        rest = self._pad(adjoints)
        tops = self._support(adjoints) + rest
        spread = tops + self._support(-adjoints) if cuts else tops
        for cut in cuts:
            best = np.zeros(len(tops))
            trial = np.abs(spread) / np.sqrt(4 * cut.spread * cut.slack + 1e-300)
            least = np.full(len(tops), np.inf)
            for factor in (1.0, *_SEARCH):
                for weight in (trial * each for each in {factor, 1 / factor}):
                    top = self._support(adjoints - weight * cut.adjoints) + weight * cut.bound
                    best, least = np.where(top < least, weight, best), np.fmin(top, least)
                trial = best
            best = np.where(least + rest < tops, best, 0)
            tops = np.where(best > 0, least + rest, tops)
            adjoints, rest = adjoints - best * cut.adjoints, rest + best * cut.bound
        return tops

    def tops(
        self,
        nodes: Array,
        slopes: Array,
        cuts: Sequence[Inequality] = (),
        less: Inequality | None = None,
    ) -> Array:
        """Bound each slopes[i]'z[nodes[i]] where the cuts hold. It is -inf if they cannot hold.

        The function of `less` is taken from each, and its bound added. So where that inequality
        holds, these are bounds too.
        """
        own = [self._cut(each) for each in cuts]
        if any(cut.slack < 0 for cut in own):
            return np.full(len(nodes), -np.inf)
        own = [cut for cut in own if cut.slack < cut.spread]
        shift = less and self._cut(less)
        tops, order = np.empty(len(nodes)), np.argsort(nodes, kind="stable")
        for batch in np.array_split(order, 1 + len(nodes) * self.sizes.size // _AT_ONCE):
            if len(batch):
                count = len(self.sizes) if own or shift else nodes[batch].max() + 1
                forcing = np.zeros((count, self.sizes.shape[1], len(batch)))
                forcing[nodes[batch], : slopes.shape[1], np.arange(len(batch))] = slopes[batch]
                adjoints = self.adjoints(forcing)
                if shift:
                    rest = self._pad(adjoints) + shift.bound
                    tops[batch] = self._tops(adjoints - shift.adjoints, own) + rest
                else:
                    tops[batch] = self._tops(adjoints, own)
        return np.where(np.isnan(tops), np.inf, tops)
