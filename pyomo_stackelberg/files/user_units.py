"""The strategy and the tubes in the user's units: the part of a file that needs no library."""

from __future__ import annotations

import numpy as np

from ..certify import Enclosure
from ..certify.arithmetic import Cells
from ..certify.sections import forward_sections
from ..certify.tubes.tube import Cut
from ..problem import Array, Piecewise, Problem
from .fields import Document, write_numbers


def _backward_forms(cut: Cut, times: Array) -> Array:
    """Return a matrix W for each time, with (x, 1)' W (x, 1) <= 0 in the tube, up to rounding."""
    cells, size = Cells.at(times), len(cut.known.game.x)
    forms = cut.form.on(cells).mean.copy()
    forms[:, -1, -1] -= cut.level.on(cells).range.high
    to_own = np.tile(np.eye(size + 1)[[*cut.states, size]], (len(times), 1, 1))
    to_own[:, :-1, -1] = -cut.centre.on(cells).mean
    return to_own.swapaxes(1, 2) @ forms @ to_own


def write_strategy(problem: Problem, strategy: Piecewise) -> Document:
    return {
        "names": list(problem.leader.names),
        "times": write_numbers(problem.user_time(strategy.breaks)),
        "coefficients": write_numbers(strategy.coefficients),
    }


def write_tubes(enclosure: Enclosure, mesh: Array) -> Document | None:
    """Write the objective's tube at the times `mesh`, or return None if it diverged."""
    if not enclosure.tubes:
        return None
    tube = enclosure.tubes[0]
    with np.errstate(all="ignore"):
        centres, shapes = forward_sections(tube, mesh)
        return {
            "times": write_numbers(tube.known.game.problem.user_time(mesh)),
            "center": write_numbers(centres),
            "shape": write_numbers(shapes),
            "backward": tube.backward and write_numbers(_backward_forms(tube.backward, mesh)),
        }
