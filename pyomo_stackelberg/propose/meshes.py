"""Placing finite elements, and splitting them where that tightens the bounds most."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..problem import Array, Problem
from ..problem.batch import Batch
from ..problem.modes import Modes
from ..problem.piecewise import merge_breaks
from .evidence import Certificate
from .evidence.plays import Play
from .grid import Grid

_FEWEST, _MOST = 20, 200
FINEST = 640
"""No mesh is refined beyond this many elements."""
VERY_FINE = 101
"""On a mesh with more points, the several starts are tried on a coarse one first."""
PASSES = 3
"""How often a mesh is split to follow a given trajectory."""
SHORTEST = 1e-5
"""No shorter element is split, since the integrators would gain nothing but steps."""
_MOST_PARTS = 8
_CLOSEST = 1e-9
_RESOLVED, _UNRESOLVED = 2e-3, 2e-2
"""Elements are split until no scaled state is further from a cubic than the first, if one is
further than the second."""
_TOO_LONG = 1.6
"""So is an element that is this many times as long as the modes ask."""
_LAYER = 6.0
"""The last element is at most this many time constants long."""


def default_elements(modes: Modes) -> int:
    """About one element for each time constant or radian of the fastest mode that lasts."""
    return int(np.clip(10 * np.ceil(modes.lasting / 10), _FEWEST, _MOST))


def even(points: Array, modes: Modes) -> Array:
    return spread(points, default_elements(modes))


def of_discretisation(points: Array, elements: Array) -> Array | None:
    """The user's own finite elements, if they are more than the fewest that we would take."""
    return with_points(points, elements) if _FEWEST + 1 < len(elements) <= FINEST + 1 else None


def within_limits(mesh: Array, parts: Array, needs: Array) -> Array:
    """Each element in its parts, the neediest first, while there is room. Else the same mesh."""
    parts, order = np.where(np.diff(mesh) > SHORTEST, parts, 1), np.argsort(-needs, kind="stable")
    room = max(_MOST - len(parts), len(parts) // 4 * (len(parts) < FINEST * 0.8))
    parts[order[np.cumsum(parts[order] - 1) > room]] = 1
    return divided(mesh, parts) if parts.max() > 1 else mesh


def _unresolved(problem: Problem, mesh: Array, play: Play) -> Array:
    """By element, how far the states are from a cubic.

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
    """Split where the modes or the plays need it, or else the same mesh."""
    errors = np.max([_unresolved(problem, mesh, play) for play in plays], axis=0)
    parts = np.ceil((errors / _RESOLVED) ** 0.25 * (errors.max() > _UNRESOLVED)).clip(1, 4)
    by_modes = np.diff(mesh) * default_elements(modes)
    parts = np.maximum(parts, np.rint(by_modes) * (by_modes > _TOO_LONG)).astype(int)
    return within_limits(mesh, parts, errors)


def with_last_layer(mesh: Array, modes: Modes) -> Array:
    """Graded towards the final time, where a stiff mode gives the follower its last word."""
    while (length := mesh[-1] - mesh[-2]) * modes.final > _LAYER and length > 10 * SHORTEST:
        mesh = np.append(mesh[:-1], [1 - length / 4, 1.0])
    return mesh


def spread(points: Array, elements: int) -> Array:
    """A mesh through `points`, as even as they allow."""
    spans = np.diff(points)
    counts = np.maximum(np.floor(spans * elements + 1e-9), 1).astype(int)
    while counts.sum() < elements:
        counts[np.argmax(np.round(spans / counts, 12))] += 1
    return divided(points, counts)


def divided(points: Array, counts: Array) -> Array:
    pieces = zip(points, points[1:], counts, strict=False)
    return np.concatenate([*(np.linspace(a, b, n + 1)[:-1] for a, b, n in pieces), [1.0]])


def with_points(knots: Array, points: Array) -> Array:
    """The knots exactly, and those points that are not mere roundings of one."""
    apart = np.abs(points[:, None] - knots).min(1) > _CLOSEST
    return merge_breaks(knots, points[apart])


def users_mesh(problem: Problem, times: Sequence[float]) -> Array:
    begin, end = problem.horizon
    points = (np.asarray(times, float).ravel() - begin) / (end - begin)
    if not ((points > -_CLOSEST) & (points < 1 + _CLOSEST)).all():
        raise ValueError(f"Every time in mesh must lie in the horizon [{begin:g}, {end:g}].")
    return with_points(problem.knots, points)


def refined(mesh: Array, certificate: Certificate, everywhere: bool) -> Array:
    """About twice as fine, and most so where multipliers or inputs change most.

    A constant multiplier costs about its element's length times the squared change of its root.
    Splitting into k divides that by k squared, so k goes as the cube root of the cost.
    """
    lengths = np.diff(mesh)
    middles, proposal = mesh[:-1] + lengths / 2, certificate.proposal
    parts = np.full(len(lengths), 2)
    if not everywhere and len(lengths) > 2:
        multipliers = proposal.tubes[0].forward(middles)
        multipliers = multipliers[:, np.ptp(multipliers, axis=0) > 0]
        roots = np.sqrt(multipliers / (lengths @ multipliers).max(initial=1e-300))
        signals = np.hstack([roots, proposal.strategy(middles) / 5])
        jumps = np.pad((np.diff(signals, axis=0) ** 2).sum(1), 1, "edge")
        need = np.cbrt(lengths * (jumps[:-1] + jumps[1:]) + 0.05 * lengths**3)
        parts = np.rint(1.8 * need / need.mean()).clip(1, _MOST_PARTS).astype(int)
    return divided(mesh, np.where(lengths > SHORTEST, parts, 1))
