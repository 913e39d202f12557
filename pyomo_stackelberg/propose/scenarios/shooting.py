"""The error of a collocated trajectory, found by shooting across each element."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...problem import Array, Condition, Piecewise
from ...problem.integration import Diverged
from ..evidence.plays import Play, Simulator
from ..grid import SAMPLES
from ..workspace import Workspace
from .problem import Design

_BETWEEN = 8
"""A limit's peak is looked for at this many times as many points as it has samples."""
_CLEAR = 30
"""A limit this many times further away than the shots miss each other is not in danger."""


@dataclass(frozen=True, eq=False)
class Shot:
    path: Piecewise
    """It solves the dynamics on each element."""
    jumps: Array
    """By element, where the path ends less where the collocation does."""
    change: float
    """How far the path's pieces are from meeting."""
    errors: Mapping[Condition, Array]
    """By element and sample, how much higher each limit is on the path, peaks included."""
    peaks: Mapping[Condition, Array]
    """By element, the largest value of each limit on the path."""

    def keeps(self, margins: Mapping[Condition, Array]) -> bool:
        """Whether no correction is likely to be needed."""
        return all(
            not limit.equality and (peaks + margins[limit] / 2).max() < -_CLEAR * self.change
            for limit, peaks in self.peaks.items()
        )


def shoot(
    workspace: Workspace, simulator: Simulator, design: Design, earlier: Shot | None
) -> Shot | None:
    """For the first scenario, which was solved with the `earlier` jumps. None if it diverges."""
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
    times, within = grid.times(local), grid.times(local.clip(1e-6, 1 - 1e-6))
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
