"""This package's IPOPT on any Pyomo model."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping

from pyomo.core import Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.dae import DerivativeVar
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from ..deadline import Deadline, OutOfTime
from .nlp import Nlp
from .outcome import OUT_OF_TIME, Outcome, SolverError, Termination
from .routes import find_ipopt

_CONDITIONS = {
    Termination.CONVERGED: (SolverStatus.ok, TerminationCondition.optimal),
    Termination.ACCEPTABLE: (SolverStatus.warning, TerminationCondition.feasible),
    Termination.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Termination.DIVERGED: (SolverStatus.warning, TerminationCondition.unbounded),
    Termination.ITERATION_LIMIT: (SolverStatus.warning, TerminationCondition.maxIterations),
    Termination.TIME_LIMIT: (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    Termination.FAILED: (SolverStatus.error, TerminationCondition.solverFailure),
}


def solve_nlp(
    model: BlockData,
    *,
    solver: str | os.PathLike[str] | None = None,
    solver_options: Mapping[str, object] | None = None,
    time_limit: float | None = None,
    tee: bool = False,
) -> SolverResults:
    """Solve any Pyomo model with this package's IPOPT.

    The last iterate is loaded into the variables even if IPOPT did not converge, and its duals
    into the Suffix `model.dual` if there is one.

    Args:
        model: A model with at most one objective, and no integers or undiscretised derivatives.
        solver: Which IPOPT runs, as for `find_ipopt`.
        solver_options: IPOPT's own options. They override those in the dictionary
            `model.ipopt_options`, which a model from `transcribe` has.
        time_limit: Seconds, after which IPOPT is stopped.
        tee: Whether to show IPOPT's log.

    Returns:
        Pyomo's results. Check them with `pyomo.environ.check_optimal_termination`, which is false
        for IPOPT's "acceptable level".

    Raises:
        SolverError: IPOPT is missing, or cannot take this model or these options.

    Examples:
        >>> fit = pyo.ConcreteModel()
        >>> fit.x = pyo.Var()
        >>> fit.cost = pyo.Objective(expr=(fit.x - 2) ** 2)
        >>> pyo.check_optimal_termination(ps.solve_nlp(fit)), round(fit.x.value, 6)
        (True, 2.0)
    """
    started, deadline = time.monotonic(), Deadline.after(time_limit)
    _refuse_what_is_not_an_nlp(model)
    route = find_ipopt(solver)
    options = {**getattr(model, "ipopt_options", {}), **(solver_options or {})}
    try:
        nlp = Nlp(model, route, options=options, tee=tee, deadline=deadline)
        outcome = nlp.solve(deadline.at)
    except OutOfTime:
        outcome = OUT_OF_TIME
    _fill_duals(model, outcome)

    results = SolverResults()
    results.problem.name = model.name
    results.solver.name = str(route)
    results.solver.status, results.solver.termination_condition = _CONDITIONS[outcome.termination]
    results.solver.message = outcome.message
    results.solver.iterations = outcome.iterations
    results.solver.wallclock_time = time.monotonic() - started
    return results


def _refuse_what_is_not_an_nlp(model: BlockData) -> None:
    # Discretisation turns every DerivativeVar into a Var.
    for derivative in model.component_objects(DerivativeVar, active=True):
        raise SolverError(
            f"The derivative {derivative.name} is not discretised. "
            'Apply TransformationFactory("dae.collocation") to the model first.'
        )
    for variable in model.component_data_objects(Var, active=True):
        if not (variable.fixed or variable.is_continuous()):
            raise SolverError(
                f"IPOPT cannot keep {variable.name} integer. Fix it, or relax its domain."
            )


def _fill_duals(model: BlockData, outcome: Outcome) -> None:
    dual = model.component("dual")
    if not (isinstance(dual, Suffix) and dual.import_enabled()):
        return
    objective = next(model.component_data_objects(Objective, active=True), None)
    sense = 1 if objective is None else int(objective.sense)
    rows = list(model.component_data_objects(Constraint, active=True))
    dual.clear()
    dual.update(zip(rows, (-sense * outcome.multipliers(rows)).tolist(), strict=True))
