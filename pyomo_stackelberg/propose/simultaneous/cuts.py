"""The cut of a tube by a quadratic form, with its linear solve left to IPOPT.

Written out, the solve has poles close to a thin tube, and Newton's steps overshoot them. As
equations in unknowns of their own it is bilinear.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from ...problem.batch import dense_function
from ...tubes.layout import Layout


class Cut:
    """An ellipsoid that encloses the part of the tube y where a quadratic form is not positive.

    The form, in (z - q, 1), is added to the tube's own, as the S-procedure does. With its blocks
    G, p and k, the unknowns X solve (I + G Sigma) X = [I, -p]. Only the rows in which G has an
    entry are unknown.
    """

    def __init__(self, layout: Layout, y: ca.SX, form: ca.SX, others: Sequence[ca.SX]) -> None:
        q, Sigma, rho = layout.split(y)
        form, identity = ca.sparsify(form), ca.SX.eye(layout.nz)
        G, p, k = form[:-1, :-1], form[:-1, -1], form[-1, -1]
        bent = sorted(set(G.sparsity().row()))
        unknowns, inputs = ca.SX.sym("X", len(bent), layout.nz + 1), [y, *others]
        right = ca.horzcat(identity, -p)
        X, residual, solution = ca.SX(right), ca.SX(0, 1), ca.SX(0, 1)
        if bent:
            X[bent, :] = unknowns
            residual = ca.vec((X + G @ (Sigma @ X) - right)[bent, :])
            solution = ca.vec(
                ca.solve(ca.densify(identity + G @ Sigma), ca.densify(right))[bent, :]
            )
        moved = Sigma @ X
        shift = moved[:, -1]
        # This form of the level is stationary in X, so an iterate's errors hardly reach it.
        level = rho - k - ca.dot(shift, ca.densify(X[:, -1] + G @ shift + 2 * p))
        tube = layout.join(q + layout.embed(shift), moved[:, :-1], level)
        self.solution = dense_function(inputs, [solution])
        """(y, *others) -> the values of the unknowns, for an initial guess."""
        self.residual = dense_function([*inputs, ca.vec(unknowns)], [residual])
        """(y, *others, unknowns) -> the residual of the linear system."""
        self.tube = dense_function([*inputs, ca.vec(unknowns)], [tube])
        """(y, *others, unknowns) -> the cut tube, packed like y."""
