"""Refuses the root of a square, which is an absolute value, and constants that are undefined."""

from __future__ import annotations

import casadi as ca

from ...errors import ModelError
from ...problem.description import Problem
from ...problem.tape import Tape


def refuse_irregular_terms(problem: Problem) -> None:
    p = problem
    variables = ca.vertcat(p.x, p.u, p.w, p.v)
    parts = [("The objective", p.payoff)]
    parts += [(condition.name, condition.expression) for condition in p.limits + p.rules]
    for what, vector in (("The equation of", p.rate), ("The start of", p.start)):
        parts += [(f"{what} {name}", vector[i]) for i, name in enumerate(p.state_names)]
    for place, (name, expression) in enumerate((*parts, *p.outputs.items())):
        tape = Tape.record(ca.vertcat(variables, p.d), ca.SX(expression))
        if place < len(parts) and not tape.has_finite_numbers:
            raise ModelError(
                f"{name} is undefined: with the fixed values put in, it holds a term such as "
                "log(0) or a division by zero. Change that term, or those values."
            )
        if tape.has_kink(variables.numel()):
            raise ModelError(
                f"{name} takes the root of a square, which is abs and is not smooth. Split a limit "
                "into two constraints, or use a smooth form such as sqrt(x**2 + 1e-4)."
            )
