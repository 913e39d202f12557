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
_GAP = 2e-6
"""Relative to the size of the objective."""
_RELIEF = 1e-8
"""The constraints are eased by this, so that two halves of an equality leave an interior."""


@dataclass(frozen=True, eq=False)
class Squares:
    """The form sum(weights * (rows @ vector)**2)."""

    rows: Array
    weights: Array

    def matrix(self) -> Array:
        return self.rows.T @ (self.weights[:, None] * self.rows)

    def shortest(self) -> Squares:
        """The same form, with orthonormal rows."""
        basis, triangle = np.linalg.qr(self.rows.T)
        weights, axes = np.linalg.eigh(Squares(triangle.T, self.weights).matrix())
        kept = np.abs(weights) > 1e-13 * np.abs(weights).max(initial=0)
        return Squares((basis @ axes[:, kept]).T, weights[kept])


@dataclass(frozen=True, eq=False)
class Optimum:
    multipliers: Array
    moments: Array


def _reach(root: Array, direction: Array, values: Array, change: Array) -> float:
    """How far a matrix with this inverse Cholesky factor, and some values, stay positive."""
    fall = max(-np.linalg.eigvalsh(root @ direction @ root.T)[0], (-change / values).max(initial=0))
    return 1 / max(fall / 0.95, 1)


class _Path:
    """Mehrotra's predictor and corrector, in the HKM direction. The bound c is the last unknown."""

    def __init__(self, objective: Array, constraints: Sequence[Squares]) -> None:
        size, count = len(objective), len(constraints)
        forms = [*constraints, Squares(np.eye(size)[-1:], np.ones(1))]
        self._rows = np.vstack([each.rows for each in forms])
        self._weights = np.concatenate([each.weights for each in forms])
        lengths = np.array([len(each.weights) for each in forms])
        self._owner, self._firsts = (
            np.repeat(np.arange(count + 1), lengths),
            np.cumsum(lengths) - lengths,
        )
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
        """One step. It returns how far from optimal the point was before."""
        X, S, slack, m = self.X, self.S, self.slack, self.m[:-1]
        roots = [np.linalg.inv(np.linalg.cholesky(each)) for each in (X, S)]
        inverse, missed = roots[1].T @ roots[1], self._sum(self.m) - self._objective - S
        unmet = self._traces(X) + np.append(slack, 0) - self._goal
        gap, schur = float((X * S).sum() + slack @ m), self._schur(inverse)
        base, aim, aims = X @ missed @ inverse, np.zeros_like(X), np.zeros_like(m)
        for corrected in (False, True):
            right = self._traces(aim - base) + np.append(aims, 0) - self._goal
            dm = np.linalg.solve(schur, right)
            dS = self._sum(dm) + missed
            dX = aim - X - X @ dS @ inverse
            dX, dslack = (dX + dX.T) / 2, aims - slack - slack / m * dm[:-1]
            primal, dual = _reach(roots[0], dX, slack, dslack), _reach(roots[1], dS, m, dm[:-1])
            if not corrected:
                hoped = ((X + primal * dX) * (S + dual * dS)).sum()
                hoped += (slack + primal * dslack) @ (m + dual * dm[:-1])
                centre = max((hoped / gap) ** 2, 0.02) * gap / (len(X) + len(m))
                aim = centre * inverse - dX @ dS @ inverse
                aims = (centre - dslack * dm[:-1]) / m
        self.X, self.slack = X + primal * dX, slack + primal * dslack
        self.m, self.S = self.m + dual * dm, S + dual * dS
        return max(gap, np.abs(unmet).max(), 1e3 * np.abs(missed).max())


def best_multipliers(
    objective: Array, constraints: Sequence[Squares], deadline: Deadline
) -> Optimum | None:
    """None if there are none, as where no vector keeps the constraints."""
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
            if not (error := path.advance()) > 10 * _GAP or path.m.max() > 1e12:
                break
    except np.linalg.LinAlgError:
        pass  # rounding ends the path, usually when it is close enough
    if not error < 1e3 * _GAP:
        return None
    multipliers = np.zeros(len(forms))
    multipliers[used] = path.m[:-1] * unit / units[used]
    return Optimum(multipliers, path.X)
