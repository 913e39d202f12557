"""The rounding noise of a function whose formula is not known, measured by looking closely.

Data that are merely small are smooth at close range. What is left of a cancellation is not: it
scatters, or moves in steps.
"""

from __future__ import annotations

import numpy as np

from ...problem.piecewise import Array
from .sampling import Samples

_ZOOM = 1e-9
_STEPS = 1e-13
"""The height that steps may have, relative to the peak of the data that they are part of."""


def measured_noise(samples: Samples, column: int, nodes: Array, worst: float) -> float:
    """Return the noise on the piece with these nodes, or zero. The fit errs most at `worst`."""
    values = samples.at(nodes)[:, column]
    top = int(np.abs(values).argmax())
    place = nodes[top] if values[top] else worst
    spacing = max(_ZOOM * (nodes[-1] - nodes[0]), 4 * samples.rounding)
    close = samples.at(np.clip(place + spacing * np.arange(-4, 5), 0, 1))[:, column]
    if np.ptp(close) == 0:
        beside = values[[k for k in (top - 1, top + 1) if 0 <= k < len(values)]]
        moves = values[top] and (np.abs(beside / values[top] - 1) > 1e-6).all()
        return _STEPS * samples.magnitudes[column] if moves else 0.0
    scatter = float(np.median(np.abs(np.diff(close, 4))))
    return 8 * scatter if scatter > 1e-14 * abs(close[4]) else 0.0
