"""The strategy and the tubes in the user's units: the part of a file that needs no library."""

from __future__ import annotations

import numpy as np

from ..certify.enclosure import Tube
from ..problem import Array, Piecewise
from ..tubes.layout import unpack_numbers
from .fields import Document, write_numbers
from .record import Record
from .trajectory import Frame


def forward_sections(frame: Frame, tube: Tube, times: Array) -> tuple[Array, Array]:
    """The centre and shape over all states, at each scaled time."""
    layout, unit = frame.certifier.equations.layout, frame.scaling.state_unit
    centres, moved_shapes = layout.ellipsoids(tube.forward(times))
    embed = np.diag(unit)[:, layout.moved]
    return frame.scaling.state_offset + unit * centres, embed @ moved_shapes @ embed.T


def _backward_forms(frame: Frame, backward: Piecewise, times: Array) -> Array:
    """Matrices W, such that (x, 1)' W (x, 1) <= 0 inside the tube."""
    layout, scaling = frame.certifier.equations.layout, frame.scaling
    to_scaled = np.diag(np.append(1 / scaling.state_unit, 1))
    to_scaled[:-1, -1] = -scaling.state_offset / scaling.state_unit
    to_scaled = to_scaled[[*layout.moved, -1]]
    return to_scaled.T @ unpack_numbers(backward(times)) @ to_scaled


def write_strategy(record: Record, scaled: Piecewise) -> Document:
    strategy = record.scaling.user_strategy(scaled)
    return {
        "names": list(record.problem.leader.names),
        "times": write_numbers(record.problem.user_time(strategy.breaks)),
        "coefficients": write_numbers(strategy.coefficients),
    }


def write_tubes(frame: Frame, tube: Tube, mesh: Array) -> Document:
    centres, shapes = forward_sections(frame, tube, mesh)
    return {
        "times": write_numbers(frame.problem.user_time(mesh)),
        "center": write_numbers(centres),
        "shape": write_numbers(shapes),
        "backward": tube.backward and write_numbers(_backward_forms(frame, tube.backward, mesh)),
    }
