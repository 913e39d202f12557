"""Places finite elements, and splits them where that tightens the bounds most."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..problem import Array, Problem
from ..problem.batch import Batch
from ..problem.modes import Modes
from ..problem.piecewise import merge_breaks
from . import TINY
from .evidence import Certificate
from .evidence.plays import Play
from .grid import Grid

_FEWEST, MOST = 20, 200
"""A default mesh has between these numbers of elements."""
FINEST = 640
"""No mesh is refined beyond this many elements."""
VERY_FINE = 101
"""On a mesh with more points, the several starts are tried on a coarse one first."""
PASSES = 3
"""A mesh is split at most this many times to follow a given trajectory."""
SHORTEST = 1e-5
"""No shorter element is split, since the integrators would gain nothing but steps."""
_TIE_DECIMALS = 12
"""Lengths are compared to this many decimals, so that rounding does not decide between equals."""
_MOST_PARTS = 8
"""One refinement splits an element into at most this many parts."""
_CLOSEST = 1e-9
"""Two times this close are taken for roundings of one time."""
_RESOLVED, _UNRESOLVED = 2e-3, 2e-2
"""If a scaled state is further from a cubic than the latter, splits bring all within the former."""
_TOO_LONG = 1.6
"""An element is also split if it is this many times as long as the modes ask."""
_LAYER = 6.0
"""The last element is at most this many time constants long."""
_NEARLY_FINEST = 0.8
"""Above `MOST`, a mesh may grow by a quarter at a time until it has this share of `FINEST`."""
_MEAN_PARTS = 1.8
"""Refinement splits into this many parts on average, before rounding and the least of one."""
_INPUT_DISCOUNT = 5
"""A jump in the leader's inputs counts this many times less than one in a multiplier's root."""
_BASE_NEED = 0.05
"""Each element gets this cost per cubed length, so that quiet stretches are refined too."""


def default_elements(modes: Modes) -> int:
    """Return about one element for each time constant or radian of the fastest lasting mode."""
    return int(np.clip(10 * np.ceil(modes.lasting / 10), _FEWEST, MOST))


def even(points: Array, modes: Modes) -> Array:
    """Return the default mesh through `points`."""
    return spread(points, default_elements(modes))


def of_discretisation(points: Array, elements: Array) -> Array | None:
    """Return the user's own finite elements as a mesh, or None if they are too few or too many."""
    return with_points(points, elements) if _FEWEST + 1 < len(elements) <= FINEST + 1 else None


def within_limits(mesh: Array, parts: Array, needs: Array) -> Array:
    """Split elements into their `parts`, the neediest first, while the mesh may still grow.

    If none is split, the result is `mesh` itself.
    """
    parts, order = np.where(np.diff(mesh) > SHORTEST, parts, 1), np.argsort(-needs, kind="stable")
    room = max(MOST - len(parts), len(parts) // 4 * (len(parts) < FINEST * _NEARLY_FINEST))
    parts[order[np.cumsum(parts[order] - 1) > room]] = 1
    return divided(mesh, parts) if parts.max() > 1 else mesh


def _unresolved(problem: Problem, mesh: Array, play: Play) -> Array:
    """Return, by element, how far the states are from a cubic.

    An error in a fast mode dies out within the next element, so it is damped as a step would.
    """
    p, grid, n = problem, Grid(mesh), problem.x.numel()
    between = (grid.supports[1:] + grid.supports[:-1]) / 2
    errors = grid.values(play.states, between)
    errors -= grid.interpolation(between) @ grid.values(play.states, grid.supports)
    signals = play.states, play.strategy, play.reply.inputs, p.data
    at_ends = (grid.values(each, [1.0])[:, 0] for each in signals)
    (A,) = Batch([p.x, p.u, p.w, p.d], [ca.jacobian(p.rate, p.x).T])(*at_ends)
    hA = np.nan_to_num(A, posinf=0, neginf=0).reshape(-1, n, n) * grid.lengths[:, None, None]
    # This filter has no pole on the real axis, where an unstable mode would blow it up.
    damping = np.linalg.pinv(np.eye(n) - hA / 2 + hA @ hA / 2)
    damped = np.abs(damping @ errors.swapaxes(1, 2)).max((1, 2))
    return np.asarray(np.fmin(damped, np.abs(errors).max((1, 2))))


def following(problem: Problem, mesh: Array, modes: Modes, plays: Sequence[Play]) -> Array:
    """Split the mesh where the modes or the plays need it. If none does, return `mesh` itself."""
    errors = np.max([_unresolved(problem, mesh, play) for play in plays], axis=0)
    parts = np.ceil((errors / _RESOLVED) ** 0.25 * (errors.max() > _UNRESOLVED)).clip(1, 4)
    by_modes = np.diff(mesh) * default_elements(modes)
    parts = np.maximum(parts, np.rint(by_modes) * (by_modes > _TOO_LONG)).astype(int)
    return within_limits(mesh, parts, errors)


def with_last_layer(mesh: Array, modes: Modes) -> Array:
    """Grade the mesh towards the final time, where the follower's effect on a stiff mode counts."""
    while (length := mesh[-1] - mesh[-2]) * modes.final > _LAYER and length > 10 * SHORTEST:
        mesh = np.append(mesh[:-1], [1 - length / 4, 1.0])
    return mesh


def spread(points: Array, elements: int) -> Array:
    """Return a mesh through `points` that is as even as they allow."""
    spans = np.diff(points)
    counts = np.maximum(np.floor(spans * elements + _CLOSEST), 1).astype(int)
    while counts.sum() < elements:
        counts[np.argmax(np.round(spans / counts, _TIE_DECIMALS))] += 1
    return divided(points, counts)


def divided(points: Array, counts: Array) -> Array:
    """Divide each span between `points` into its count of equal elements."""
    pieces = zip(points, points[1:], counts, strict=False)
    return np.concatenate([*(np.linspace(a, b, n + 1)[:-1] for a, b, n in pieces), [1.0]])


def with_points(knots: Array, points: Array) -> Array:
    """Return the knots exactly, and those points that are not mere roundings of one."""
    apart = np.abs(points[:, None] - knots).min(1) > _CLOSEST
    return merge_breaks(knots, points[apart])


def users_mesh(problem: Problem, times: Sequence[float]) -> Array:
    """Return the mesh through the user's `times`, or raise if one is outside the horizon."""
    begin, end = problem.horizon
    points = (np.asarray(times, float).ravel() - begin) / (end - begin)
    if not ((points > -_CLOSEST) & (points < 1 + _CLOSEST)).all():
        raise ValueError(f"Every time in mesh must lie in the horizon [{begin:g}, {end:g}].")
    return with_points(problem.knots, points)


def refined(mesh: Array, certificate: Certificate, everywhere: bool) -> Array:
    """Return a mesh about twice as fine, and finest where multipliers or inputs change most.

    A constant multiplier costs about its element's length times the squared change of its root.
    Splitting into k divides that by k squared, so k goes as the cube root of the cost.
    """
    lengths = np.diff(mesh)
    middles, proposal = mesh[:-1] + lengths / 2, certificate.proposal
    parts = np.full(len(lengths), 2)
    if not everywhere and len(lengths) > 2:
        multipliers = proposal.tubes[0].forward(middles)
        multipliers = multipliers[:, np.ptp(multipliers, axis=0) > 0]
        roots = np.sqrt(multipliers / (lengths @ multipliers).max(initial=TINY))
        signals = np.hstack([roots, proposal.strategy(middles) / _INPUT_DISCOUNT])
        jumps = np.pad((np.diff(signals, axis=0) ** 2).sum(1), 1, "edge")
        need = np.cbrt(lengths * (jumps[:-1] + jumps[1:]) + _BASE_NEED * lengths**3)
        parts = np.rint(_MEAN_PARTS * need / need.mean()).clip(1, _MOST_PARTS).astype(int)
    return divided(mesh, np.where(lengths > SHORTEST, parts, 1))
