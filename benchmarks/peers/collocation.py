"""What a practitioner does: one pyomo.dae model, with a copy for each scenario of the constants."""

from __future__ import annotations

import time
from itertools import product
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

from pyomo_stackelberg import solve_nlp

from ..control import PROBLEMS


def solve(name: str, corners: bool, nfe: int) -> dict[str, Any]:
    """At the corners of the constants' box, or else at its middle. `values` are by control."""
    began, problem = time.perf_counter(), PROBLEMS[name]
    boxes = problem.constants.values()
    points = [*product(*boxes)] if corners else [[sum(box) / 2 for box in boxes]]
    m, states = pyo.ConcreteModel(), list(problem.start)
    m.t, m.cases = dae.ContinuousSet(bounds=(0, problem.horizon)), pyo.RangeSet(0, len(points) - 1)
    m.u = pyo.Var(list(problem.controls), m.t, bounds=lambda m, u, t: problem.controls[u])
    m.x = pyo.Var(
        m.cases,
        [*states, "cost"],
        m.t,
        bounds=lambda m, case, x, t: problem.ranges.get(x),
        initialize=lambda m, case, x, t: problem.start.get(x, 0),
    )
    m.dx, m.worst, rates = dae.DerivativeVar(m.x, wrt=m.t), pyo.Var(), {}

    def at(case: int, t: float) -> SimpleNamespace:
        values = {x: m.x[case, x, t] for x in states} | {u: m.u[u, t] for u in problem.controls}
        return SimpleNamespace(**values, **dict(zip(problem.constants, points[case], strict=True)))

    def ode(m: Any, case: int, x: str, t: float) -> Any:
        if (case, t) not in rates:
            now = at(case, t)
            every = *problem.rates(pyo, now), problem.stage(now) / problem.step
            rates[case, t] = dict(zip([*states, "cost"], every, strict=True))
        return m.dx[case, x, t] == rates[case, t][x]

    def cost(m: Any, case: int) -> Any:
        return m.x[case, "cost", m.t.last()] + problem.stage(at(case, m.t.last())) <= m.worst

    m.ode = pyo.Constraint(m.cases, [*states, "cost"], m.t, rule=ode)
    m.costs, m.objective = pyo.Constraint(m.cases, rule=cost), pyo.Objective(expr=m.worst)
    m.x[:, :, 0].fix()
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(m, nfe=nfe, ncp=3)
    collocation.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    converged = pyo.check_optimal_termination(solve_nlp(m))
    breaks = np.array(m.t.get_finite_elements(), float)
    return {
        "value": m.worst.value,
        "converged": converged,
        "seconds": time.perf_counter() - began,
        "breaks": breaks.tolist(),
        "values": {u: [m.u[u, t].value for t in breaks[1:]] for u in problem.controls},
    }
