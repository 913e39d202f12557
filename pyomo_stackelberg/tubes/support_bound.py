"""Upper bounds on a function of the game over cross-sections of a tube."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ..problem import Array
from ..problem.batch import Batch
from .equations import TubeEquations
from .layout import pack_gradient, unpack_numbers
from .support import Peak, Quadratic, box_shares, maximise
from .taylor import EXACT, Expander

_LEAST_WEIGHT = 1e-14
"""A floor on the tube's multiplier, which divides the slopes and is zero at an inner maximum."""


@dataclass(frozen=True, eq=False)
class Sections:
    """A tube at several times, with one row of each array for each time."""

    y: Array
    u: Array
    d: Array
    W: Array | None = None

    def take(self, rows: Array | slice | list[int]) -> Sections:
        W = None if self.W is None else self.W[rows]
        return Sections(self.y[rows], self.u[rows], self.d[rows], W)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The derivatives of bounds with respect to their sections, and where they are reached."""

    y: Array
    u: Array
    W: Array
    states: Array
    inputs: Array


class _Envelope:
    """A quadratic above (`side` 1) or below (-1) an expression, on each section."""

    def __init__(self, equations: TubeEquations, expression: ca.SX, inputs: int, side: int) -> None:
        layout, problem = equations.layout, equations.problem
        self._problem, self._expression = problem, expression
        uncertain = ca.vertcat(layout.z, problem.w if inputs else ca.SX(0, 1))
        expander = Expander(expression, uncertain, layout.known)
        box = layout.box(equations.y, problem.u, problem.d, inputs, EXACT)
        expansion = expander(*box, EXACT)
        self.affine = expander.affine
        outputs = [expansion.value, expansion.gradient]
        outputs += [] if self.affine else [expansion.curvature(side)]
        self._evaluate = Batch([equations.y, problem.u, problem.d], outputs)

    def __call__(self, sections: Sections) -> Quadratic:
        value, gradient, *hessian = self._evaluate(sections.y, sections.u, sections.d)
        square = (*gradient.shape, gradient.shape[1])
        return Quadratic(value[:, 0], gradient, hessian[0].reshape(square) if hessian else None)

    @cached_property
    def slopes(self) -> Batch:
        """The function (x, u, w, d) -> the gradients with respect to x and u."""
        x, u, w, d = self._problem.x, self._problem.u, self._problem.w, self._problem.d
        return Batch([x, u, w, d], [ca.gradient(self._expression, each) for each in (x, u)])


class SupportBound:
    """Bounds one expression of (x, u, w, d) over all legal states and inputs in a section."""

    def __init__(self, equations: TubeEquations, expression: ca.SX, at_end: bool) -> None:
        self._equations, self._at_end = equations, at_end
        self._layout, w = equations.layout, equations.problem.w
        self.expression = ca.densify(expression)
        self._inputs = w.numel() if ca.jacobian_sparsity(expression, w).nnz() else 0
        self.reads_inputs = bool(self._inputs)
        self.certain = not (self._inputs or ca.jacobian_sparsity(expression, self._layout.z).nnz())
        """Whether the follower has no influence on the expression."""
        self.majorant = _Envelope(equations, self.expression, self._inputs, 1)

    @cached_property
    def _rules(self) -> list[_Envelope]:
        equations, path = self._equations, self._equations.path
        if self._at_end:
            rules = [rule.expression for rule in equations.final_rules]
        else:
            kinds = zip(path.rules, path.reads_states, path.reads_inputs, strict=True)
            rules = [rule for rule, z, w in kinds if (self._inputs if w else z)]
        return [_Envelope(equations, rule, self._inputs, -1) for rule in rules]

    def bound(self, sections: Sections) -> Array:
        values = self._peak(sections, cut=False)[0].value
        if not self.certain and (self._rules or sections.W is not None):
            values = np.fmin(values, self._peak(sections, cut=True)[0].value)
        return np.where(np.isnan(values), np.inf, values)

    def excess(self, sections: Sections, floor: float) -> Array:
        """Return the bound for comparing with zero, which is not sharpened below `floor`.

        It is `floor` where one of the follower's rules says the same or more. No tube could
        show that, since the follower may ride the boundary.
        """
        values = self._peak(sections, cut=False)[0].value
        unsettled = np.flatnonzero(~(values <= floor))
        if len(unsettled) and self._rules and not self.certain:
            rest = sections.take(unsettled)
            own = self.majorant(rest)
            implied = np.any([own.follows_from(rule(rest)) for rule in self._rules], axis=0)
            values[unsettled[implied]], unsettled = floor, unsettled[~implied]
        if len(unsettled):
            values[unsettled] = self.bound(sections.take(unsettled))
        return values

    def _peak(self, sections: Sections, cut: bool) -> tuple[Peak, Array]:
        objective = self.majorant(sections)
        q, Q = self._layout.ellipsoids(sections.y)
        share = np.ones(len(Q))
        if self.certain:
            nowhere = np.zeros_like(objective.gradient)
            return Peak(objective.value.copy(), nowhere, nowhere, share, []), share
        if self._inputs:
            Q, share = _with_input_box(Q, objective)
        cuts = []
        if cut and sections.W is not None:
            cuts.append(self._backward_cut(sections.W, q[:, self._layout.moved]))
        if cut:
            cuts += [rule(sections) for rule in self._rules]
        with np.errstate(all="ignore"):
            return maximise(objective, Q, cuts), share

    def _backward_cut(self, packed: Array, centre: Array) -> Quadratic:
        W = unpack_numbers(packed)
        level = Quadratic(W[:, -1, -1], 2 * W[:, :-1, -1], 2 * W[:, :-1, :-1])
        return level.through(centre, np.eye(centre.shape[1], centre.shape[1] + self._inputs))

    def sensitivity(self, sections: Sections) -> Sensitivity:
        """Return the bound's slopes by the envelope theorem, with the quadratics held fixed."""
        layout, count = self._layout, len(sections.y)
        peak, share = self._peak(sections, cut=True)
        x = sections.y[:, : layout.n].copy()
        x[:, layout.moved] += peak.point[:, : layout.nz]
        w = np.zeros((count, self._equations.problem.w.numel()))
        w[:, : self._inputs] = peak.point[:, layout.nz :]
        by_q, by_u = self.majorant.slopes(x, sections.u, w, sections.d)
        weights, by_W = list(peak.cut_weights), np.zeros((count, layout.backward_size))
        if weights and sections.W is not None:
            point = np.column_stack([x[:, layout.moved], np.ones(count)])
            by_W = -weights.pop(0)[:, None] * pack_gradient(point[:, :, None] * point[:, None, :])
        for rule, weight in zip(self._rules, weights, strict=False):
            slopes = map(np.nan_to_num, rule.slopes(x, sections.u, w, sections.d))
            for total, slope in zip((by_q, by_u), slopes, strict=True):
                total -= weight[:, None] * slope
        normal = by_q[:, layout.moved] = peak.normal[:, : layout.nz]
        divisor = 4 * np.maximum(peak.weight * share, _LEAST_WEIGHT)
        by_Q = pack_gradient(normal[:, :, None] * normal[:, None, :]) / divisor[:, None]
        by_rho = (by_Q * sections.y[:, layout.n : -1]).sum(1)
        by_y = np.column_stack([by_q, by_Q * np.maximum(sections.y[:, -1:], 0), by_rho])
        return Sensitivity(by_y, by_u, by_W, x, w)


def _with_input_box(Q: Array, objective: Quadratic) -> tuple[Array, Array]:
    """Return an ellipsoid around E(0, Q) times the unit box, and the share of E(0, Q) in it."""
    nz, slope, shares = Q.shape[1], objective.gradient, box_shares(Q, objective)
    joint = np.zeros((*slope.shape, slope.shape[1]))
    joint[:, :nz, :nz] = Q / shares[:, :1, None]
    inputs = np.arange(nz, slope.shape[1])
    joint[:, inputs, inputs] = 1 / shares[:, 1:]
    return joint, shares[:, 0]
