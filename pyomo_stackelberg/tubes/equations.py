"""The tube equations, written once for the Pyomo model and for the integrator.

The forward tube is {z : (z - q)' inv(Sigma) (z - q) <= rho}, so that the paper's Q is
rho * Sigma. The backward tube is {z : (z, 1)' W (z, 1) <= 0}: it is the paper's ellipsoid where
X2 is bounded, and needs no such bound. Here z holds the states that the follower can move; the
others follow q exactly.

Both come from the S-procedure. All that limits the follower is summed, with any non-negative
multipliers, into one quadratic M(z, w) that is at most zero along each legal trajectory.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from ..problem import Condition, Problem
from ..problem.batch import dense_function
from .layout import Layout, Slots, pack
from .taylor import EXACT, ROOT_FLOOR, Algebra, Expander

SLAB_PAD = 1e-3
"""It keeps the far side of a slab clear of the inputs' box."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The dynamics and the follower's limits, about the centre of a forward tube."""

    f: ca.SX
    """The rate at the centre, plus the middle of the remainder."""
    A: ca.SX
    B: ca.SX
    r: ca.SX
    """Half the range of the remainder of each moved state."""
    nu: ca.SX
    M: ca.SX
    """A quadratic form in (z - q, w, 1)."""

    def blocks(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return M's blocks: for (z - q, 1) alone, for w with (z - q, 1), and for w alone."""
        states, inputs = self.B.shape
        outer, inner = [*range(states), states + inputs], list(range(states, states + inputs))
        return (
            _block(self.M, outer, outer),
            _block(self.M, inner, outer),
            _block(self.M, inner, inner),
        )


def _block(matrix: ca.SX, rows: Sequence[int], columns: Sequence[int]) -> ca.SX:
    return matrix[rows, columns] if rows and columns else ca.SX(len(rows), len(columns))


def rule_for_tubes(rule: Condition, inputs: ca.SX, problem: Problem) -> ca.SX:
    """Return the rule, or for a half-space of inputs the slab that it cuts from their box.

    Constant multipliers follow a slab to second order in the mesh, and a half-space to first.
    """
    slope = ca.jacobian(rule.expression, inputs)
    if ca.depends_on(rule.expression, problem.x) or not slope.nnz():
        return rule.expression
    if ca.depends_on(ca.densify(slope), ca.vertcat(inputs, problem.u)):
        return rule.expression
    height = ca.dot(ca.densify(slope.T), inputs) + ca.sum2(ca.fabs(slope))
    return rule.expression * (height + SLAB_PAD)


class Stage:
    """A map of the state and the follower's inputs: the dynamics, or the choice of the start."""

    def __init__(
        self,
        layout: Layout,
        mapping: ca.SX,
        inputs: ca.SX,
        rules: Sequence[Condition],
        rates: Sequence[ca.SX] = (),
    ) -> None:
        """The `rates` of budgets count as rules, whose weights follow those of the slots."""
        problem = layout.problem
        self.layout = layout
        self.inputs = inputs
        self.rules = [rule_for_tubes(rule, inputs, problem) for rule in rules]
        self.rule_names = [rule.name for rule in rules]
        self.slots = Slots(inputs.numel(), len(rules), problem.x.numel())
        self._mapping = ca.Function("map", [problem.x, problem.u, inputs, problem.d], [mapping])
        uncertain = ca.vertcat(layout.z, inputs)
        self._rows = [Expander(mapping[i], uncertain, layout.known) for i in layout.moved]
        self.rates = rates
        self.minorants = [Expander(each, uncertain, layout.known) for each in (*self.rules, *rates)]
        self.affine = all(row.affine for row in self._rows)
        rows = zip(layout.moved, self._rows, strict=True)
        self.curved = [i for i, row in rows if not (row.affine or i in layout.sides)]
        """The states whose remainder needs a multiplier."""
        self.reads_inputs = [bool(ca.jacobian(rule, inputs).nnz()) for rule in self.rules]
        self.reads_states = [bool(ca.jacobian(rule, layout.z).nnz()) for rule in self.rules]

    def at_centre(self, q: ca.SX, u: ca.SX, d: ca.SX) -> ca.SX:
        return ca.densify(self._mapping(q, u, ca.SX.zeros(self.inputs.numel()), d))

    def linearise(
        self, y: ca.SX, u: ca.SX, d: ca.SX, multipliers: ca.SX, algebra: Algebra
    ) -> Linearisation:
        layout, count = self.layout, self.inputs.numel()
        q, Sigma, rho = layout.split(y)
        centre, widths, known = layout.box(y, u, d, count, algebra)
        alpha, beta, nu = self.slots.split(multipliers)
        f = self.at_centre(q, u, d)
        slopes, r = ca.SX(0, centre.numel()), ca.SX(layout.nz, 1)
        for row, (state, expander) in enumerate(zip(layout.moved, self._rows, strict=True)):
            expansion = expander(centre, widths, known, algebra)
            slopes = ca.vertcat(slopes, ca.sparsify(expansion.gradient).T)
            if not expander.affine:
                low, high = expansion.remainder(rho * Sigma, algebra)
                if side := layout.sides.get(state):
                    f[state] += high if side > 0 else low
                else:
                    f[state] += (high + low) / 2
                    r[row] = (high - low) / 2
        M = ca.diagcat(ca.SX(layout.nz, layout.nz), ca.diag(alpha), -ca.sum1(alpha))
        weights = beta.elements() + multipliers.elements()[self.slots.size :]
        for weight, expander in zip(weights, self.minorants, strict=True):
            M += expander(centre, widths, known, algebra).minorant(weight, algebra)
        A, B = slopes[:, : layout.nz], slopes[:, layout.nz :]
        return Linearisation(f, A, B, r, layout.moved_part(nu), M)


def divide(R: ca.SX, right: ca.SX, algebra: Algebra = EXACT) -> ca.SX:
    """Return inv(R) @ right. The S-procedure needs R > 0, so the exact form is NaN otherwise."""
    if R.numel() == 0:
        return right
    pivots, triangle, order = ca.ldl(R, False)
    if not algebra.smoothing:
        pivots = ca.if_else(pivots > 0, pivots, math.nan)
    return ca.sparsify(ca.ldl_solve(ca.densify(right), pivots, triangle, order))


def forward_rate(layout: Layout, y: ca.SX, local: Linearisation, algebra: Algebra) -> ca.SX:
    """Return the rate of (q, Sigma, rho)."""
    _, Sigma, _ = layout.split(y)
    nz = layout.nz
    outer, mixed, R = local.blocks()
    G, p, k = outer[:nz, :nz], outer[:nz, nz], outer[nz, nz]
    S, s = mixed[:, :nz], mixed[:, nz]
    gain = local.B - Sigma @ S.T
    pull = divide(R, s, algebra)
    drift = local.A @ Sigma
    dSigma = drift + drift.T + gain @ divide(R, gain.T, algebra) - (Sigma @ G) @ Sigma
    dSigma += ca.diag(local.r / local.nu)
    drho = s.T @ pull - k + local.r.T @ local.nu
    return layout.join(local.f - layout.embed(gain @ pull + Sigma @ p), dSigma, drho)


def about(W: ca.SX, point: ca.SX) -> ca.SX:
    """Return a quadratic form in (z, 1) as one in (z - point, 1)."""
    shift = ca.SX.eye(point.numel() + 1)
    shift[:-1, -1] = point
    return shift.T @ W @ shift


def clipped(layout: Layout, y: ca.SX, form: ca.SX) -> ca.SX:
    """Return the tube after a quadratic form in (z - q, 1) is added to its own at one instant."""
    q, Sigma, rho = layout.split(y)
    form = ca.sparsify(form)
    G, p, k = form[:-1, :-1], form[:-1, -1], form[-1, -1]
    if bent := sorted(set(G.sparsity().row())):
        G, columns = G[bent, bent], Sigma[:, bent]
        inner = ca.densify(ca.SX.eye(len(bent)) + G @ Sigma[bent, bent])
        Sigma -= (columns @ ca.solve(inner, ca.densify(G))) @ columns.T
    shift = Sigma @ p
    return layout.join(q - layout.embed(shift), Sigma, rho - k + p.T @ shift)


@dataclass(frozen=True, eq=False)
class Homogeneous:
    """A linearisation in the backward tube's coordinates (z, 1), with the remainder as inputs."""

    A: ca.SX
    B: ca.SX
    outer: ca.SX
    mixed: ca.SX
    R: ca.SX

    @classmethod
    def of(cls, layout: Layout, y: ca.SX, local: Linearisation) -> Homogeneous:
        centre = layout.moved_part(layout.split(y)[0])
        outer, mixed, R = local.blocks()
        drift = layout.moved_part(local.f) - local.A @ centre
        A = ca.vertcat(ca.horzcat(local.A, drift), ca.SX(1, layout.nz + 1))
        mixed = ca.horzcat(mixed[:, :-1], mixed[:, -1] - mixed[:, :-1] @ centre)
        outer = about(outer, -centre)
        outer[-1, -1] -= local.r.T @ local.nu
        rows = local.r.sparsity().row()
        columns, weights = ca.SX(layout.nz, len(rows)), ca.SX(len(rows), len(rows))
        for column, row in enumerate(rows):
            columns[row, column] = ca.sqrt(local.r[row] + ROOT_FLOOR)
            weights[column, column] = local.nu[row]
        B = ca.vertcat(ca.horzcat(local.B, columns), ca.SX(1, local.B.size2() + len(rows)))
        mixed = ca.vertcat(mixed, ca.SX(len(rows), layout.nz + 1))
        return cls(A, B, outer, mixed, ca.diagcat(R, weights))

    def drift(self, W: ca.SX) -> ca.SX:
        product = W @ self.A
        return product + product.T

    def backward_rate(self, W: ca.SX, algebra: Algebra) -> ca.SX:
        gain = self.B.T @ W + self.mixed
        return gain.T @ divide(self.R, gain, algebra) - self.drift(W) - self.outer


class TubeEquations:
    """The equations of one game, as functions of packed vectors."""

    def __init__(
        self, problem: Problem, algebra: Algebra = EXACT, budgets: Sequence[Condition] = ()
    ) -> None:
        """`budgets` are the rules that only rise. Their weights come last among the multipliers."""
        self.problem, self.budgets = problem, list(budgets)
        self.algebra = algebra
        self.layout = layout = Layout(problem)
        path, start, end = (
            [rule for rule in problem.rules if rule.when == when]
            for when in ("path", "start", "end")
        )
        rates = [ca.jacobian(rule.expression, problem.x) @ problem.rate for rule in budgets]
        self.path = Stage(layout, problem.rate, problem.w, path, rates)
        self.start = Stage(layout, problem.start, problem.v, start)
        on_states = [rule for rule in path if not ca.jacobian(rule.expression, problem.w).nnz()]
        self.final_rules = [
            rule for rule in on_states + end if ca.jacobian(rule.expression, layout.z).nnz()
        ]
        """The rules that cut the tube at the final time."""
        self._final = [
            Expander(rule.expression, layout.z, layout.known) for rule in self.final_rules
        ]
        self.y, self.packed_W = ca.SX.sym("y", layout.size), ca.SX.sym("W", layout.backward_size)
        self.multipliers = ca.SX.sym("m", self.path.slots.size + len(budgets))

    @property
    def exact(self) -> bool:
        """Whether no equation depends on the width of the tube, as in a linear game."""
        rules = [*self.path.minorants, *self._final]
        return self.path.affine and all(rule.quadratic for rule in rules)

    @property
    def looks_ahead(self) -> bool:
        """Whether a backward tube can exclude anything."""
        return bool(self.final_rules) or any(self.path.reads_states)

    def _linearise(self) -> Linearisation:
        u, d = self.problem.u, self.problem.d
        return self.path.linearise(self.y, u, d, self.multipliers, self.algebra)

    @cached_property
    def initial(self) -> ca.Function:
        """The function (u, start multipliers) -> y at time 0, and the start's remainder."""
        layout, u = self.layout, self.problem.u
        multipliers, point = ca.SX.sym("m", self.start.slots.size), ca.SX.zeros(layout.size)
        d = ca.SX.zeros(self.problem.d.numel())
        local = self.start.linearise(point, u, d, multipliers, self.algebra)
        y = forward_rate(layout, point, local, self.algebra)
        weights = ca.SX.sym("m", len(self.budgets))
        for weight, rule in zip(weights.elements(), self.budgets, strict=True):
            y[-1] -= weight * ca.substitute(rule.expression, self.problem.x, y[: layout.n])
        return dense_function([u, ca.vertcat(multipliers, weights)], [y, layout.embed(local.r)])

    @cached_property
    def forward(self) -> ca.Function:
        """The function (y, u, d, multipliers) -> y'."""
        rate = forward_rate(self.layout, self.y, self._linearise(), self.algebra)
        return dense_function([self.y, self.problem.u, self.problem.d, self.multipliers], [rate])

    def final_form(self, weights: ca.SX) -> ca.SX:
        """Return the weighted sum of the final rules, as a quadratic form in (z - q, 1)."""
        box = self.layout.box(self.y, self.problem.u, self.problem.d, 0, self.algebra)
        form = ca.SX(self.layout.nz + 1, self.layout.nz + 1)
        for weight, expander in zip(weights.elements(), self._final, strict=True):
            form += expander(*box, self.algebra).minorant(weight, self.algebra)
        return form

    @cached_property
    def terminal(self) -> ca.Function:
        """The function (y, u, d, weights of the final rules) -> W at time 1."""
        weights = ca.SX.sym("b", len(self._final))
        W = about(self.final_form(weights), -self.layout.moved_part(self.layout.split(self.y)[0]))
        return dense_function([self.y, self.problem.u, self.problem.d, weights], [pack(W)])
