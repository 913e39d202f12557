"""The `feedback` section of a stored game."""

from __future__ import annotations

import numpy as np

from ..problem.description import Feedback
from .fields import Document, Field, write_piecewise


def write_feedback(law: Feedback) -> Document:
    return {
        "inputs": list(law.inputs),
        "measured": list(law.measured),
        "gains": write_piecewise(law.gains),
        "reference": write_piecewise(law.reference),
    }


def read_feedback(field: Field) -> Feedback:
    inputs, measured = field["inputs"].names(), field["measured"].names()
    for key, names in (("inputs", inputs), ("measured", measured)):
        if not names or len(set(names)) < len(names):
            field[key].refuse("must list one or more different names")
    gains = field["gains"].piecewise(len(inputs) * len(measured))
    reference = field["reference"].piecewise(len(measured))
    for key, signal in (("gains", gains), ("reference", reference)):
        if not np.isfinite(signal.coefficients).all():
            field[key].refuse("must be finite")
    return Feedback(inputs, measured, gains, reference)
