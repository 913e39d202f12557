"""Closing the loop: a game whose leader follows the law v(t) + K(t) (y - r(t)).

The gains K and the reference r become data, so the closed loop is an ordinary game in v. The
bounds of a steered input become limits, which are then proved over the whole tube.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ..errors import ModelError
from .description import Condition, Feedback, Problem
from .piecewise import merge_breaks
from .scaling import joined_data
from .tape import Tape


def feedforward_name(name: str) -> str:
    return f"{name} (feedforward)"


def input_names(problem: Problem) -> tuple[str, ...]:
    """Return the names of the leader's inputs as the user knows them, with or without feedback."""
    steered = problem.feedback.inputs if problem.feedback else ()
    plain = {feedforward_name(name): name for name in steered}
    return tuple(plain.get(name, name) for name in problem.leader.names)


def steerable(problem: Problem) -> tuple[str, ...]:
    """Return the inputs that vary in time, except those that an equality needs undisturbed."""
    p = problem
    equalities = ca.vertcat(ca.SX(0), *(each.expression for each in p.limits if each.equality))

    def is_free(k: int) -> bool:
        reached = ca.vertcat(p.u[k], *(p.x[i] for i in p.influenced(p.u[k], p.u[k])))
        return not (p.moved_states() and ca.jacobian_sparsity(equalities, reached).nnz())

    names = enumerate(p.leader.names)
    return tuple(name for k, name in names if not p.leader.constant[k] and is_free(k))


def _reads_only_states(problem: Problem, expression: ca.SX) -> bool:
    p = problem
    unknown = ca.vertcat(*p.x.elements()[p.user_states :], p.u, p.w, p.v)
    return not ca.jacobian_sparsity(expression, unknown).nnz()


def measurements(problem: Problem, names: Sequence[str]) -> ca.SX:
    """Return the measured variables, or raise `ModelError` if the states do not define one."""
    for name in names:
        present = name in problem.outputs and name not in problem.final_outputs
        if not present or not _reads_only_states(problem, problem.outputs[name]):
            states = ", ".join(problem.state_names[: problem.user_states])
            raise ModelError(
                f"feedback cannot measure {name}. Name states, or variables that the states and "
                f"time alone define. The states are: {states}."
            )
    return ca.vertcat(ca.SX(0, 1), *(problem.outputs[name] for name in names))


def telling_states(problem: Problem, inputs: Sequence[str]) -> tuple[str, ...]:
    """Return the user's states that can leave their plan, except those that only add up a cost."""
    p, steered = problem, problem.u[[problem.leader.names.index(name) for name in inputs]]
    readers = [p.rate, ca.gradient(p.payoff, p.x), *(each.expression for each in p.limits)]
    read = set(ca.jacobian_sparsity(ca.vertcat(*readers), p.x).get_col())
    loose = {*p.moved_states(), *p.influenced(steered, steered)}
    return tuple(p.state_names[i] for i in sorted(read & loose) if i < p.user_states)


def with_bounds_as_limits(problem: Problem, inputs: Sequence[str]) -> Problem:
    """Return the problem with the bounds of these inputs added to the leader's constraints."""
    leader, bounds = problem.leader, []
    for name in inputs:
        k = leader.names.index(name)
        for side, sign, level in (("lower", -1, leader.lower[k]), ("upper", 1, leader.upper[k])):
            if math.isfinite(level):
                bounds.append(Condition(f"{side} bound of {name}", sign * (problem.u[k] - level)))
    return replace(problem, limits=(*problem.limits, *bounds))


def measures_alike(one: Problem, other: Problem, name: str) -> bool:
    """Return whether a variable is the very same function of the states and time in both games."""

    def definition(p: Problem) -> tuple[Any, ...]:
        y = p.outputs[name]
        states, data = (sorted(set(ca.jacobian_sparsity(y, s).get_col())) for s in (p.x, p.d))
        symbols = ca.vertcat(ca.SX(0, 1), *(p.x[i] for i in states), *(p.d[k] for k in data))
        series = [p.data.breaks.tolist(), p.data.select(data).coefficients.tolist()] if data else []
        return [p.state_names[i] for i in states], Tape.record(symbols, y), series

    return definition(one) == definition(other)


def closed_loop(problem: Problem, law: Feedback) -> Problem:
    """Return the game under the law, or raise `ModelError` if the law does not suit it."""
    if unfit := [name for name in law.inputs if name not in steerable(problem)]:
        raise ModelError(f"The policy steers {', '.join(unfit)}, which feedback cannot steer here.")
    p, leader = with_bounds_as_limits(problem, law.inputs), problem.leader
    places = [leader.names.index(name) for name in law.inputs]
    gains, reference = ca.SX.sym("gain", law.gains.size), ca.SX.sym("r", law.reference.size)
    K = ca.reshape(gains, len(law.measured), len(places)).T
    steered = p.u[places] + K @ (measurements(p, law.measured) - reference)

    def closed(expression: ca.SX) -> ca.SX:
        return ca.substitute(ca.SX(expression), p.u[places], steered)

    data, error = joined_data(p, (law.gains, None), (law.reference, None))
    is_steered = np.isin(leader.names, law.inputs)
    names = [feedforward_name(name) if name in law.inputs else name for name in leader.names]
    outputs = {name: closed(each) for name, each in p.outputs.items()}
    return replace(
        p,
        knots=merge_breaks(p.knots, law.gains.breaks, law.reference.breaks),
        leader=replace(
            leader,
            names=tuple(names),
            lower=np.where(is_steered, -np.inf, leader.lower),
            upper=np.where(is_steered, np.inf, leader.upper),
        ),
        d=ca.vertcat(p.d, gains, reference),
        data=data,
        data_error=error,
        rate=closed(p.rate),
        invariants=None,  # Their written rate is that of the open loop.
        limits=tuple(replace(each, expression=closed(each.expression)) for each in p.limits),
        rules=tuple(replace(each, expression=closed(each.expression)) for each in p.rules),
        outputs=outputs | {names[k]: p.u[k] for k in places},
        moments=p.moments.changed(closed),
        feedback=law,
    )
