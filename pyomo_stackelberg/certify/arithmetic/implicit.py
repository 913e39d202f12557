"""Encloses the root z(p) of implicit equations g(z, p) = 0, which `problem/implicit.py` defines.

Floating point only suggests the boxes. With C a rough inverse of the Jacobian J, the proof is:

- *At most one root.* If C J is an H-matrix over a box, then g is one-to-one on it.
- *At least one.* If component i of C g changes sign between the box's two faces in direction i,
  for each i, then the box holds a root (Poincare-Miranda).
- *The right one.* The line from the anchor to p is covered by such boxes, and each two neighbours
  have at most one root between them. So the root moves smoothly from the anchor's to this one.

Where any of that fails, the result is NaN.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache

import casadi as ca
import numpy as np

from ...problem import Array
from ...problem.batch import Batch
from ...problem.implicit import ImplicitBlock
from ...problem.tape import Tape
from . import functions
from .intervals import Interval
from .models import DEGREE, ROUNDOFF, Model, above

_LINKS = (1, 4, 16, 64)
"""The numbers of boxes that are tried along the line from the anchor."""
_WIDENINGS = 10
_SWEEPS = 4
_TINY = 1e-100
"""A floor that keeps widths and weights well above the allowance for underflow."""


def _entries(function: ca.Function, *more: ca.Function) -> Tape:
    """Return one tape of these functions of (z, p), with matrices listed row by row."""
    z, p = function.sx_in()
    parts = (ca.vec(each(z, p).T) for each in (function, *more))
    return Tape.record(ca.vertcat(z, p), ca.vertcat(*parts))


def _evaluated(tape: Tape, inputs: Sequence[Interval | Model]) -> list[Interval | Model]:
    numbers = {k: Interval.of for k, step in enumerate(tape.steps) if step[0] == "number"}
    return tape.replay(inputs, functions.MIXED, numbers)


def _columns(box: Interval) -> list[Interval]:
    return [box[..., k] for k in range(box.low.shape[-1])]


def _stacked(columns: Sequence[Interval | Model], shape: tuple[int, ...]) -> Interval:
    ranges = [each.range if isinstance(each, Model) else each for each in columns]
    low, high = np.empty((2, *shape, len(ranges)))
    for k, each in enumerate(ranges):
        low[..., k], high[..., k] = each.low, each.high
    return Interval(low, high)


def _joined(*boxes: Interval) -> Interval:
    return Interval(*(np.concatenate([getattr(b, end) for b in boxes]) for end in ("low", "high")))


def _hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high))


def _total(terms: Interval) -> Interval:
    """Return the sum over the last axis."""
    first, *rest = _columns(terms)
    return sum(rest, first)


def _beside_diagonal(matrix: Interval, vector: Array) -> Array:
    """Bound |M v| from above, for the off-diagonal part M of `matrix` and |v| <= `vector`."""
    sizes = matrix.magnitude * (1 - np.eye(vector.shape[-1]))
    return above((sizes * vector[..., None, :]).sum(-1))


def _solution_bound(matrix: Interval, right: Array) -> Array:
    """Bound |y| where M y = b, for M in `matrix` and |b| <= `right`. NaN unless all M are regular.

    Take any weights v > 0 under which the diagonal dominates each row, by a slack s. Then no |y| /
    v exceeds the largest b / s.
    """
    right = right + _TINY
    diagonal = matrix.least_magnitude.diagonal(axis1=-2, axis2=-1)
    weights = right / diagonal
    for _ in range(_SWEEPS if right.shape[-1] > 1 else 0):
        weights = (right + _beside_diagonal(matrix, weights)) / diagonal
    slack = (Interval.of(diagonal) * weights - _beside_diagonal(matrix, weights)).low
    shares = np.where(slack > 0, right / slack, np.nan)
    return above(weights * shares.max(-1, keepdims=True))


class _Equations:
    """The three proofs for one block. Boxes of z and of p have their components on a last axis."""

    def __init__(self, block: ImplicitBlock) -> None:
        self.block, self.residual = block, _entries(block.residual)
        self._both = _entries(block.residual, block.jacobian)
        low, high, p0 = (ca.SX.sym("p", block.coefficients) for _ in range(3))
        z = ca.SX.sym("z", block.size)
        anchor = ca.vertcat(p0, z)
        centre, *ends = block.spread(low, high, anchor.elements())
        noise = block.sizes(centre, low / 2 + high / 2)[1]
        self._spread = Batch([low, high, anchor], [centre, *ends, noise])
        self._roots = Batch([low, anchor], [ca.vertcat(*block(low, anchor))])
        self._inverse = Batch([z, low], [block.inverse(z, low).T])

    def roots(self, p: Array, anchor: Array) -> Array:
        """Return floating-point roots, which only suggest an enclosure and prove nothing."""
        flat = p.reshape(-1, p.shape[-1])
        (roots,) = self._roots(flat, np.tile(anchor, (len(flat), 1)))
        return roots.reshape(*p.shape[:-1], -1)

    def balanced(self, z: Interval, p: Interval) -> tuple[Array, Interval]:
        """Return C, and an enclosure of C J that is NaN unless g is defined all over the boxes."""
        count, n = z.low.shape
        (C,) = self._inverse(z.low / 2 + z.high / 2, p.low / 2 + p.high / 2)
        values = _stacked(_evaluated(self._both, _columns(z) + _columns(p)), (count,))
        J = values[:, n:].only_where(np.isfinite(values.magnitude.max(1, keepdims=True)))
        transposed = Interval(*(end.reshape(count, n, n).swapaxes(1, 2) for end in (J.low, J.high)))
        C = C.reshape(count, n, n)
        return C, _total(transposed[:, None] * C[:, :, None])

    def one_to_one(self, z: Interval, p: Interval) -> Array:
        """Return whether each box of z is shown to hold at most one root, for each p in its box."""
        return np.isfinite(_solution_bound(self.balanced(z, p)[1], z.high - z.low).max(1))

    def some_root(self, p: Interval, anchor: Array) -> Interval:
        """Return boxes that hold exactly one root for each p in its box, or NaN."""
        centre, *ends, noise = self._spread(p.low, p.high, np.tile(anchor, (len(p.low), 1)))
        pad, n = 16 * ROUNDOFF * noise + _TINY, self.block.size
        low, high = np.min([centre, *ends], axis=0) - pad, np.max([centre, *ends], axis=0) + pad
        signs = np.array([-1.0, 1.0])[:, None, None]
        for _ in range(_WIDENINGS):
            z = Interval(low, high)
            C, M = self.balanced(z, p)
            regular = np.isfinite(_solution_bound(M, high - low)).all(1)
            # `faces` is indexed by side, cell and direction. It holds the centre moved onto that
            # face. The rest of the face changes component i of C g by at most `across`.
            faces = np.where(
                np.eye(n, dtype=bool), np.array([low, high])[..., None], centre[:, None]
            )
            inputs = _columns(Interval.of(faces)) + _columns(p[:, None])
            outwards = _total(_stacked(_evaluated(self.residual, inputs), faces.shape[:-1]) * C)
            across = _beside_diagonal(M, (z - centre).magnitude)
            short = (across - outwards * signs).high
            proved = regular & (short <= 0).all((0, 2))
            hopeful = regular & ~proved & np.isfinite(short).all((0, 2))
            if not hopeful.any():
                break
            slopes = M.least_magnitude.diagonal(axis1=1, axis2=2)
            more = (1.5 * short.clip(0) / slopes + pad) * hopeful[:, None]
            low, high = low - more[0], high + more[1]
        return z.only_where(proved[:, None])

    def is_reached(self, z: Interval, p: Interval, anchor: Array, links: int) -> Array:
        """Return whether the root in `z` continues the anchor's, along `links` boxes."""
        count, origin = len(p.low), anchor[: self.block.coefficients]
        offsets = p - origin
        joints = _joined(*(offsets * (k / links) + origin for k in range(links + 1)))
        first = _first_root(self, anchor.tobytes())[np.zeros(count, int)]
        roots = _joined(first, self.some_root(_hull(joints[:-count], joints[count:]), anchor), z)
        linked = self.one_to_one(_hull(roots[:-count], roots[count:]), joints)
        return np.asarray(linked.reshape(links + 1, count).all(0))


_equations = cache(_Equations)


@lru_cache(64)
def _first_root(equations: _Equations, anchor_bytes: bytes) -> Interval:
    """Return a box that holds both the anchor's own z0 and a root for its p0."""
    anchor = np.frombuffer(anchor_bytes)
    p0, z0 = np.split(anchor[None], [equations.block.coefficients], axis=1)
    root = equations.some_root(Interval.of(p0), anchor)
    return _hull(root, Interval.of(z0))


@lru_cache(16)
def _root(equations: _Equations, ends: bytes, anchor_bytes: bytes) -> Interval:
    """Enclose z(p). It is cached, since a rate, its slopes and its curvature all ask for it."""
    anchor = np.frombuffer(anchor_bytes)
    p = Interval(*np.frombuffer(ends).reshape(2, -1, equations.block.coefficients))
    z = equations.some_root(p, anchor)
    reached = np.zeros(len(p.low), bool)
    for links in _LINKS:
        if (rest := np.isfinite(z.magnitude).all(1) & ~reached).any():
            reached[rest] = equations.is_reached(z[rest], p[rest], anchor, links)
    return z.only_where(reached[:, None])


def _followed(
    equations: _Equations, p: Sequence[Interval | Model], box: Interval, z: Interval, anchor: Array
) -> list[Model]:
    """Enclose z(p(t)) by interpolants. Their residuals bound their error (mean value theorem)."""
    count, most = len(box.low), min(each.most for each in p if isinstance(each, Model))
    nodes = np.empty((count, min(most, DEGREE) + 1, len(p)))
    for k, each in enumerate(p):
        nodes[..., k] = Model.of(each).at_nodes(nodes.shape[1])
    guess = Model.through(equations.roots(nodes, anchor).swapaxes(1, 2), most)
    guesses = [guess[:, k] for k in range(guess.shape[1])]
    misses = _stacked(_evaluated(equations.residual, [*guesses, *p]), (count,))
    C, M = equations.balanced(_hull(z, guess.range), box)
    model = guess.widened(_solution_bound(M, _total(misses[:, None] * C).magnitude))
    plain = Model.of(z)
    model = model.where(model.radius < plain.radius, plain)
    return [model[:, k] for k in range(len(guesses))]


@np.errstate(all="ignore")
def are_one_root(block: ImplicitBlock, first: Interval, second: Interval, p: Interval) -> bool:
    """Return whether roots in these two boxes must be the same. Both have a row for each p."""
    return bool(_equations(block).one_to_one(_hull(first, second), p).all())


@np.errstate(all="ignore")
def enclose(block: ImplicitBlock, *operands: Interval | Model) -> Sequence[Interval | Model]:
    """Enclose the block's unknowns. The anchor's operands must be single numbers."""
    equations, (p, p0, z0) = _equations(block), block.split(operands)
    if any(isinstance(a, Model) or a.low.ndim or a.low != a.high for a in (*p0, *z0)):
        raise ValueError(f"The anchor of {block} is not constant.")
    anchor = np.array([each.low for each in (*p0, *z0)], float)
    curved = any(isinstance(each, Model) for each in p)
    shape = np.broadcast_shapes(*(a.shape if isinstance(a, Model) else a.low.shape for a in p))
    box = _stacked(p, shape)
    z = _root(equations, np.array([box.low, box.high]).tobytes(), anchor.tobytes())
    if curved:
        return _followed(equations, p, box, z, anchor)
    return _columns(Interval(*(end.reshape(*shape, block.size) for end in (z.low, z.high))))
