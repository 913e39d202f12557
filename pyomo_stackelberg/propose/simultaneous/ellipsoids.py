"""The paper's own quantities, as expressions of the collocated variables: Q_F, q_B and Q_B."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from ...problem.batch import call, dense_function
from ...tubes.equations import divide
from .smooth import SmoothEquations
from .transcription import Transcription

_FLAT = 1e-6
"""The backward set counts as unbounded where its least relative curvature is below this."""
_CLOSING = 1e-2
"""An unbounded backward set is given this relative curvature, which makes it an ellipsoid."""
_LARGEST_SHARED = 3000
"""A shared term becomes a variable only above this many nodes. The limit is high because few of
these expressions are ever used, and each such variable adds a row to the model."""


def _ellipsoids(equations: SmoothEquations) -> ca.Function:
    """Return the function (y, W, closure) -> q_B, Q_B and Q_F, over all states.

    `closure` weighs a ball around the forward tube, which is added to the backward tube's form.
    """
    layout, closure, level = equations.layout, ca.SX.sym("closure"), equations.level
    q, Sigma, rho = layout.split(equations.y)
    identity, lift = ca.SX.eye(layout.nz), ca.SX.eye(layout.n)[:, layout.moved]
    P, p = level[:-1, :-1] + closure * identity, level[:-1, -1]
    inverse = divide(ca.densify(P), identity, equations.algebra)
    shift = -inverse @ p
    depth = (
        closure * rho * ca.trace(Sigma) - level[-1, -1] - ca.dot(ca.densify(p), ca.densify(shift))
    )
    shapes = (ca.vec(lift @ each @ lift.T) for each in (depth * inverse, rho * Sigma))
    return dense_function(
        [equations.y, equations.packed_W, closure], [ca.vertcat(q + lift @ shift, *shapes)]
    )


def add_ellipsoids(transcription: Transcription) -> None:
    """Add the Expressions `q_B`, `Q_B`, `Q_F` and `closure` to the model."""
    m, equations, guess = transcription.model, transcription.equations, transcription.guess
    names, sample = equations.problem.state_names, transcription.builder.timeline.sample
    level = dense_function([equations.y, equations.packed_W], [equations.level])

    def closure(_: Any, label: float) -> float:
        if guess.backward is None:
            return 1.0
        (form,) = call(level, sample(guess.forward, label), sample(guess.backward, label))
        least, size = np.linalg.eigvalsh(form[:-1, :-1])[0], np.abs(form[:-1]).max() or 1.0
        return 0.0 if least > _FLAT * size else float(_CLOSING * size - 2 * min(least, 0))

    def arguments(m: Any, label: float) -> list[Any]:
        return [transcription.y(m, label), transcription.W(m, label), [closure(m, label)]]

    values = transcription.builder.add_formula(
        "ellipsoid", _ellipsoids(equations), arguments, largest=_LARGEST_SHARED
    )
    n, place = len(names), {name: k for k, name in enumerate(names)}
    m.closure = pyo.Expression(m.t, rule=closure)
    m.q_B = pyo.Expression(names, m.t, rule=lambda m, i, t: values(m, t)[place[i]])
    for name, first in (("Q_B", n), ("Q_F", n + n * n)):

        def entry(m: Any, i: str, j: str, t: float, first: int = first) -> Any:
            low, high = sorted((place[i], place[j]))
            return values(m, t)[first + n * low + high]

        m.add_component(name, pyo.Expression(names, names, m.t, rule=entry))
