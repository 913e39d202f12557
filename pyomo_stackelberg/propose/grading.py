"""Meshes for the follower's side alone, graded by what each element adds to the gap."""

from __future__ import annotations

import numpy as np

from ..problem import Array, Piecewise
from ..problem.batch import Batch
from .evidence import Reply, TubePlan
from .evidence.plays import Play
from .grid import Grid
from .meshes import SHORTEST, divided
from .toolkit import Toolkit

_MOST_PARTS = 16
"""Costs on a coarse mesh are too rough to say where a finer split belongs."""
_STEADY = 1e-3
"""A scaled input that changes by less is only IPOPT's distance from a bound."""


def graded(mesh: Array, costs: Array, extra: int) -> Array:
    """With up to `extra` more elements, placed so that the costs fall most.

    Splitting an element into k divides its cost by k squared.
    """
    parts, most = np.ones(len(costs), int), np.minimum(np.diff(mesh) // SHORTEST, _MOST_PARTS)
    for _ in range(extra):
        gains = np.where(parts < most, costs * (1 / parts**2 - 1 / (parts + 1) ** 2), 0)
        if not gains.max() > 0:
            break
        parts[gains.argmax()] += 1
    return divided(mesh, parts)


def reply_costs(mesh: Array, reply: Reply) -> Array:
    """What a reply loses by being constant on each element, up to a common factor.

    A misplaced switch costs the squared length times the jump. So does riding a rule, where the
    state sags between the points at which it touches.
    """
    grid = Grid(mesh)
    jumps = np.abs(np.diff(reply.inputs(grid.middles), axis=0))
    changes = np.pad(np.where(jumps > _STEADY, jumps, 0).sum(1), 1)
    return grid.lengths**2 * (changes[:-1] + changes[1:])


def multiplier_costs(toolkit: Toolkit, mesh: Array, plan: TubePlan, response: Play) -> Array:
    """What a tube loses by multipliers that are constant on each element.

    The best multiplier of an input is the size of its switching function, and a constant one
    costs the variance of its root. Where the response switches or touches a rule within an
    element, the tube also pays the multiplier times the room that the response leaves unused.
    """
    p, path, grid = toolkit.problem, toolkit.equations.path, Grid(mesh)
    multipliers = plan.forward(grid.middles)[:, : path.slots.beta.stop]
    of_inputs = np.append(np.ones(path.slots.inputs, bool), path.reads_inputs).astype(bool)
    slopes = np.diff(np.sqrt(multipliers[:, of_inputs]), axis=0) / np.diff(grid.middles)[:, None]
    squares = (slopes**2).sum(1)
    squares = np.pad(squares, 1, "edge" if len(squares) else "constant")
    variance = grid.lengths**2 * (squares[:-1] + squares[1:]) / 24

    signals = response.states, response.strategy, response.reply.inputs, p.data
    points = grid.elements * len(grid.nodes)
    x, u, w, d = (grid.values(each, grid.nodes).reshape(points, each.size) for each in signals)
    rules = Batch([p.x, p.u, p.w, p.d], path.rules)(x, u, w, d) if path.rules else []
    room = np.hstack([1 - w**2, *(-each for each in rules)]).clip(0)
    unused = grid.weights @ room.reshape(grid.elements, len(grid.nodes), room.shape[1])
    return grid.lengths * (2 * variance + (multipliers * unused).sum(1) / 2)
