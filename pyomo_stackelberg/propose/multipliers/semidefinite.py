"""The best multipliers of an S-procedure, by a small dense interior-point method.

All functions are quadratic forms in a vector whose last entry is 1. The least bound on the
objective F, where each constraint G_i is at most zero, is the least c for which

    sum(m_i G_i) - F + c e e'  is positive semidefinite,  m >= 0,

with e the last unit vector. Its dual holds the second moments of the worst vectors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...deadline import Deadline
from ...problem import Array

_ITERATIONS = 60
_GAP, _LOOSE_GAP = 2e-5, 2e-3
"""Relative to the objective's size, the iteration stops at the former error.

If it ends earlier, its point is still used within the latter.
"""
_INFEASIBILITY = 1e3
"""A residual in the matrix inequality counts this many times in that error."""
_UNBOUNDED = 1e12
"""Multipliers this large are taken to grow without bound."""
_TO_BOUNDARY = 0.95
"""A step goes at most this share of the way to the boundary of the cone."""
_LEAST_CENTRING = 0.02
"""A step asks for no less than this share of the present gap, to stay near the central path."""
_RELIEF = 1e-8
"""The constraints are eased by this, so that two halves of an equality leave an interior."""
_RANK = 1e-13
"""An eigenvalue below this share of the largest is rounding."""


@dataclass(frozen=True, eq=False)
class Squares:
    """The form sum(weights * (rows @ vector)**2)."""

    rows: Array
    weights: Array

    def matrix(self) -> Array:
        return self.rows.T @ (self.weights[:, None] * self.rows)

    def shortest(self) -> Squares:
        """Return the same form, with orthonormal rows."""
        basis, triangle = np.linalg.qr(self.rows.T)
        weights, axes = np.linalg.eigh(Squares(triangle.T, self.weights).matrix())
        kept = np.abs(weights) > _RANK * np.abs(weights).max(initial=0)
        return Squares((basis @ axes[:, kept]).T, weights[kept])


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best multipliers, and the second moments of the worst vectors."""

    multipliers: Array
    moments: Array


def _step_length(root: Array, direction: Array, values: Array, change: Array) -> float:
    """Return the step, at most 1, that keeps `values` and a matrix positive.

    `root` is the inverse of that matrix's Cholesky factor.
    """
    fall = max(-np.linalg.eigvalsh(root @ direction @ root.T)[0], (-change / values).max(initial=0))
    return 1 / max(fall / _TO_BOUNDARY, 1)


class _Path:
    """Mehrotra's predictor and corrector, in the HKM direction. The bound c is the last unknown."""

    def __init__(self, objective: Array, constraints: Sequence[Squares]) -> None:
        size, count = len(objective), len(constraints)
        forms = [*constraints, Squares(np.eye(size)[-1:], np.ones(1))]
        self._rows = np.vstack([each.rows for each in forms])
        self._weights = np.concatenate([each.weights for each in forms])
        lengths = np.array([len(each.weights) for each in forms])
        self._owner = np.repeat(np.arange(count + 1), lengths)
        self._firsts = np.cumsum(lengths) - lengths
        self._objective, self._goal = objective, np.append(np.full(count, _RELIEF), 1)
        self.m, self.S = np.ones(count + 1), np.eye(size)
        self.slack, self.X = np.ones(count), np.eye(size)

    def _sum(self, m: Array) -> Array:
        return Squares(self._rows, self._weights * m[self._owner]).matrix()

    def _traces(self, matrix: Array) -> Array:
        terms = ((self._rows @ matrix) * self._rows).sum(1) * self._weights
        return np.add.reduceat(terms, self._firsts)

    def _schur(self, inverse: Array) -> Array:
        weighted = self._rows * self._weights[:, None]
        products = (weighted @ self.X @ weighted.T) * (self._rows @ inverse @ self._rows.T)
        schur = np.add.reduceat(np.add.reduceat(products, self._firsts), self._firsts, axis=1)
        return schur + np.diag(np.append(self.slack / self.m[:-1], 0))

    def advance(self) -> float:
        """Take one step, and return how far from optimal the point was before it."""
        X, S, slack, m = self.X, self.S, self.slack, self.m[:-1]
        roots = [np.linalg.inv(np.linalg.cholesky(each)) for each in (X, S)]
        inverse, missed = roots[1].T @ roots[1], self._sum(self.m) - self._objective - S
        unmet = self._traces(X) + np.append(slack, 0) - self._goal
        gap, schur = float((X * S).sum() + slack @ m), self._schur(inverse)
        base, centred, centred_slack = X @ missed @ inverse, np.zeros_like(X), np.zeros_like(m)
        for corrected in (False, True):
            right = self._traces(centred - base) + np.append(centred_slack, 0) - self._goal
            dm = np.linalg.solve(schur, right)
            dS = self._sum(dm) + missed
            dX = centred - X - X @ dS @ inverse
            dX, dslack = (dX + dX.T) / 2, centred_slack - slack - slack / m * dm[:-1]
            primal = _step_length(roots[0], dX, slack, dslack)
            dual = _step_length(roots[1], dS, m, dm[:-1])
            if not corrected:
                hoped = ((X + primal * dX) * (S + dual * dS)).sum()
                hoped += (slack + primal * dslack) @ (m + dual * dm[:-1])
                centre = max((hoped / gap) ** 2, _LEAST_CENTRING) * gap / (len(X) + len(m))
                centred = centre * inverse - dX @ dS @ inverse
                centred_slack = (centre - dslack * dm[:-1]) / m
        self.X, self.slack = X + primal * dX, slack + primal * dslack
        self.m, self.S = self.m + dual * dm, S + dual * dS
        return max(gap, np.abs(unmet).max(), _INFEASIBILITY * np.abs(missed).max())


def best_multipliers(
    objective: Array, constraints: Sequence[Squares], deadline: Deadline
) -> Optimum | None:
    """Return the optimum, or None if none is found, as when no vector keeps the constraints."""
    objective = objective.copy()
    objective[-1, -1] = 0
    unit = np.abs(np.linalg.eigvalsh(objective)).max()
    if not unit > 0:
        return None
    forms = [each.shortest() for each in constraints]
    units = np.array([np.abs(each.weights).max(initial=0) for each in forms])
    (used,) = np.nonzero(units)
    scaled = [Squares(forms[k].rows, forms[k].weights / units[k]) for k in used]
    path, error = _Path(objective / unit, scaled), np.inf
    try:
        for _ in range(_ITERATIONS):
            deadline.check()
            if not (error := path.advance()) > _GAP or path.m.max() > _UNBOUNDED:
                break
    except np.linalg.LinAlgError:
        pass  # rounding ends the path, usually when it is close enough
    if not error < _LOOSE_GAP:
        return None
    multipliers = np.zeros(len(forms))
    multipliers[used] = path.m[:-1] * unit / units[used]
    return Optimum(multipliers, path.X)
