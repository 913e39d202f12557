"""The report of `pyomo-stackelberg doctor`."""

from __future__ import annotations

import time

from pyomo.core import ConcreteModel, Constraint, Objective, Var

from .idaes import idaes_location
from .nlp import Nlp
from .outcome import SolverError
from .routes import GET_IDAES, Route, executables, idaes_route, path_route

_TEST_SECONDS = 20.0


def diagnose() -> str:
    """Say where IPOPT was looked for, which one is used, and whether it solves a tiny problem."""
    candidates = {
        f"the IDAES binary, {idaes_location()}": idaes_route(),
        "`ipopt` on PATH": path_route(),
        "the IPOPT inside CasADi": Route("casadi"),
    }
    lines, working = ["Looked for IPOPT in this order:"], []
    for number, (place, route) in enumerate(candidates.items(), start=1):
        finding = "not found"
        if route is not None:
            try:
                finding = f"found ({route.version()})"
                working.append(route)
            except SolverError as error:
                finding = f"broken: {error}"
        lines.append(f"  {number}. {place}: {finding}")
    try:
        used = next(route for route in (*executables(), Route("casadi")) if route in working)
    except SolverError as error:
        return "\n".join([*lines, f"FAILED. {error}"])
    lines.append(f"Using: {used}")
    if options := used.options():
        settings = ", ".join(f"{name}={setting}" for name, setting in options.items())
        lines.append(f"Options from IDAES: {settings}")
    lines.append(f"Test solve: {_test_solve(used)}")
    if used.kind != "idaes":
        lines.append(f"To get the IDAES binary, which has the HSL linear solvers, {GET_IDAES}.")
    return "\n".join(lines)


def _test_solve(route: Route) -> str:
    model = ConcreteModel()
    model.x, model.y = Var(initialize=0.0), Var(initialize=0.0)
    model.disc = Constraint(expr=model.x**2 + model.y**2 <= 2)
    model.total = Objective(expr=model.x + model.y)
    try:
        outcome = Nlp(model, route, options={"tol": 1e-8}).solve(time.monotonic() + _TEST_SECONDS)
    except SolverError as error:
        return f"FAILED. {error}"
    if not outcome.converged:
        return f"FAILED. {outcome.message}"
    if abs(outcome.objective + 2) > 1e-6:
        return f"FAILED. It found {outcome.objective} where the optimum is -2."
    return f"passed in {outcome.iterations} iterations"
