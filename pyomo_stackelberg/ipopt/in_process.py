"""The IPOPT inside the `casadi` wheel, called in this process."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.environ import value

from pyomo_stackelberg.ipopt.derivatives import SymbolicRows, assemble
from pyomo_stackelberg.ipopt.outcome import Outcome, SolverError, Termination
from pyomo_stackelberg.ipopt.terms import SplitRows, Symbols
from pyomo_stackelberg.ipopt.watchdog import Watchdog


class InProcessIpopt:
    def __init__(self, model, objective, parameters, options, tee):
        self._symbols = symbols = Symbols(parameters)
        self._sense = int(objective.sense)
        from pyomo.environ import Constraint
        rows = list(model.component_data_objects(Constraint, active=True))
        self._positions = {row: i for i, row in enumerate(rows)}
        split, cost = SplitRows(symbols), SplitRows(symbols)
        self._lower, self._upper = [], []
        for row in rows:
            lower, body, upper = row.to_bounded_expression(True)
            split.append(body)
            self._lower.append(-np.inf if lower is None else lower)
            self._upper.append(np.inf if upper is None else upper)
        cost.append(objective.expr, self._sense)
        self._watchdog = Watchdog()
        x, p = ca.MX.sym("x", len(symbols.variables)), ca.MX.sym("p", len(parameters))
        data = ca.vertcat(p, ca.DM(symbols.constants))
        f, g = SymbolicRows(cost, x, data), SymbolicRows(split, x, data)
        lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", len(rows))
        hessian = assemble((x.numel(), x.numel()), f.hessian(lam_f) + g.hessian(lam_g))
        self._solver = ca.nlpsol("nlp", "ipopt", {"x": x, "p": p, "f": f.values, "g": g.values}, {
            "grad_f": ca.Function("grad_f", [x, p], [f.values, ca.densify(f.jacobian.T)]),
            "jac_g": ca.Function("jac_g", [x, p], [g.values, g.jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, p, lam_f, lam_g], [hessian]),
            "no_nlp_grad": True, "calc_lam_p": False, "print_time": False,
            "show_eval_warnings": False, "iteration_callback": self._watchdog,
            "ipopt": {"print_level": 5 if tee else 0, "sb": "yes", "mumps_pivot_order": 6, "mumps_permuting_scaling": 0, **options},
        })

    def solve(self, deadline):
        variables = self._symbols.variables
        bounds = [v.bounds for v in variables]
        with self._watchdog.watching(deadline):
            found = self._solver(
                x0=[float(v.value or 0.0) for v in variables],
                p=[float(v.value) for v in self._symbols.parameters],
                lbx=[-np.inf if b[0] is None else float(b[0]) for b in bounds],
                ubx=[np.inf if b[1] is None else float(b[1]) for b in bounds],
                lbg=self._lower, ubg=self._upper)
        for v, number in zip(variables, found["x"].nonzeros()):
            if np.isfinite(number):
                v.set_value(number, skip_validation=True)
        stats = self._solver.stats()
        status = stats["return_status"]
        termination = {"Solve_Succeeded": Termination.CONVERGED, "Solved_To_Acceptable_Level": Termination.ACCEPTABLE, "Infeasible_Problem_Detected": Termination.INFEASIBLE, "User_Requested_Stop": Termination.TIME_LIMIT}.get(status, Termination.FAILED)
        return Outcome(termination, status, stats["iter_count"], self._sense * float(found["f"]), self._positions, np.array(found["lam_g"].nonzeros()))
