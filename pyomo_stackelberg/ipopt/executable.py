"""An IPOPT executable, spoken to through AMPL's .nl and .sol files."""

from __future__ import annotations

import math
import re
import time
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.numeric_types import native_types
from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor
from pyomo.repn.plugins.nl_writer import NLWriter, NLWriterInfo

from .options import MUMPS_DEFAULTS, Options
from .outcome import NOTHING_TO_SOLVE, OUT_OF_TIME, Outcome, SolverError, Termination
from .process import Finished, run
from .routes import Route
from .scratch import scratch_folder
from .sol_file import SolFile, parse_sol
from .variables import first_crossed, load, read_bounds

GRACE = 1.0
"""Seconds past the deadline in which the solver may stop by itself and report its iterate."""
_LEAST_SECONDS = 1e-3
"""IPOPT refuses a time limit that is not positive."""
_MUMPS_OPTIONS: Options = MUMPS_DEFAULTS | {"mumps_scaling": 8}
"""Left to choose its scaling, the MUMPS in IPOPT 3.13 fails on convex collocated models."""
_EVALUATION_ERROR = re.compile(r"^.*(Error evaluating|can't evaluate).*$", re.MULTILINE)
"""With these words AMPL's library ends the process where a derivative is undefined."""


class ExecutableIpopt:
    """Writes the model anew for each solve, because an .nl file has no parameters."""

    def __init__(
        self,
        model: BlockData,
        objective: ObjectiveData | None,
        route: Route,
        options: Options,
        tee: bool,
    ) -> None:
        self._model, self._objective, self._route, self._tee = model, objective, route, tee
        # The log is captured anyway, and it alone has the number of iterations.
        options = options if tee else options | {"print_level": 5}
        # Left alone, pounce gives convex problems to another algorithm, which ignores mu_target.
        is_pounce = route.version().lower().startswith("pounce")
        tuning: Options = {"solver_selection": "nlp"} if is_pounce else _MUMPS_OPTIONS
        self._options = tuning | options
        if is_pounce:
            self._drop(*_MUMPS_OPTIONS)

    def _drop(self, *names: str) -> None:
        self._options = {name: each for name, each in self._options.items() if name not in names}

    def solve(self, deadline: float | None) -> Outcome:
        with scratch_folder() as folder:
            try:
                with open(folder / "model.nl", "w", newline="") as file:
                    problem = NLWriter().write(
                        self._model, file, linear_presolve=False, scale_model=False
                    )
            except InfeasibleConstraintException as error:
                return Outcome(Termination.INFEASIBLE, f"The {error}")
            if crossed := first_crossed(problem.variables, *read_bounds(problem.variables)):
                return Outcome(Termination.INFEASIBLE, crossed)
            if not problem.variables:
                return Outcome(Termination.CONVERGED, NOTHING_TO_SOLVE, 0, self._objective_value())
            finished = self._run(folder, problem, deadline)
            if finished.status and "mumps_" in finished.log and "valid setting" not in finished.log:
                self._drop(*_MUMPS_OPTIONS)  # a build without MUMPS refuses its options
                finished = self._run(folder, problem, deadline)
            if finished.status is None:
                return OUT_OF_TIME
            if "TOO_FEW_DEGREES_OF_FREEDOM" in finished.log:  # IPOPT 3.13 writes no answer then
                return Outcome(Termination.FAILED, "Not enough degrees of freedom.")
            failure = _EVALUATION_ERROR.search(finished.log)
            if failure and not (folder / "model.sol").exists():
                return Outcome(Termination.FAILED, failure[0].strip())
            solution = self._read_answer(folder / "model.sol", problem, finished)
        return self._load(solution, problem, finished.log)

    def _run(self, folder: Path, problem: NLWriterInfo, deadline: float | None) -> Finished:
        options = dict(self._options)
        if deadline is not None:
            left = max(deadline - time.monotonic(), _LEAST_SECONDS)
            options["max_cpu_time"] = min(left, float(options.get("max_cpu_time", left)))
        # Only the options file takes every option; the command line of IPOPT 3.13 does not.
        (folder / "ipopt.opt").write_text("".join(_line(*item) for item in options.items()))
        environment = self._route.environment()
        if libraries := problem.external_function_libraries:
            known = environment.get("AMPLFUNC", "").splitlines()
            environment["AMPLFUNC"] = "\n".join(dict.fromkeys([*known, *libraries]))
        return run(
            [str(self._route.executable), "model.nl", "-AMPL"],
            environment,
            deadline=None if deadline is None else deadline + GRACE,
            folder=folder,
            tee=self._tee,
        )

    def _read_answer(self, path: Path, problem: NLWriterInfo, finished: Finished) -> SolFile:
        try:
            text = path.read_text(errors="replace")
            return parse_sol(text, len(problem.constraints), len(problem.variables))
        except FileNotFoundError:
            fault = "gave no answer"
        except ValueError as error:
            fault = f"gave an answer that cannot be read ({error})"
        raise SolverError(
            f"The {self._route} {fault}, and {finished.describe()}\n"
            'Check the solver options, or pass solver="casadi" for the IPOPT inside CasADi.'
        )

    def _load(self, solution: SolFile, problem: NLWriterInfo, log: str) -> Outcome:
        if solution.primals:
            load(problem.variables, solution.primals)
        # AMPL's dual is the objective's sensitivity to the row's bound.
        sense = 1 if self._objective is None else int(self._objective.sense)
        multipliers = -sense * np.array(solution.duals or [0.0] * len(problem.constraints))
        multipliers[~np.isfinite(multipliers)] = 0.0
        counts = re.findall(r"Number of Iterations\.*: *(\d+)", log)
        return Outcome(
            solution.termination,
            solution.message,
            int(counts[-1]) if counts else 0,
            self._objective_value(),
            {row: i for i, row in enumerate(problem.constraints)},
            multipliers,
        )

    def _objective_value(self) -> float:
        if self._objective is None:
            return 0.0
        try:
            return _value(self._objective.expr)
        except (ArithmeticError, TypeError, ValueError):  # outside its domain at this iterate
            return math.nan


def _value(expression: Any) -> float:
    """Evaluate an expression. Unlike `pyomo.value`, it visits each shared part only once."""
    known: dict[int, float] = {}

    def enter(_: Any, node: Any, __: int) -> tuple[bool, Any]:
        if id(node) in known:
            return False, known[id(node)]
        is_leaf = node.__class__ in native_types or not node.is_expression_type()
        return (False, value(node, exception=False)) if is_leaf else (True, None)

    def leave(node: Any, operands: list[Any]) -> Any:
        return known.setdefault(id(node), node._apply_operation(operands))

    visitor = StreamBasedExpressionVisitor(
        initializeWalker=lambda node: enter(None, node, 0), beforeChild=enter, exitNode=leave
    )
    return float(visitor.walk_expression(expression))


def _line(name: str, setting: str | float) -> str:
    return f'{name} "{setting}"\n' if " " in str(setting) else f"{name} {setting}\n"
