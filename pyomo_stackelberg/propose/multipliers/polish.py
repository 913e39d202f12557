"""Quasi-Newton descent on all of a tube's multipliers, for where sweeps stall.

Sweeps leave the rules' multipliers alone, and stop at a kink, where two points of the tube are
equally bad. L-BFGS gets past both.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...deadline import Deadline
from ...problem import Array
from ..estimates.estimator import Estimator, Seeds, TubeEstimate

_RANGE = 7.0
"""The logarithm of a multiplier may move this far, so that the line search stays in range."""
_OPTIONS = {"ftol": 1e-9, "gtol": 1e-9, "maxcor": 20}
"""The tolerances of L-BFGS are small, since a short step at a kink is no reason to stop."""


def polish(
    estimator: Estimator,
    estimate: TubeEstimate,
    parts: Sequence[str],
    objective: Callable[[TubeEstimate], tuple[float, Seeds]],
    evaluations: int,
    deadline: Deadline,
) -> TubeEstimate:
    """Minimise `objective` over the named parts of the multipliers."""
    from scipy.optimize import minimize  # slow to import, and linear games never need it

    given = estimate.multipliers
    arrays = [getattr(given, part) for part in parts]
    start = np.concatenate([array.ravel() for array in arrays])
    best, first = estimate, objective(estimate)[0]
    least = first

    def evaluate(logs: Array) -> tuple[float, Array]:
        nonlocal best, least
        deadline.check()
        values = start * np.exp(logs)
        pieces = np.split(values, np.cumsum([array.size for array in arrays])[:-1])
        changes = {
            part: piece.reshape(array.shape)
            for part, piece, array in zip(parts, pieces, arrays, strict=True)
        }
        trial = estimator.estimate(replace(given, **changes))
        if trial is not None and (trial.W is None) == (estimate.W is None):
            score, seeds = objective(trial)
            slopes = estimator.gradient(trial, seeds).multipliers
            slope = values * np.concatenate([getattr(slopes, part).ravel() for part in parts])
            if np.isfinite(score) and np.isfinite(slope).all():
                if score < least:
                    best, least = trial, score
                return score, slope
        return first + 1, np.zeros(len(logs))  # makes the line search step back

    if np.isfinite(first) and len(start):
        options = {"maxfun": evaluations, **_OPTIONS}
        bounds = [(-_RANGE, _RANGE)] * len(start)
        origin = np.zeros(len(start))
        minimize(evaluate, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best
