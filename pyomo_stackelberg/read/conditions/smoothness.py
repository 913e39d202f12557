"""Refuses an absolute value that is written as the root of a square."""

from __future__ import annotations

import casadi as ca

from ...errors import ModelError
from ...problem.description import Problem
from ...problem.tape import Tape


def refuse_kinks(problem: Problem) -> None:
    p = problem
    variables = ca.vertcat(p.x, p.u, p.w, p.v)
    parts = [("The objective", p.payoff)]
    parts += [(condition.name, condition.expression) for condition in p.limits + p.rules]
    for what, vector in (("The equation of", p.rate), ("The start of", p.start)):
        parts += [(f"{what} {name}", vector[i]) for i, name in enumerate(p.state_names)]
    for name, expression in (*parts, *p.outputs.items()):
        if Tape.record(ca.vertcat(variables, p.d), ca.SX(expression)).has_kink(variables.numel()):
            raise ModelError(
                f"{name} takes the root of a square, which is abs and is not smooth. Split a limit "
                "into two constraints, or use a smooth form such as sqrt(x**2 + 1e-4)."
            )
