"""The text of `print(game)`, with which a user can check what was read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import casadi as ca
import numpy as np

from ..problem.description import Condition, FollowerInputs, Problem
from ..problem.tape import Tape, holds_implicit
from .equations.symbolic import column

_WHEN = {"start": "at the start", "path": "along the path", "end": "at the end"}


def summarise(problem: Problem, notes: tuple[str, ...]) -> str:
    variables = column([problem.x, problem.u, problem.w, problem.v])
    sections: dict[str, Iterable[str]] = {
        "States": _states(problem, variables),
        "Leader chooses": _leader_inputs(problem),
        "Follower chooses": [
            *_follower_inputs(problem.follower, "varies in time"),
            *_follower_inputs(problem.follower_constants, "constant"),
        ],
        "Leader must ensure": _conditions(problem.limits, variables),
        "Follower must keep": _conditions(problem.rules, variables),
    }
    if roots := list(_roots(problem)):
        sections["Implicit equations"] = roots
    if notes:
        sections["Noted"] = notes
    if problem.assumptions:
        sections["Taken on trust"] = problem.assumptions
    start, end = problem.horizon
    lines = [f"Stackelberg game from t = {start:g} to {end:g}", _objective(problem, variables)]
    for title, entries in sections.items():
        lines += [f"{title}:", *(f"  {entry}" for entry in list(entries) or ["nothing"])]
    return "\n".join(lines)


def _shape(expression: ca.SX, variables: ca.SX) -> str:
    if ca.is_linear(expression, variables):
        return "linear"
    return "nonlinear (quadratic)" if ca.is_quadratic(expression, variables) else "nonlinear"


def _objective(problem: Problem, variables: ca.SX) -> str:
    if not problem.sense:
        return "Objective: none, so the question is whether the constraints can be ensured"
    verbs = ("minimises", "maximises")[:: problem.sense]
    shape = _shape(problem.payoff, variables)
    return f"Objective: {shape}; the leader {verbs[0]} it and the follower {verbs[1]} it"


def _states(problem: Problem, variables: ca.SX) -> Iterator[str]:
    constants = ca.vertsplit(column([problem.u, problem.v]))
    names = (*problem.leader.names, *problem.follower_constants.names)
    for place, name in enumerate(problem.state_names):
        start, rate = problem.start[place], problem.rate[place]
        if start.is_constant():
            origin = f"starts at {float(start) + 0:g}"
        else:
            causes = [n for n, s in zip(names, constants, strict=True) if ca.depends_on(start, s)]
            origin = f"starts from {', '.join(causes)}"
        notes = [origin, f"{_shape(rate, variables)} dynamics"]
        notes += ["data vary in time"] * ca.depends_on(rate, problem.d)
        notes += ["added in reading"] * (place >= problem.user_states)
        yield f"{name}: {', '.join(notes)}"


def _roots(problem: Problem) -> Iterator[str]:
    """Yield a line for each block of implicit equations, which names the root that it follows."""
    p = problem
    expressions = column([p.start, *p.outputs.values()])
    if not holds_implicit(expressions):
        return
    tape = Tape.record(column([p.x, p.u, p.w, p.v, p.d]), expressions)
    for block, step in {step[1]: step for step in tape.steps if step[0] == "implicit"}.items():
        pairs = zip(block.unknowns, step[-block.size :], strict=True)
        values = ", ".join(f"{name} = {tape.steps[k][1] + 0:g}" for name, k in pairs)
        yield (
            f"{', '.join(block.equations)}: follows the root through {values}, to which the "
            "initial values lead"
        )


def _leader_inputs(problem: Problem) -> Iterator[str]:
    leader = problem.leader
    for name, low, high, constant in zip(
        leader.names, leader.lower, leader.upper, leader.constant, strict=True
    ):
        limits = f"in [{low:g}, {high:g}]" if np.isfinite([low, high]).any() else "without bounds"
        yield f"{name} {limits}, {'constant' if constant else 'varies in time'}"


def _follower_inputs(inputs: FollowerInputs, timing: str) -> Iterator[str]:
    for place, name in enumerate(inputs.names):
        low, high = (
            f"{float(side[place]):g}" if side[place].is_constant() else "a function of time"
            for side in (inputs.lower, inputs.upper)
        )
        yield f"{name} in [{low}, {high}], {timing}"


def _conditions(conditions: tuple[Condition, ...], variables: ca.SX) -> list[str]:
    lines = (
        f"{item.name}: {_shape(item.expression, variables)}"
        f"{' equality' * item.equality}, {_WHEN[item.when]}"
        for item in conditions
    )
    return list(dict.fromkeys(lines))
