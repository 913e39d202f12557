"""Implicit equations g(z, p) = 0 as a function z(p) that CasADi expressions can hold.

The function is fixed by an *anchor*: coefficients p0 and a root z0 for them. Its value at p is the
root that z0 becomes as the coefficients move from p0 to p in a straight line. It is undefined if
the Jacobian in z turns singular on the way.

CasADi sees one opaque call. Its derivatives are those of the implicit function theorem, written in
z and p, so they are exact wherever z is. Its floating-point value serves the search alone: the
checker encloses z itself, in `certify/arithmetic/implicit.py`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import casadi as ca

_NEWTON_STEPS = 6
_SETTLED = 1e-9
"""A residual this small beside its terms is at rounding after one more Newton step."""
_SHORTEST = 0.004
"""The least step along the line, as a share of the distance to the nearer of its ends."""
_APPROACH = 0.7
"""The share of the rest of the line that is tried after a failed step to its end."""
_STAGES = (2, 4, 8, 16, 32, 64, 64)
"""After the first step, further ones are taken in batches of these sizes."""
_FORBIDDEN = {
    ca.OP_CONST: "a number that is not a coefficient",
    ca.OP_FABS: "the root of a square, which is abs and is not smooth",
    ca.OP_SIGN: "a sign, which is not smooth",
}

_BLOCKS: dict[str, ImplicitBlock] = {}
"""All blocks by key. They are kept because CasADi holds a call's derivatives only weakly.

They hold no numbers, so a model that is read many times adds none.
"""


class ImplicitBlock:
    """A system with as many equations as unknowns. Make one with `of`.

    The *operands* of a call are the coefficients p, and then the anchor's p0 and z0.
    """

    def __init__(
        self, key: str, equations: Sequence[str], unknowns: Sequence[str], residual: ca.Function
    ) -> None:
        self.equations, self.unknowns, self.residual = tuple(equations), tuple(unknowns), residual
        self.size, self.coefficients = residual.nnz_in(0), residual.nnz_in(1)
        z, p = ca.SX.sym("z", self.size), ca.SX.sym("p", self.coefficients)
        by_z, by_p = (ca.densify(ca.jacobian(residual(z, p), each)) for each in (z, p))
        self.jacobian = ca.Function("jacobian", [z, p], [by_z])
        inverse = _solved(by_z, ca.SX.eye(self.size))
        self.inverse = ca.Function("inverse", [z, p], [inverse])
        terms = ca.fabs(by_z) @ ca.fabs(z) + ca.fabs(by_p) @ ca.fabs(p)
        self.sizes = ca.Function("sizes", [z, p], [terms, ca.fabs(inverse) @ terms])
        """The size of each equation's terms, and how far errors of that size would move z."""
        self.slopes = ca.Function("slopes", [z, p], [-_solved(by_z, by_p)])

        operands = ca.SX.sym("operands", 2 * self.coefficients + self.size)
        seeds, weights = ca.SX.sym("seeds", operands.numel()), ca.SX.sym("weights", self.size)
        own = self.split(operands.elements())[0]
        by_z, by_p = (ca.substitute(each, p, ca.vertcat(*own)) for each in (by_z, by_p))
        forward = -_solved(by_z, by_p @ seeds[: self.coefficients])
        reverse = ca.vertcat(-by_p.T @ _solved(by_z.T, weights), ca.SX.zeros(p.numel() + z.numel()))
        self._derivatives = {
            name: ca.Function(name, [operands, z, seed], [ca.densify(value)])
            for name, seed, value in (
                (f"fwd1_{key}", seeds, forward),
                (f"adj1_{key}", weights, reverse),
            )
        }
        numbers = ca.MX.sym("operands", operands.numel())
        options = {"never_inline": True, "cache": self._derivatives}
        self._function = ca.Function(key, [numbers], [self._continued(numbers)], options)

    @classmethod
    def of(
        cls, equations: Sequence[str], unknowns: Sequence[str], residual: ca.Function
    ) -> ImplicitBlock:
        """Return the block with these names and this residual of (z, p).

        Raises ValueError if the residual is singular by its structure, or has a kink, or has a
        number that is not a coefficient. CasADi would round that as it differentiates.
        """
        steps = [
            (
                residual.instruction_id(k),
                residual.instruction_input(k),
                residual.instruction_output(k),
            )
            for k in range(residual.n_instructions())
        ]
        for code, *_ in steps:
            if code in _FORBIDDEN:
                raise ValueError(f"it holds {_FORBIDDEN[code]}")
        if ca.sprank(residual.jac_sparsity(0, 0)) < len(unknowns):
            raise ValueError("it is singular")
        text = repr((list(equations), list(unknowns), residual.nnz_in(1), steps))
        key = f"root_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
        return _BLOCKS.get(key) or _BLOCKS.setdefault(key, cls(key, equations, unknowns, residual))

    @staticmethod
    def behind(function: ca.Function) -> ImplicitBlock | None:
        """Return the block whose root this function is, or None."""
        return _BLOCKS.get(function.name())

    def __call__(self, *operands: Any) -> list[ca.SX]:
        return list(self._function(ca.vertcat(*map(ca.SX, operands))).elements())

    def __str__(self) -> str:
        return f"{', '.join(self.equations)} (for {', '.join(self.unknowns)})"

    def split(self, operands: Any) -> tuple[Any, Any, Any]:
        """Return the coefficients, the anchor's coefficients, and the anchor's root."""
        count = self.coefficients
        return operands[:count], operands[count : 2 * count], operands[2 * count :]

    def estimate(self, operands: Sequence[float]) -> list[float]:
        """Return the root in floating point, or NaN. The anchor's own root may be a rough guess."""
        return list(self._function(list(operands)).nonzeros())

    def spread(self, low: ca.SX, high: ca.SX, anchor: Sequence[Any]) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return the root at the middle of a box of coefficients, and estimates of its extremes.

        Each extreme is taken at the corner to which the slopes in the middle point.
        """
        middle = low / 2 + high / 2
        centre = ca.vertcat(*self(*middle.elements(), *anchor))
        slopes, ends = self.slopes(centre, middle), []
        for first, second in ((low, high), (high, low)):
            corners = (ca.if_else(slopes[k, :].T > 0, first, second) for k in range(self.size))
            roots = (self(*corner.elements(), *anchor)[k] for k, corner in enumerate(corners))
            ends.append(ca.vertcat(*roots))
        return centre, ends[0], ends[1]

    def _stage(self) -> ca.Function:
        """Return one step of continuation, on the state (root, share of the line left, stride)."""
        state = ca.SX.sym("state", self.size + 2)
        operands = ca.SX.sym("operands", 2 * self.coefficients + self.size)
        (p, p0, z0), start, left = self.split(operands), state[:-2], state[-2]
        ahead = left - ca.fmin(state[-1], left)
        # The anchor's own residual fades along the line, so its root may be a mere guess.
        at, miss = p + ahead * (p0 - p), ahead * self.residual(z0, p0)
        z, errors, steps = start, [], []
        for _ in range(_NEWTON_STEPS):
            errors.append(self.residual(z, at) - miss)
            inverse, (terms, reach) = self.inverse(z, at), self.sizes(z, at)
            steps.append(inverse @ errors[-1])
            z = z - steps[-1]
        # A step that stays on one branch has the length that the Jacobians at its ends predict.
        unit = reach + 1e-300
        doubts = ca.vertcat((start - z - steps[0]) / unit, (start - z - inverse @ errors[0]) / unit)
        checks = ca.vertcat(
            ca.fabs(errors[-1]) <= _SETTLED * terms,
            ca.fabs(doubts) <= ca.mmax(ca.fabs(start - z) / unit) / 2 + _SETTLED,
        )
        shorter = ca.if_else(ahead > 0, (left - ahead) / 2, _APPROACH * left)
        # Steps that are short beside both parts of the line close in on a singular point.
        stuck = shorter < _SHORTEST * ca.fmin(left, 1 - left)
        taken = ca.vertcat(z, ahead, 2 * state[-1])
        tried = ca.vertcat(start, ca.if_else(stuck, float("nan"), left), shorter)
        return ca.Function("stage", [state, operands], [ca.if_else(ca.mmin(checks), taken, tried)])

    def _continued(self, operands: ca.MX) -> ca.MX:
        """Return the root by continuation. Later steps run only while some of the line is left."""
        stage = self._stage()
        state = ca.MX.sym("state", self.size + 2)
        arguments = [state, operands]
        rest = done = ca.Function("done", arguments, [state])
        for count in reversed(_STAGES):
            more = ca.Function("more", arguments, [rest(stage.fold(count)(*arguments), operands)])
            choice = ca.Function.if_else("choice", more, done)
            rest = ca.Function("rest", arguments, [choice(state[-2] > 0, *arguments)])
        end = rest(stage(ca.vertcat(self.split(operands)[2], 1, 1), operands), operands)
        return ca.if_else(end[-2] == 0, end[:-2], ca.DM.nan(self.size))


def _solved(matrix: ca.SX, right: ca.SX) -> ca.SX:
    return ca.densify(ca.solve(ca.sparsify(matrix), right))
