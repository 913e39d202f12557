"""`SolverFactory("stackelberg")`. Pyomo has no plug-in entry point, so importing registers it."""

from __future__ import annotations

from typing import Any

from pyomo.common.collections import Bunch
from pyomo.core import maximize, minimize
from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition

from ..certify import Status
from ..read import Game, load_values
from ..results import Result
from ..solving import solve
from ..version import __version__

_ENDINGS = {
    Status.CERTIFIED: (SolverStatus.ok, TerminationCondition.optimal),
    Status.OUT_OF_TIME: (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    Status.SOLVER_FAILED: (SolverStatus.error, TerminationCondition.solverFailure),
}
_UNPROVEN = SolverStatus.warning, TerminationCondition.noSolution
"""This is not `infeasible`, since a failed certificate does not show that no strategy exists."""


@SolverFactory.register("stackelberg", doc="Zero-sum Stackelberg differential games")
class StackelbergSolver:
    """`solve` in the form of a Pyomo solver, which `SolverFactory("stackelberg")` returns.

    Args:
        **defaults: Default arguments for its `solve`. As usual in Pyomo, `options` go to IPOPT.
    """

    name = "stackelberg"

    def __init__(self, **defaults: Any) -> None:
        self.options = Bunch(**(defaults.pop("options", None) or {}))
        self._defaults = _with_usual_names(defaults)

    def available(self, exception_flag: bool = True) -> bool:
        """Return True, because CasADi brings an IPOPT."""
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".") if part.isdigit())

    def __enter__(self) -> StackelbergSolver:
        return self

    def __exit__(self, *exception: object) -> None:
        """There is nothing to release."""

    def solve(self, model: Any, **arguments: Any) -> SolverResults:
        """Solve the game on a model.

        Args:
            model: A pyomo.dae model.
            **arguments: The arguments of `Game`, the options of `ps.solve`, and `load_solutions`.
                Unless that is False, a certified strategy and the best response to it are written
                into the model.

        Returns:
            Pyomo's results, with the `Result` as their attribute `result`. The termination
            condition is `optimal` if that is certified.

        Raises:
            ModelError: The model cannot be read as a game. The other errors are those of
                `ps.solve`.

        Examples:
            >>> solver = pyo.SolverFactory("stackelberg")
            >>> results = solver.solve(m, leader=m.u, follower=m.w, load_solutions=False)
            >>> round(results.problem.upper_bound, 3)
            0.5
        """
        options = self._defaults | _with_usual_names(arguments)
        load_solutions = options.pop("load_solutions", True)
        roles = ("leader", "follower", "follower_constraints", "interpolation")
        game = Game(model, **{role: options.pop(role) for role in roles if role in options})
        options["solver_options"] = {**self.options, **(options.get("solver_options") or {})}
        result = solve(game, **options)
        if load_solutions and result.certified and (response := result.response):
            load_values(game, lambda name, times: response[name](times))
        return _as_pyomo_results(model, result)


def _with_usual_names(arguments: dict[str, Any]) -> dict[str, Any]:
    """Rename the two options that Pyomo's older interface spells differently."""
    renamed = dict(arguments)
    for old, new in (("timelimit", "time_limit"), ("options", "solver_options")):
        if (value := renamed.pop(old, None)) is not None:
            if renamed.get(new) is not None:
                raise TypeError(f"Give either {old} or {new}, not both.")
            renamed[new] = value
    return renamed


def _as_pyomo_results(model: Any, result: Result) -> SolverResults:
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.name = StackelbergSolver.name
    solver.status, solver.termination_condition = _ENDINGS.get(result.status, _UNPROVEN)
    solver.message = result.message
    solver.wallclock_time = result.timings["total"]
    problem.name = model.name
    # The other side stays infinite: the best response bounds this strategy, not the best one.
    sense = result._record.problem.sense
    if sense > 0:
        problem.sense, problem.upper_bound = minimize, result.value
    elif sense < 0:
        problem.sense, problem.lower_bound = maximize, result.value
    # Plain assignment would declare a section, which `write` could not print.
    vars(results)["result"] = result
    return results
