"""Taylor expansions with a bound on what they leave out: the paper's Omega, H and M."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import casadi as ca

from ..problem.tape import Tape, written_out
from .intervals import interval_function

# The exact remainder is d'Hd / 2, with H the mean of the Hessian along the ray from the centre
# under the weight 2(1 - s). Most of that weight is near the centre, where the boxes are small.
_RAY = (0.0, 0.25, 0.55, 1.0)
_SHELLS = [(b, (1 - a) ** 2 - (1 - b) ** 2) for a, b in pairwise(_RAY)]
ROOT_FLOOR = 1e-32
"""It is added under a square root, whose slope would be infinite at zero."""
_LEAST_WIDTH = 1e-9
"""It is added to the widths that weigh Gershgorin's bound, since a width may be zero."""
_BLUR = 1e-2
"""The share of the squared mean by which IPOPT's eigenvalues spread. Equal ones would be a kink."""


@dataclass(frozen=True)
class Algebra:
    """Roots and maxima: exact for the integrator, or smoothed for IPOPT."""

    smoothing: float = 0.0

    def root(self, value: ca.SX, degree: int = 1) -> ca.SX:
        """Return an upper bound on a square root, which has this `degree` in the tube's width."""
        if not self.smoothing:
            return ca.sqrt(ca.fmax(value, 0) + ROOT_FLOOR)
        floor = self.smoothing ** (2 * degree)
        return ca.sqrt((value + ca.sqrt(value**2 + floor**2)) / 2 + floor)

    def size(self, value: ca.SX, degree: int = 1) -> ca.SX:
        if value.is_constant() or not self.smoothing:
            return ca.fabs(value)
        return ca.sqrt(value**2 + self.smoothing ** (2 * degree))

    def positive(self, value: ca.SX) -> ca.SX:
        """Return the positive part of a term of degree 2. Unlike fmax, this form keeps NaN."""
        return (value + self.size(value, 2)) / 2


EXACT = Algebra()


@dataclass(frozen=True, eq=False)
class Expansion:
    """f(centre + d) = value + gradient'd + d'Hd / 2, for some H within `hessian` +- `radius`."""

    value: ca.SX
    gradient: ca.SX
    hessian: ca.SX
    radius: ca.SX
    widths: ca.SX

    def curvature(self, side: int) -> ca.SX:
        """Return a Hessian that gives a quadratic above (`side` 1) or below (-1) the function."""
        if self.radius.nnz() == 0:
            return self.hessian
        # Gershgorin's bound, weighted so that it is exact at the corners of the box.
        weights = self.widths + _LEAST_WIDTH
        return self.hessian + side * ca.diag((self.radius @ weights) / weights)

    def minorant(self, weight: ca.SX, algebra: Algebra) -> ca.SX:
        """Return a quadratic form in (d, 1) that stays below `weight` times the function."""
        half = ca.sparsify(self.gradient) / 2
        form = weight * ca.blockcat([[self.curvature(-1) / 2, half], [half.T, self.value]])
        if self.radius.nnz() and not algebra.smoothing:
            form = ca.if_else(weight > 0, form, 0)  # A rule without weight need not be defined.
        return ca.sparsify(form)

    def remainder(self, shape: ca.SX, algebra: Algebra) -> tuple[ca.SX, ca.SX]:
        """Return the range of d'Hd / 2, for d in E(0, shape) times a unit box."""
        count = shape.size1()
        involved = sorted(set(self.hessian.sparsity().row()))
        states = [k for k in involved if k < count]
        inputs = [k for k in involved if k >= count]
        below, above = ca.SX(0), ca.SX(0)
        if states:
            Q, widths = shape[states, states], self.widths[states]
        if states and self.hessian[states, states].nnz():
            least, greatest = _eigenvalue_range(self.hessian[states, states] @ Q, algebra)
            doubt = ca.bilin(self.radius[states, states], widths, widths)
            below += algebra.positive(doubt - least)
            above += algebra.positive(doubt + greatest)
        for j in inputs:
            below += algebra.positive(self.radius[j, j] - self.hessian[j, j])
            above += algebra.positive(self.radius[j, j] + self.hessian[j, j])
            cross = ca.SX(0)
            for k in inputs:
                if k != j:
                    cross += algebra.size(self.hessian[j, k], 2) + self.radius[j, k]
            if states and self.hessian[states, j].nnz():
                column = ca.densify(self.hessian[states, j])
                cross += 2 * algebra.root(ca.bilin(Q, column, column), 2)
                cross += 2 * ca.dot(ca.densify(self.radius[states, j]), widths)
            below, above = below + cross, above + cross
        return -below / 2, above / 2


def _eigenvalue_range(matrix: ca.SX, algebra: Algebra) -> tuple[ca.SX, ca.SX]:
    """Bound a real spectrum from its first two moments, exactly up to size 2."""
    size = matrix.size1()
    mean = ca.trace(ca.densify(matrix)) / size
    if size == 1:
        return mean, mean
    squares = ca.trace(ca.densify(matrix @ matrix))
    blur = _BLUR * mean**2 if algebra.smoothing else 0
    reach = algebra.root((size - 1) * (squares / size - mean**2) + blur, 2)
    return mean - reach, mean + reach


class Expander:
    """Expands one scalar expression in the `uncertain` symbols, about any centre."""

    def __init__(self, expression: ca.SX, uncertain: ca.SX, others: ca.SX) -> None:
        if Tape.record(ca.vertcat(uncertain, others), expression).has_kink(uncertain.numel()):
            raise ValueError(f"{expression} is not smooth, so it has no Taylor bound.")
        hessian, gradient = map(written_out, ca.hessian(ca.densify(expression), uncertain))
        hessian = ca.sparsify(hessian)
        self.affine = hessian.nnz() == 0
        entries = ca.vertcat(*hessian.nonzeros())
        self.quadratic = self.affine or not ca.depends_on(entries, uncertain)
        self._sparsity = hessian.sparsity()
        self._at = ca.Function("taylor", [uncertain, others], [expression, gradient, hessian])
        if not self.quadratic:
            self._range = interval_function(entries, uncertain, others)
            self._slopes = ca.Function(
                "slopes", [uncertain, others], [ca.jacobian(entries, uncertain)]
            )

    def __call__(self, centre: ca.SX, widths: ca.SX, others: ca.SX, algebra: Algebra) -> Expansion:
        """Return the expansion that holds in the box `centre` +- `widths`."""
        value, gradient, hessian = self._at(centre, others)
        radius = ca.SX(*hessian.shape)
        if not self.quadratic and algebra.smoothing:
            # IPOPT needs smoothness, so it gets the leading term of the interval bound.
            slopes = self._slopes(centre, others)
            sizes = ca.vertcat(*(algebra.size(slope) for slope in slopes.nonzeros()))
            mean_reach = sum(reach * weight for reach, weight in _SHELLS)
            radius = ca.SX(self._sparsity, mean_reach * ca.SX(slopes.sparsity(), sizes) @ widths)
        elif not self.quadratic:
            low, high = 0, 0
            for reach, weight in _SHELLS:
                least, most = self._range(centre - reach * widths, centre + reach * widths, others)
                low, high = low + weight * least, high + weight * most
            hessian = ca.SX(self._sparsity, (low + high) / 2)
            radius = ca.SX(self._sparsity, (high - low) / 2)
        return Expansion(value, ca.densify(gradient), hessian, radius, widths)
