"""Named Expressions in a result: along one trajectory, and as an output that can be bounded."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from ..problem import Array, Problem
from ..problem.batch import Batch
from ..problem.scaling import joined_data


def along(
    problem: Problem, name: str, variable: Callable[[str, Array], Array]
) -> Callable[[Array, Array], Array]:
    """A function of scaled times, and of times within the pieces that are meant.

    `variable` gives the values of a variable by its name, at scaled times.
    """
    own, (begin, end) = problem.glossary.expressions[name], problem.horizon
    formula = Batch([own.symbols], [own.value])

    def evaluate(times: Array, within: Array) -> Array:
        columns = (
            variable(
                each, times if time is None else np.full(len(times), (time - begin) / (end - begin))
            )
            for each, time in own.variables
        )
        return formula(np.column_stack([*columns, own.data(times, within)]))[0][:, 0]

    return evaluate


def with_output(problem: Problem, name: str) -> Problem:
    """The game with an Expression among its outputs. Raises KeyError if it cannot be one."""
    own = problem.glossary.expressions[name]
    values = [_variable(problem, name, *each) for each in own.variables]
    symbols = own.symbols.elements()
    output = ca.substitute([own.value], symbols[: len(values)], values)[0]
    if own.data.size:
        data, error = joined_data(problem, (own.data, own.data_error))
        d = ca.vertcat(problem.d, *symbols[len(values) :])
        problem = replace(problem, d=d, data=data, data_error=error)
    return replace(problem, outputs={**problem.outputs, name: output})


def _variable(problem: Problem, subject: str, name: str, time: float | None) -> ca.SX:
    p, carried = problem, f"{name} (constant)"
    if name in p.outputs:
        value = p.outputs[name]
    elif carried in p.state_names:
        value = p.x[p.state_names.index(carried)]
    else:
        raise KeyError(f"{subject} has no bounds, since the tubes do not hold {name}.")
    if time == p.horizon[0]:
        value = ca.substitute(value, p.x, p.start)
        varying = [p.u[k] for k in np.flatnonzero(~p.leader.constant)]
        if not ca.jacobian_sparsity(value, ca.vertcat(p.w, p.v, p.d, *varying)).nnz():
            return value
    if time is not None:
        raise KeyError(
            f"{subject} has no bounds, since it takes {name} at t = {time:g} alone. Ask for the "
            f"bounds of {name}, or look {subject} up in a trajectory."
        )
    return value
