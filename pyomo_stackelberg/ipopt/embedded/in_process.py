"""The IPOPT inside the `casadi` wheel, called in this process."""

from __future__ import annotations

import contextlib
import functools
import io
import os
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import Constraint, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from ...deadline import Deadline
from ..options import MUMPS_DEFAULTS, Options
from ..outcome import NOTHING_TO_SOLVE, OUT_OF_TIME, Outcome, SolverError, Termination
from ..variables import first_crossed, load, read_bounds
from .derivatives import SymbolicRows, assemble
from .terms import SplitRows, Symbols
from .watchdog import Watchdog

# It is the tolerance of Pyomo's NL writer, which serves the other routes.
_CONSTANT_ROW_TOLERANCE = 1e-8

_TERMINATIONS = {
    "Solve_Succeeded": Termination.CONVERGED,
    "Solved_To_Acceptable_Level": Termination.ACCEPTABLE,
    "Feasible_Point_Found": Termination.ACCEPTABLE,
    "Infeasible_Problem_Detected": Termination.INFEASIBLE,
    "Diverging_Iterates": Termination.DIVERGED,
    "Maximum_Iterations_Exceeded": Termination.ITERATION_LIMIT,
    "Maximum_CpuTime_Exceeded": Termination.TIME_LIMIT,
}
_CANNOT_RUN = {
    "Invalid_Option": "An option is not available, most likely the linear_solver.",
    "Insufficient_Memory": "It ran out of memory.",
    "NonIpopt_Exception_Thrown": "CasADi failed while evaluating the model.",
}


class InProcessIpopt:
    """Builds CasADi's solver once; each solve passes only numbers."""

    def __init__(
        self,
        model: BlockData,
        objective: ObjectiveData | None,
        parameters: Sequence[VarData],
        options: Options,
        tee: bool,
        deadline: Deadline,
    ) -> None:
        self._symbols = symbols = Symbols(parameters)
        self._rows = list(model.component_data_objects(Constraint, active=True))
        self._row_positions = {row: i for i, row in enumerate(self._rows)}
        sense = 1 if objective is None else int(objective.sense)
        self._lower, self._upper = [], []
        bodies, cost = SplitRows(symbols), SplitRows(symbols)
        for row in self._rows:
            deadline.check()
            lower, body, upper = row.to_bounded_expression()
            bodies.append(body)
            self._lower.append(-np.inf if lower is None else lower)
            self._upper.append(np.inf if upper is None else upper)
        cost.append(0.0 if objective is None else objective.expr, sense)

        options = {"print_level": 5 if tee else 0, **MUMPS_DEFAULTS, **options}
        self._watchdog = Watchdog()
        with self._watchdog.watching(deadline=None):
            x, p = ca.MX.sym("x", len(symbols.variables)), ca.MX.sym("p", len(parameters))
            data = ca.vertcat(p, ca.DM(symbols.constants))
            f, g = (SymbolicRows(each, x, data, deadline) for each in (cost, bodies))
            self._objective = ca.Function("objective", [x, p], [sense * f.values])
            self._inspect_rows = ca.Function("inspect_rows", [x, p], [g.values, g.varying()])
            self._solver = _build_solver(x, p, f, g, options, self._watchdog)

    def solve(self, deadline: float | None) -> Outcome:
        with self._watchdog.watching(deadline):
            return self._solve()

    def _solve(self) -> Outcome:
        variables = self._symbols.variables
        x0 = ca.DM([float(variable.value or 0.0) for variable in variables])
        p = ca.DM([float(parameter.value) for parameter in self._symbols.parameters])
        lbx, ubx = read_bounds(variables)
        lbg, ubg = _evaluate(self._lower), _evaluate(self._upper)
        bodies, varying = (np.array(column.nonzeros()) for column in self._inspect_rows(x0, p))
        constant = varying == 0
        if contradiction := (
            first_crossed(variables, lbx, ubx)
            or first_crossed(self._rows, lbg.tolist(), ubg.tolist())
            or self._first_broken(constant, bodies, lbg, ubg)
        ):
            return Outcome(Termination.INFEASIBLE, contradiction)
        if not variables:
            return Outcome(
                Termination.CONVERGED, NOTHING_TO_SOLVE, 0, float(self._objective(x0, p))
            )
        # A constant row that keeps its bounds makes the multipliers ambiguous.
        lbg[constant], ubg[constant] = -np.inf, np.inf

        found = self._solver(x0=x0, p=p, lbx=lbx, ubx=ubx, lbg=lbg.tolist(), ubg=ubg.tolist())
        termination, message = self._read_status()
        load(variables, found["x"].nonzeros())
        multipliers = np.array(found["lam_g"].nonzeros())
        multipliers[constant | ~np.isfinite(multipliers)] = 0.0
        return Outcome(
            termination,
            message,
            self._solver.stats()["iter_count"],
            float(self._objective(found["x"], p)),
            self._row_positions,
            multipliers,
        )

    def _first_broken(
        self, constant: np.ndarray, bodies: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> str | None:
        slack = _CONSTANT_ROW_TOLERANCE
        for i in np.flatnonzero(constant & ((bodies < lower - slack) | (bodies > upper + slack))):
            return (
                f"The constraint {self._rows[i]} has the constant value {bodies[i]}, "
                f"outside [{lower[i]}, {upper[i]}]."
            )
        return None

    def _read_status(self) -> tuple[Termination, str]:
        status = self._solver.stats()["return_status"]
        if self._watchdog.stopped_it:
            return OUT_OF_TIME.termination, OUT_OF_TIME.message
        if status in _CANNOT_RUN:
            raise SolverError(f"The IPOPT inside CasADi cannot run. {_CANNOT_RUN[status]}")
        message = status.replace("_", " ").capitalize() + "."
        return _TERMINATIONS.get(status, Termination.FAILED), message


def _evaluate(bounds: list[Any]) -> np.ndarray:
    return np.array([b if b.__class__ in (float, int) else value(b) for b in bounds], dtype=float)


def _build_solver(
    x: ca.MX, p: ca.MX, f: SymbolicRows, g: SymbolicRows, options: Options, watchdog: Watchdog
) -> ca.Function:
    lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", g.values.numel())
    hessian = assemble((x.numel(), x.numel()), f.hessian(lam_f) + g.hessian(lam_g))
    settings = {
        "grad_f": ca.Function("grad_f", [x, p], [f.values, ca.densify(f.jacobian.T)]),
        "jac_g": ca.Function("jac_g", [x, p], [g.values, g.jacobian]),
        "hess_lag": ca.Function("hess_lag", [x, p, lam_f, lam_g], [hessian]),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "inputs_check": False,
        "print_time": False,
        "show_eval_warnings": False,
        "iteration_callback": watchdog,
        "ipopt": {"option_file_name": "", **options},  # no stray ipopt.opt
    }
    _load_plugin()
    problem = {"x": x, "p": p, "f": f.values, "g": g.values}
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # IPOPT prints about refused options
            return ca.nlpsol("nlp", "ipopt", problem, settings)
    except RuntimeError as error:
        for name, setting in options.items():
            _check_option(name, setting)
        raise SolverError(f"The IPOPT inside CasADi cannot be set up: {error}") from error


def _check_option(name: str, setting: str | float) -> None:
    """Try one option by itself, because CasADi does not say which of several it refuses."""
    x = ca.MX.sym("x")
    complaint = io.StringIO()
    try:
        with contextlib.redirect_stdout(complaint):
            settings = {"ipopt": {"option_file_name": "", name: setting}}
            ca.nlpsol("trial", "ipopt", {"x": x, "f": x}, settings)
    except RuntimeError as error:
        cause = complaint.getvalue() or str(error).rpartition("pp:")[2].partition(": ")[2]
        raise SolverError(f"IPOPT refuses the option {name}={setting!r}. {cause.strip()}") from None


@functools.cache
def _load_plugin() -> None:
    """Load IPOPT with a single-threaded BLAS, unless the user has chosen otherwise.

    The dense blocks of a collocated model are tiny, so more threads only spin. CasADi's own copy
    of OpenBLAS reads the setting once, as it is loaded.
    """
    chosen = {"OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"} & os.environ.keys()
    if not chosen:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        if not ca.has_nlpsol("ipopt"):
            raise SolverError("This build of CasADi has no IPOPT. Install casadi from PyPI.")
    finally:
        if not chosen:
            del os.environ["OPENBLAS_NUM_THREADS"]
