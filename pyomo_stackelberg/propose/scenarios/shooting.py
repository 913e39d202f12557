"""Measures the error of a collocated trajectory, by shooting across each element."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...problem import Array, Condition, Piecewise
from ...problem.integration import Diverged
from ..evidence.plays import Play, Simulator
from ..grid import SAMPLES, inside
from ..workspace import Workspace
from .problem import Design

_BETWEEN = 8
"""Each gap between samples is divided into this many parts, to find a limit's peaks within it."""
_CLEAR = 30
"""A limit is safe if its distance is this multiple of the gaps between the path's pieces."""


@dataclass(frozen=True, eq=False)
class Shot:
    """A trajectory that was integrated afresh on each element, and compared with collocation."""

    path: Piecewise
    jumps: Array
    """The path's final states less the collocated ones, on each element."""
    change: float
    """The largest gap between the path's pieces, which is the change in the jumps."""
    errors: Mapping[Condition, Array]
    """How much higher each limit is on the path, by element and sample, with its peaks included."""
    peaks: Mapping[Condition, Array]
    """The largest value of each limit on the path, by element."""

    def keeps(self, margins: Mapping[Condition, Array]) -> bool:
        """Return whether every limit is so far inside its margins that no correction is needed."""
        return all(
            not limit.equality and (peaks + margins[limit] / 2).max() < -_CLEAR * self.change
            for limit, peaks in self.peaks.items()
        )


def shoot(
    workspace: Workspace, simulator: Simulator, design: Design, earlier: Shot | None
) -> Shot | None:
    """Integrate the design's first scenario on each element, or return None if that diverges.

    The design must have been solved with the jumps of the `earlier` shot, if there is one.
    """
    grid, scenario = design.grid, design.scenarios[0]
    starts, ends = grid.values(scenario.states, [0.0, 1.0]).swapaxes(0, 1)
    before = earlier.jumps if earlier else np.zeros_like(ends)
    restarts = Piecewise.steps(grid.mesh, starts + np.pad(before[:-1], [(1, 0), (0, 0)]))
    try:
        true = simulator.play(design.strategy, scenario.reply, workspace.deadline, restarts)
    except Diverged:
        return None
    jumps = grid.values(true.states, [1.0])[:, 0] - ends
    collocated = Play(design.strategy, scenario.reply, scenario.states)
    local = np.linspace(0, 1, _BETWEEN * (len(SAMPLES) - 1) + 1)
    times, within = grid.times(local), grid.times(inside(local))
    errors, peaks = {}, {}
    for limit in workspace.problem.limits:
        dense, own = (
            simulator.values(play, limit, times.ravel(), within.ravel()).reshape(times.shape)
            for play in (true, collocated)
        )
        with np.errstate(invalid="ignore"):
            error = (dense - own)[:, ::_BETWEEN]
            if limit.when == "path" and not limit.equality:
                error += (dense.max(1) - dense[:, ::_BETWEEN].max(1))[:, None]
        errors[limit] = np.nan_to_num(error, posinf=0, neginf=0)
        peaks[limit] = dense.max(1) if limit.when == "path" else dense[-1, -1:]
    return Shot(true.states, jumps, float(np.abs(jumps - before).max()), errors, peaks)
