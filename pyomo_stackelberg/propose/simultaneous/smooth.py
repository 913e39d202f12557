"""The paper's F, H and M as smooth CasADi functions, for IPOPT. The certificate has exact ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import casadi as ca

from ...problem import Condition, Problem
from ...problem.batch import dense_function
from ...tubes.equations import (
    Homogeneous,
    Linearisation,
    TubeEquations,
    about,
    divide,
    forward_rate,
)
from ...tubes.layout import pack, unpack
from ...tubes.taylor import Algebra, Expander
from .cuts import Cut

_SMOOTHING = 1e-3
"""Roots and absolute values are rounded off over this scaled width, for IPOPT's derivatives."""
_BOWL = 1e-2
"""At the bottom of a bowl a function's slope vanishes, and its support function would have a kink.
This share of the squared remainder is added under the root to round it off."""


class SmoothEquations(TubeEquations):
    """The tube equations without kinks.

    In the signatures, y is the packed forward tube, W the packed backward tube, u the leader's
    inputs and d the data.
    """

    def __init__(self, problem: Problem, budgets: Sequence[Condition]) -> None:
        super().__init__(problem, Algebra(_SMOOTHING), budgets)
        self._known = [problem.u, problem.d]
        self._kappa = ca.SX.sym("kappa")
        self._backward_multipliers = ca.SX.sym("m", self.path.slots.size)
        self._centre = self.layout.moved_part(self.layout.split(self.y)[0])

    @cached_property
    def level(self) -> ca.SX:
        """The backward tube as a quadratic form in (z - q, 1)."""
        return about(unpack(self.packed_W), self._centre)

    def _forward_terms(self, clips: bool) -> Linearisation:
        local = self._linearise()
        if clips:
            rows = [*range(self.layout.nz), local.M.size1() - 1]
            local.M[rows, rows] += self._kappa * self.level
        return local

    @cached_property
    def _backward_terms(self) -> tuple[ca.SX, ca.SX]:
        """The rate of W, and the rate at which the backward tube can grow."""
        layout, y, algebra, W = self.layout, ca.SX(self.y), self.algebra, unpack(self.packed_W)
        if self.exact:  # any centre gives the same rate, and zero keeps it independent of y
            y[layout.moved] = 0
        multipliers = ca.vertcat(self._backward_multipliers, ca.SX(len(self.budgets), 1))
        local = self.path.linearise(y, self.problem.u, self.problem.d, multipliers, algebra)
        plain = Homogeneous.of(layout, y, replace(local, r=ca.SX(layout.nz, 1)))
        # The remainder's terms are written out: as an input, it would bring in a square root.
        spread = ca.diag(local.r / local.nu)
        rate = plain.backward_rate(W, algebra) + W[:, :-1] @ spread @ W[:-1, :]
        rate[-1, -1] += ca.dot(local.r, local.nu)
        spread += local.B @ divide(plain.R, local.B.T, algebra)
        return pack(rate), ca.trace(ca.densify(W[:-1, :-1] @ spread))

    @cached_property
    def backward(self) -> ca.Function:
        """(W, u, d, multipliers, y) -> W', with the remainder taken over y."""
        inputs = [self.packed_W, *self._known, self._backward_multipliers, self.y]
        return dense_function(inputs, [self._backward_terms[0]])

    @cached_property
    def clipped_forward(self) -> ca.Function:
        """(y, u, d, multipliers, W, kappa) -> y', with the backward tube as one more rule."""
        rate = forward_rate(self.layout, self.y, self._forward_terms(True), self.algebra)
        inputs = [self.y, *self._known, self.multipliers, self.packed_W, self._kappa]
        return dense_function(inputs, [rate])

    def tubes(self, backward: bool, clips: bool) -> ca.Function:
        """Return the function that gives y', W' and the stiffness of each tube.

        Its arguments are y, u, d, the multipliers, W, the backward multipliers and kappa. Those
        that the game does not use are left out, as is W' without a backward tube. A stiffness is
        the rate at which the quadratic term of a Riccati equation makes the tube shrink.
        """
        local, Sigma = self._forward_terms(clips), self.layout.split(self.y)[1]
        inputs = [self.y, *self._known, self.multipliers]
        rates = [forward_rate(self.layout, self.y, local, self.algebra)]
        stiffnesses = [ca.trace(ca.densify(local.blocks()[0][:-1, :-1] @ Sigma))]
        if backward:
            inputs += [self.packed_W, self._backward_multipliers, *[self._kappa] * clips]
            rates.append(self._backward_terms[0])
            stiffnesses.append(self._backward_terms[1])
        stiffnesses = [each for each in stiffnesses if not each.is_zero()]
        return dense_function(inputs, [ca.vertcat(*rates, *stiffnesses)])

    @cached_property
    def final_cut(self) -> Cut:
        """The cut of y by the final rules. Its other arguments are u, d and the rules' weights."""
        weights = ca.SX.sym("b", len(self.final_rules))
        return Cut(self.layout, self.y, self.final_form(weights), [*self._known, weights])

    @cached_property
    def intersection(self) -> Cut:
        """The cut of y by the backward tube. Its other arguments are W and its weight."""
        return Cut(self.layout, self.y, self._kappa * self.level, [self.packed_W, self._kappa])

    @cached_property
    def worst_case(self) -> ca.Function:
        """(y, u, d) -> an upper bound on the payoff over the tube."""
        return self.bounds([self.problem.payoff])

    def bounds(self, expressions: list[ca.SX]) -> ca.Function:
        """Return the function (y, u, d) -> an upper bound on each expression over the tube."""
        bounds = ca.vertcat(ca.SX(0, 1), *map(self._bound, expressions))
        return dense_function([self.y, *self._known], [bounds])

    def _bound(self, expression: ca.SX) -> ca.SX:
        layout, p, algebra = self.layout, self.problem, self.algebra
        expander = Expander(expression, ca.vertcat(layout.z, p.w), layout.known)
        expansion = expander(*layout.box(self.y, p.u, p.d, p.w.numel(), algebra), algebra)
        _, Sigma, rho = layout.split(self.y)
        slope, nz = ca.sparsify(expansion.gradient), layout.nz
        bound = expansion.value + sum(algebra.size(slope[k]) for k in range(nz, slope.numel()))
        bend = 0 if expander.affine else expansion.remainder(rho * Sigma, algebra)[1]
        if nz and slope[:nz].nnz():
            bound += algebra.root(rho * slope[:nz].T @ Sigma @ slope[:nz] + _BOWL * bend**2)
        return bound + bend
