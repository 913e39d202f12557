"""Chooses the mesh of the relaxations, with steps that are short for the dynamics."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...certify.arithmetic import Cells
from ...problem import Array
from ..evidence.plays import Play
from ..meshes import with_points
from . import slopes
from .workbench import Workbench

_TURN = {True: 0.1, False: 0.3}
"""A step's length in time constants, by whether the follower has inputs that vary in time.

Such inputs are followed only to second order in that length, and all else to high order.
"""
_FEWEST = 48
"""The mesh has at least this many steps, however slow the dynamics are."""
_LONGEST_TURN = 0.6
"""No step is longer than this many time constants, even if the mesh then grows too large."""
MOST_ENTRIES = 5000
"""Nodes times states should not exceed this, since the work of a pass grows with its square."""
_OVERSIZE = 1.3
"""A mesh may exceed that by this factor, after which the game gets no cells."""
_ROUND_UP = 0.3
"""This is added to a count of steps before rounding, to favour short steps."""
_PROBES = 200
"""The speed of the dynamics is sampled on at least this many spans."""


def mesh_for(bench: Workbench, plays: Sequence[Play], fineness: float) -> Array | None:
    """Return a mesh that suits these plays, or None if the game is too stiff or too large."""
    system, known, problem = bench.system, bench.known, bench.checker.game.problem
    windows = [np.ravel(each.windows or ()) for each in problem.limits + problem.rules]
    points = np.concatenate([*windows, bench.certifier.simulator.breaks])
    fitter = bench.fitter(system.path)
    exact, varies = with_points(known.breaks, points), bool(system.path.inputs)
    probes = Cells.between(with_points(exact, np.linspace(0, 1, _PROBES + 1)))
    times, states = probes.inside(0.5), list(system.states)
    values = slopes.numbers(known.on(Cells.at(times)), len(times), 1)[:, 0]
    speed = np.zeros(len(times))
    for play in plays:
        values[:, states] = bench.path(play)(times)
        A = np.abs(fitter.at(values)[:, : len(states)])
        speed = np.maximum(speed, np.abs(np.linalg.eigvals(A)).max(1))
    lengths, most = probes.high - probes.low, MOST_ENTRIES / system.size
    density = fineness * np.maximum(speed / _TURN[varies], _FEWEST)
    density *= min(1, most / (density @ lengths))
    density = np.maximum(density, speed / _LONGEST_TURN)
    counted = np.append(0, np.cumsum(density * lengths))
    marks = np.interp(exact, probes.breaks, counted)
    counts = np.maximum(np.rint(np.diff(marks) + _ROUND_UP), 1).astype(int)
    if counts.sum() > _OVERSIZE * most:
        return None
    inner = [
        np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(marks, marks[1:], counts, strict=False)
    ]
    return with_points(exact, np.interp(np.concatenate(inner), counted, probes.breaks))
