"""A Pyomo model handed over to IPOPT once, and solved any number of times."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Mapping, Sequence

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from ..deadline import UNLIMITED, Deadline
from .embedded import InProcessIpopt
from .executable import ExecutableIpopt
from .options import DEFAULTS, normalise
from .outcome import OUT_OF_TIME, Outcome, SolverError
from .routes import Route
from .variables import held_fixed

logger = logging.getLogger(__name__)


class Nlp:
    """A model that is handed to IPOPT once, and solved any number of times.

    Between solves, change only the `parameters` and the other variables' values and bounds. Any
    other change (a row, a mutable Param, what is fixed and to what) needs a new `Nlp`.

    Args:
        model: A model with at most one objective.
        route: The IPOPT to run, from `find_ipopt`.
        parameters: Variables, fixed or not, whose current value is a constant in each solve.
        options: IPOPT's own options.
        tee: Whether to show IPOPT's log.
        deadline: The time limit of the package's own search. Handing over a large model is slow,
            and raises `OutOfTime` once that has passed.

    Raises:
        SolverError: IPOPT cannot take this model or these options.

    Examples:
        >>> fit = pyo.ConcreteModel()
        >>> fit.x, fit.goal = pyo.Var(), pyo.Var()
        >>> fit.cost = pyo.Objective(expr=(fit.x - fit.goal) ** 2)
        >>> nlp = ps.ipopt.Nlp(fit, ps.ipopt.find_ipopt(), parameters=[fit.goal])
        >>> fit.goal.value = 3
        >>> nlp.solve().converged, round(fit.x.value, 6)
        (True, 3.0)
    """

    def __init__(
        self,
        model: BlockData,
        route: Route,
        *,
        parameters: Sequence[VarData] = (),
        options: Mapping[str, object] | None = None,
        tee: bool = False,
        deadline: Deadline = UNLIMITED,
    ) -> None:
        _refuse_unknown_components(model)
        self.route = route
        self._parameters = list(parameters)
        objective = _only_objective(model)
        settings = route.options() | DEFAULTS | normalise(options or {})
        # IPOPT 3.13 does not have this option, so it is kept here for all routes.
        self._wall_time = float(settings.pop("max_wall_time", math.inf))
        self._backend: ExecutableIpopt | InProcessIpopt
        if route.executable is not None:
            self._backend = ExecutableIpopt(model, objective, route, settings, tee)
        else:
            with PauseGC(), held_fixed(self._parameters):
                self._backend = InProcessIpopt(
                    model, objective, self._parameters, settings, tee, deadline
                )

    def solve(self, deadline: float | None = None) -> Outcome:
        """Solve from the variables' current values, and leave the last iterate in them.

        Args:
            deadline: A time on `time.monotonic()`, at which IPOPT is stopped.

        Returns:
            How the solve ended. A failure to converge is reported here, and is not raised.

        Raises:
            SolverError: IPOPT cannot run.
            ValueError: A parameter has no finite value.
        """
        for parameter in self._parameters:
            if parameter.value is None or not math.isfinite(parameter.value):
                raise ValueError(f"The parameter {parameter} has the value {parameter.value}.")
        started = time.monotonic()
        deadline = min(math.inf if deadline is None else deadline, started + self._wall_time)
        if deadline <= started:
            return OUT_OF_TIME
        with held_fixed(self._parameters):
            outcome = self._backend.solve(deadline if math.isfinite(deadline) else None)
        seconds = time.monotonic() - started
        logger.debug("%s (%d iterations, %.3f s)", outcome.message, outcome.iterations, seconds)
        return outcome


def _only_objective(model: BlockData) -> ObjectiveData | None:
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise SolverError(f"IPOPT takes one objective. Deactivate all but one of {names}.")
    return objectives[0] if objectives else None


def _refuse_unknown_components(model: BlockData) -> None:
    for kind in model.collect_ctypes(active=True) - {Block, Constraint, Objective, Suffix}:
        if issubclass(kind, ActiveComponent):
            component = next(model.component_objects(kind, active=True))
            raise SolverError(
                f"IPOPT cannot handle the {kind.__name__} {component.name}. "
                "Deactivate it, or transform it into ordinary constraints."
            )
