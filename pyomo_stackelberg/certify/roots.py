"""Fractional powers of something that touches zero, where they have no Taylor expansion.

For a shift e > 0 and s = b + e, the power b**p is s**p * (1 - k * max(p, 1) * e / s), with some k
in [0, 1]. That is smooth at b = 0, and k becomes a datum that is known only to lie in [0, 1]. It
also covers a base that is less than e below zero, if that is taken as zero.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from ..problem import Piecewise, Problem
from ..problem.tape import SYMBOLIC, Tape


class Roots:
    """The fractional powers whose base the follower cannot move, by their step on one tape."""

    def __init__(self, problem: Problem) -> None:
        self._problem = p = problem
        self._variables = ca.vertcat(p.x, p.u, p.w, p.v, p.d)
        parts = (p.rate, p.payoff, *(each.expression for each in p.limits + p.rules))
        self._tape = tape = Tape.record(self._variables, ca.vertcat(*parts))
        self._exponents: dict[int, float] = {}
        for k, (name, *operands) in enumerate(tape.steps):
            kind, value = tape.steps[operands[1]][:2] if name.endswith("pow") else ("", 0)
            if name == "sqrt" or (kind == "number" and value > 0 and value % 1):
                self._exponents[k] = value or 0.5
        self._base_steps = [tape.steps[k][1] for k in self._exponents]
        bases = (
            Tape(tape.steps, self._base_steps).replay(self._variables.elements(), SYMBOLIC)
            if self._exponents
            else []
        )
        moved = ca.vertcat(ca.SX.sym("none"), *(p.x[i] for i in p.moved_states()), p.w, p.v)
        self.bases = {
            k: b
            for k, b in zip(self._exponents, map(ca.SX, bases), strict=True)
            if not ca.depends_on(b, moved)
        }

    def shifted(self, shifts: Mapping[int, float]) -> Problem:
        """Return the problem with a datum k for each shifted power. Its stated value is 0.5."""
        p, unknowns = self._problem, ca.SX.sym("k", len(shifts))
        bases: dict[int, ca.SX] = {}

        def keep(step: int, value: ca.SX) -> ca.SX:
            return bases.setdefault(step, value)

        def power(step: int, unknown: ca.SX, _: ca.SX) -> ca.SX:
            exponent, shift = self._exponents[step], abs(shifts[step])
            base = bases[self._tape.steps[step][1]] + shift
            # The factor 2 covers the rounding of the product that it stands in.
            return keep(
                step, base**exponent * (1 - unknown * (2 * max(exponent, 1) * shift) / base)
            )

        hooks = {step: partial(keep, step) for step in self._base_steps}
        hooks |= {
            step: partial(power, step, k)
            for step, k in zip(shifts, unknowns.elements(), strict=True)
        }
        results = map(ca.SX, self._tape.replay(self._variables.elements(), SYMBOLIC, hooks))
        series = np.pad(p.data.coefficients, [(0, 0), (0, 0), (0, len(shifts))])
        series[:, 0, p.d.numel() :] = 0.5
        return replace(
            p,
            d=ca.vertcat(p.d, unknowns),
            data=Piecewise(p.data.breaks, series),
            rate=ca.vertcat(*(next(results) for _ in range(p.x.numel()))),
            payoff=next(results),
            limits=tuple(replace(each, expression=next(results)) for each in p.limits),
            rules=tuple(replace(each, expression=next(results)) for each in p.rules),
        )
