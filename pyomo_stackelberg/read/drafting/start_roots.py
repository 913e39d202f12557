"""Initial values and constants that nonlinear equations fix, as those of a steady start do."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ...errors import ModelError
from ...problem.piecewise import Array
from ..equations.symbolic import TINY, column, symbols_in

_ACCURACY = 1e-12
"""The last Newton step may be this large, relative to the root's size."""
_POLISHING_STEPS = 8
"""Newton's method converges quadratically near a regular root, so a few steps reach rounding."""
_MAX_CONDITION = 1e10
"""A balanced Jacobian with a larger condition number counts as singular."""


def start_root(
    guesses: Mapping[str, float | None], subject: str, residuals: ca.SX, unknowns: dict[str, ca.SX]
) -> tuple[Array, str] | None:
    """Return the root that the user's values lead to, and an assumption that says so.

    Returns None if the equations also hold a player's choice, on which the root would depend.
    """
    symbols = column(unknowns.values())
    if not symbols_in(residuals) <= symbols_in(symbols):
        return None
    function = ca.Function("start", [symbols], [residuals, ca.jacobian(residuals, symbols)])
    guess = np.array([guesses[name] or 0.0 for name in unknowns], float)
    with np.errstate(all="ignore"):
        root = _polished(function, _approached(function, guess))
    if root is None:
        raise ModelError(
            f"The equations {subject} are not linear in {', '.join(unknowns)}, and no isolated "
            "root was found from the values that these hold. Assign them values near the root, as "
            "by solving the steady state first, or fix them."
        )
    values = ", ".join(f"{name} = {value:.6g}" for name, value in zip(unknowns, root, strict=True))
    return root, (
        f"The equations {subject} were solved numerically from the model's values, for {values}. "
        "That root is taken as exact, and as the one that is meant."
    )


def _evaluate(function: ca.Function, point: Array) -> tuple[Array, Array]:
    residuals, jacobian = function(point)
    return residuals.full().ravel(), jacobian.full()


def _approached(function: ca.Function, guess: Array) -> Array:
    """Return a point near a root, found by least squares from the guess."""
    # SciPy takes half a second to import, and few models need it here.
    from scipy.optimize import least_squares

    residuals, jacobian = _evaluate(function, guess)
    if not np.isfinite(residuals).all() or not np.isfinite(jacobian).all():
        return guess
    # Each row is measured by the Newton step that it causes, so that its units do not count.
    weights = _inverse(jacobian) if _is_regular(jacobian) else np.eye(len(residuals))
    return least_squares(
        lambda point: weights @ _evaluate(function, point)[0],
        guess,
        lambda point: weights @ np.nan_to_num(_evaluate(function, point)[1]),
        x_scale="jac",
        gtol=None,
        max_nfev=500,
    ).x


def _polished(function: ca.Function, point: Array) -> Array | None:
    """Return the root to rounding, or None unless Newton's method finds a regular one."""
    for _ in range(_POLISHING_STEPS):
        residuals, jacobian = _evaluate(function, point)
        if not np.isfinite(residuals).all() or not _is_regular(jacobian):
            return None
        inverse = _inverse(jacobian)
        step = inverse @ residuals
        point = point - step
    # An entry that is zero at the root is measured by the terms that it balances.
    terms = np.abs(jacobian) @ np.abs(point)
    converged = np.abs(step) <= _ACCURACY * (np.abs(inverse) @ terms)
    return point if converged.all() and (np.abs(residuals) <= _ACCURACY * terms).all() else None


def _balanced(jacobian: Array) -> tuple[Array, Array, Array]:
    """Return the matrix with rows and columns of size one, and the factors taken out."""
    rows = np.abs(jacobian).max(axis=1, keepdims=True) + TINY
    columns = np.abs(jacobian / rows).max(axis=0, keepdims=True) + TINY
    return jacobian / rows / columns, rows, columns


def _is_regular(jacobian: Array) -> bool:
    return bool(
        np.isfinite(jacobian).all() and np.linalg.cond(_balanced(jacobian)[0]) < _MAX_CONDITION
    )


def _inverse(jacobian: Array) -> Array:
    matrix, rows, columns = _balanced(jacobian)
    return np.linalg.pinv(matrix) / columns.T / rows.T
