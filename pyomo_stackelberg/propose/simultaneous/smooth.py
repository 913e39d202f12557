"""The paper's H and M as smooth functions, for IPOPT. The certificate has exact ones."""

from __future__ import annotations

import casadi as ca

from ...tubes.equations import TubeEquations, clipped, divide
from ...tubes.layout import unpack
from ...tubes.taylor import Expander
from ..translate import Translation


def _bound(equations: TubeEquations, expression: ca.SX, y: ca.SX) -> ca.SX:
    layout, p, algebra = equations.layout, equations.problem, equations.algebra
    expander = Expander(expression, ca.vertcat(layout.z, p.w), layout.known)
    expansion = expander(*layout.box(y, p.u, p.d, p.w.numel(), algebra), algebra)
    _, Sigma, rho = layout.split(y)
    slope = ca.sparsify(expansion.gradient)
    bound = expansion.value + sum(algebra.size(slope[k]) for k in range(layout.nz, slope.numel()))
    bend = 0 if expander.affine else expansion.remainder(rho * Sigma, algebra)[1]
    if layout.nz and slope[: layout.nz].nnz():
        # At the bottom of a bowl the slope vanishes, and its share would have a kink.
        along = rho * slope[: layout.nz].T @ Sigma @ slope[: layout.nz]
        bound += algebra.root(along + 1e-2 * bend**2)
    return bound + bend


def bound_on_tube(equations: TubeEquations, expression: ca.SX) -> Translation:
    """(y, u, d) -> a bound on an expression over the tube."""
    p = equations.problem
    return Translation([equations.y, p.u, p.d], _bound(equations, expression, equations.y))


def final_cut(equations: TubeEquations) -> Translation:
    """(y, u, d, weights) -> the tube after the final rules have cut it."""
    layout, p, y = equations.layout, equations.problem, equations.y
    weights = ca.SX.sym("b", len(equations.final_rules))
    form = equations.final_form(weights)
    return Translation([y, p.u, p.d, weights], clipped(layout, y, form))


def stiffness(equations: TubeEquations, with_backward: bool) -> Translation:
    """(y, u, d, multipliers, W, kappa, backward multipliers) -> how fast each tube can shrink."""
    layout, p, algebra = equations.layout, equations.problem, equations.algebra
    W, kappa = equations.packed_W, ca.SX.sym("kappa")
    backward = ca.SX.sym("m", equations.multipliers.numel())
    Sigma, P = layout.split(equations.y)[1], unpack(W)[:-1, :-1]
    G = equations.path.linearise(equations.y, p.u, p.d, equations.multipliers, algebra).blocks()[0]
    G = G[:-1, :-1] + kappa * P if with_backward else G[:-1, :-1]
    rates = [ca.trace(ca.densify(G @ Sigma))]
    if with_backward:
        local = equations.path.linearise(equations.y, p.u, p.d, backward, algebra)
        rates.append(
            ca.trace(ca.densify(P @ local.B @ divide(local.blocks()[2], local.B.T, algebra)))
        )
    inputs = [equations.y, p.u, p.d, equations.multipliers, W, kappa, backward]
    return Translation(inputs, ca.vertcat(*(rate for rate in rates if not rate.is_zero())))
