"""Meshes for the follower's side alone, graded by what each element adds to the gap."""

from __future__ import annotations

import numpy as np

from ...problem import Array
from ...problem.batch import Batch
from ..evidence import TubePlan
from ..evidence.plays import Play
from ..grid import Grid
from ..meshes import SHORTEST, divided, with_points
from .context import FollowerContext

_MOST_PARTS = 16
"""An element is split into at most this many, as its cost is too rough a guide for more."""


def graded(mesh: Array, costs: Array, extra: int) -> Array:
    """Return the mesh with up to `extra` more elements, placed so that the costs fall most.

    Splitting an element into k divides its cost by k squared.
    """
    parts, most = np.ones(len(costs), int), np.minimum(np.diff(mesh) // SHORTEST, _MOST_PARTS)
    for _ in range(extra):
        savings = np.where(parts < most, costs * (1 / parts**2 - 1 / (parts + 1) ** 2), 0)
        if not savings.max() > 0:
            break
        parts[savings.argmax()] += 1
    return divided(mesh, parts)


def reply_costs(context: FollowerContext, mesh: Array, plan: TubePlan, response: Play) -> Array:
    """Estimate what a response loses on each element of its `mesh`, at the prices in `plan`.

    An input's multiplier is the size of its switching function, so it prices a misplaced switch.
    A response that rides a rule also sags between the points at which it touches.
    """
    grid, cells = Grid(mesh), Grid(with_points(mesh, plan.forward.breaks))
    squares = np.pad((np.diff(response.reply.inputs(grid.middles), axis=0) ** 2).sum(1), 1)
    prices = _input_multipliers(context, cells, plan).max(1, initial=0) * cells.lengths
    owners = grid.element_of(cells.middles)
    switches = np.bincount(owners, prices) * (squares[:-1] + squares[1:]) / 24
    return switches + np.bincount(owners, _unused_room(context, cells, plan, response))


def multiplier_costs(
    context: FollowerContext, mesh: Array, plan: TubePlan, response: Play
) -> Array:
    """Estimate what a tube loses on each element by multipliers that are constant there.

    A constant multiplier of an input costs the variance of the best one's root. Where the
    response switches or touches a rule within an element, the tube also pays for unused room.
    """
    grid = Grid(mesh)
    roots = np.sqrt(_input_multipliers(context, grid, plan))
    squares = ((np.diff(roots, axis=0) / np.diff(grid.middles)[:, None]) ** 2).sum(1)
    squares = np.pad(squares, 1, "edge" if len(squares) else "constant")
    variance = grid.lengths**2 * (squares[:-1] + squares[1:]) / 24
    return 2 * grid.lengths * variance + _unused_room(context, grid, plan, response)


def _input_multipliers(context: FollowerContext, grid: Grid, plan: TubePlan) -> Array:
    """Return, by element, the multipliers of the inputs' intervals and of the rules on inputs."""
    path = context.equations.path
    of_inputs = np.append(np.ones(path.slots.inputs), path.reads_inputs)
    return plan.forward(grid.middles)[:, np.flatnonzero(of_inputs)]


def _unused_room(context: FollowerContext, grid: Grid, plan: TubePlan, response: Play) -> Array:
    """Return, by element, the room that the response leaves in its constraints times its price."""
    p, path = context.problem, context.equations.path
    signals = response.states, response.strategy, response.reply.inputs, p.data
    points = grid.elements * len(grid.nodes)
    x, u, w, d = (grid.values(each, grid.nodes).reshape(points, each.size) for each in signals)
    rules = Batch([p.x, p.u, p.w, p.d], path.rules)(x, u, w, d) if path.rules else []
    room = np.hstack([1 - w**2, *(-each for each in rules)]).clip(0)
    unused = grid.weights @ room.reshape(grid.elements, len(grid.nodes), room.shape[1])
    prices = plan.forward(grid.middles)[:, : path.slots.beta.stop]
    return grid.lengths * (prices * unused).sum(1) / 2
