"""Named Expressions in a result: along one trajectory, and as an output that can be bounded."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np

from ..problem import Array, Problem
from ..problem.batch import Batch
from ..problem.description import NamedExpression
from ..problem.moments import places_of
from ..problem.scaling import joined_data
from .moments import just_after


def along(
    problem: Problem, name: str, variable: Callable[[str, Array], Array]
) -> Callable[[Array], Array]:
    """Return the Expression `name` along one trajectory, as a function of scaled times.

    `variable(name, times)` gives the values of a variable on that trajectory.
    """
    named, (begin, end) = problem.glossary.expressions[name], problem.horizon
    formula = cache(lambda own: Batch([own.symbols], [own.value]))
    moments, odd_times = list(named.moments.values()), np.array(list(named.moments))

    def values_of(own: NamedExpression, times: Array) -> Array:
        columns = []
        for each, time in own.variables:
            when = times if time is None else np.full(len(times), (time - begin) / (end - begin))
            columns.append(variable(each, when))
        data = own.data(times, just_after(times))
        return formula(own)(np.column_stack([*columns, data]))[0][:, 0]

    def evaluate(times: Array) -> Array:
        values, places = values_of(named, times), places_of(times, odd_times)
        for place in set(places.tolist()) - {-1}:
            values[places == place] = values_of(moments[place], times[places == place])
        return values

    return evaluate


def with_output(problem: Problem, name: str) -> Problem:
    """Return the game with an Expression among its outputs. Raises KeyError if it cannot be one."""
    own = problem.glossary.expressions[name]
    values = [_variable(problem, name, *each) for each in own.variables]
    symbols = own.symbols.elements()
    output = ca.substitute([own.value], symbols[: len(values)], values)[0]
    if own.data.size:
        data, error = joined_data(problem, (own.data, own.data_error))
        d = ca.vertcat(problem.d, *symbols[len(values) :])
        problem = replace(problem, d=d, data=data, data_error=error)
    return replace(problem, outputs={**problem.outputs, name: output})


def is_final(problem: Problem, name: str) -> bool:
    """Whether `name` reads the final states. Raises KeyError if it also varies in time."""
    p, own = problem, problem.glossary.expressions.get(name)
    if own is None:
        return name in p.final_outputs
    if not (late := [each for each, _ in own.variables if each in p.final_outputs]):
        return False
    moving = [p.x[k] for k in range(p.x.numel()) if not p.rate[k].is_zero()]
    timed = ca.vertcat(p.w, p.d, *moving, *(p.u[k] for k in np.flatnonzero(~p.leader.constant)))
    others = (_variable(p, name, *each) for each in own.variables if each[0] not in late)
    steady = not (own.data.size or moments_of(p, name).size)
    if not steady or any(ca.jacobian_sparsity(each, timed).nnz() for each in others):
        raise KeyError(
            f"{name} has no bounds, since it varies in time and takes {late[0]}, which the states "
            f"at given times define. Ask for the bounds of each part, or look {name} up in a "
            "trajectory."
        )
    return True


def moments_of(problem: Problem, name: str) -> Array:
    """Return the times at which a variable or an Expression jumps, or has a value of its own."""
    if (own := problem.glossary.expressions.get(name)) is None:
        return problem.moments.times_of(name)
    present = (problem.moments.times_of(each) for each, time in own.variables if time is None)
    return np.unique(np.concatenate([list(own.moments), *present]))


def output_at(problem: Problem, name: str, moment: float) -> ca.SX:
    """Return a variable or an Expression at one of those times, in terms of (x, u, w, v, d)."""
    if (own := problem.glossary.expressions.get(name)) is None:
        return problem.moments.output(name, moment)
    own = own.moments.get(moment, own)
    try:
        values = [_variable(problem, name, *each, moment) for each in own.variables]
    except KeyError:
        return ca.SX(math.nan)
    data = own.data(moment, just_after(np.array(moment)))
    return ca.substitute(own.value, own.symbols, ca.vertcat(ca.SX(0, 1), *values, *data))


def _variable(
    problem: Problem, subject: str, name: str, time: float | None, moment: float | None = None
) -> ca.SX:
    """Return the variable `name` as the Expression `subject` reads it, in the game's symbols.

    `time` is the fixed time at which it is read, or None for the present. Raises KeyError if the
    tubes cannot bound it.
    """
    p, carried = problem, f"{name} (constant)"
    moment = 0.0 if time == p.horizon[0] else moment
    if moment is not None and (odd := p.moments.output(name, moment)) is not None:
        value = odd
    elif name in p.outputs:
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
