"""The `game` section of a result file: a Problem, with all its expressions on one tape."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from itertools import islice

import casadi as ca
import numpy as np

from ..problem import Condition, FollowerInputs, LeaderInputs, Problem
from ..problem.description import Invariants, windows_of
from ..problem.tape import Tape
from .feedback import read_feedback, write_feedback
from .fields import Document, Field, optional, write_numbers, write_piecewise
from .glossary import read_glossary, write_glossary
from .moments import read_moments, write_moments
from .tape import Expressions, read_block, read_data_error, write_block, write_steps


def write_problem(problem: Problem) -> Document:
    p = problem
    followers = p.follower, p.follower_constants
    parts = [
        p.rate,
        p.start,
        p.payoff,
        *(side for each in followers for side in (each.lower, each.upper)),
        *(condition.expression for condition in p.limits + p.rules),
        *p.outputs.values(),
        *([p.invariants.written_rate] if p.invariants else []),
    ]
    tape = Tape.record(ca.vertcat(p.x, p.u, p.w, p.v, p.d), ca.vertcat(*map(ca.SX, parts)))
    # The fields below take their steps from this iterator, so they keep the order of `parts`.
    results = iter(tape.results)

    def follower(inputs: FollowerInputs) -> Document:
        lower, upper = (list(islice(results, len(inputs.names))) for _ in range(2))
        return {"names": list(inputs.names), "lower": lower, "upper": upper}

    def condition(each: Condition) -> Document:
        return {
            "name": each.name,
            "expression": next(results),
            "when": each.when,
            "equality": bool(each.equality),
            "windows": optional(write_numbers, each.windows),
        }

    def invariants(own: Invariants) -> Document:
        return {"written_rate": list(results), "projection": write_numbers(own.projection)}

    return {
        "horizon": write_numbers(p.horizon),
        "knots": write_numbers(p.knots),
        "states": list(p.state_names),
        "user_states": int(p.user_states),
        "sense": int(p.sense),
        "leader": {
            "names": list(p.leader.names),
            "lower": write_numbers(p.leader.lower),
            "upper": write_numbers(p.leader.upper),
            "constant": [bool(flag) for flag in p.leader.constant],
            "guess": write_numbers(p.leader.guess),
        },
        "rate": list(islice(results, p.x.numel())),
        "start": list(islice(results, p.x.numel())),
        "payoff": next(results),
        "follower": follower(p.follower),
        "follower_constants": follower(p.follower_constants),
        "limits": [condition(each) for each in p.limits],
        "rules": [condition(each) for each in p.rules],
        "outputs": [{"name": name, "expression": next(results)} for name in p.outputs],
        **({"invariants": invariants(p.invariants)} if p.invariants else {}),
        "assumptions": list(p.assumptions),
        "data": write_piecewise(p.data),
        "data_error": optional(write_numbers, p.data_error),
        **({"feedback": write_feedback(p.feedback)} if p.feedback else {}),
        **({"glossary": glossary} if (glossary := write_glossary(p.glossary)) else {}),
        **({"final_outputs": list(p.final_outputs)} if p.final_outputs else {}),
        **({"moments": write_moments(p)} if p.moments.times.size else {}),
        "tape": write_steps(tape),
        **({"implicit": list(map(write_block, tape.blocks))} if tape.blocks else {}),
    }


def _read_follower(tape: Expressions, field: Field, symbols: ca.SX) -> FollowerInputs:
    lower, upper = (tape.vector(field[side], symbols.numel()) for side in ("lower", "upper"))
    return FollowerInputs(symbols, field["names"].names(), lower, upper)


def _read_conditions(tape: Expressions, field: Field, format_2: bool) -> tuple[Condition, ...]:
    return tuple(
        Condition(
            name=entry["name"].text(),
            expression=tape.scalar(entry["expression"]),
            when=entry["when"].choice(("start", "path", "end")),
            equality=entry["equality"].flag(),
            windows=entry["windows"].optional(_read_windows) if format_2 else None,
        )
        for entry in field.entries()
    )


def _read_windows(field: Field) -> tuple[tuple[float, float], ...]:
    windows = np.reshape([entry.array(2) for entry in field.entries()], (-1, 2))
    ends = windows.ravel()
    if not ((ends >= 0) & (ends <= 1)).all() or not (np.diff(ends) > 0).all():
        field.refuse("must be separate spans that rise from 0 to 1")
    return tuple((low, high) for low, high in windows.tolist())


def _read_leader(field: Field, symbols: ca.SX) -> LeaderInputs:
    count = symbols.numel()
    return LeaderInputs(
        symbols=symbols,
        names=field["names"].names(),
        lower=field["lower"].array(count),
        upper=field["upper"].array(count),
        constant=np.array([entry.flag() for entry in field["constant"].entries(count)], bool),
        guess=field["guess"].array(count),
    )


def read_problem(field: Field) -> Problem:
    begin, end = field["horizon"].array(2).tolist()
    if not 0 < end - begin < math.inf:
        field["horizon"].refuse("must be a start and a later end")
    states, data = field["states"].names(), field["data"].piecewise()
    x, d = ca.SX.sym("x", len(states)), ca.SX.sym("d", data.size)
    u, w, v = (
        ca.SX.sym(letter, len(field[player]["names"].names()))
        for letter, player in (("u", "leader"), ("w", "follower"), ("v", "follower_constants"))
    )
    blocks = list(map(read_block, field["implicit"].entries())) if "implicit" in field.value else []
    expressions = Expressions(field["tape"], ca.vertcat(x, u, w, v, d), blocks)
    format_2 = "assumptions" in field.value
    error = field["data_error"].optional(partial(read_data_error, data=data)) if format_2 else None
    problem = Problem(
        horizon=(begin, end),
        knots=field["knots"].times(),
        x=x,
        state_names=states,
        user_states=field["user_states"].whole(range(len(states) + 1)),
        leader=_read_leader(field["leader"], u),
        follower=_read_follower(expressions, field["follower"], w),
        follower_constants=_read_follower(expressions, field["follower_constants"], v),
        d=d,
        data=data,
        rate=expressions.vector(field["rate"], len(states)),
        start=expressions.vector(field["start"], len(states)),
        payoff=expressions.scalar(field["payoff"]),
        sense=field["sense"].whole(range(-1, 2)),
        limits=_read_conditions(expressions, field["limits"], format_2),
        rules=_read_conditions(expressions, field["rules"], format_2),
        outputs={
            entry["name"].text(): expressions.scalar(entry["expression"])
            for entry in field["outputs"].entries()
        },
        assumptions=field["assumptions"].names() if format_2 else (),
        data_error=error,
        feedback=read_feedback(field["feedback"]) if "feedback" in field.value else None,
    )
    if "glossary" in field.value:
        problem = replace(problem, glossary=read_glossary(field["glossary"], problem.horizon))
    if "final_outputs" in field.value:
        problem = replace(problem, final_outputs=field["final_outputs"].names())
    if "moments" in field.value:
        problem = replace(problem, moments=read_moments(field["moments"], problem))
    if "invariants" in field.value:
        own, n = field["invariants"], len(states)
        parts = expressions.vector(own["written_rate"], n), own["projection"].finite(n, n)
        problem = replace(problem, invariants=Invariants(*parts))
    if format_2:
        return problem
    limits, rules = (
        tuple(replace(each, windows=_windows_of_format_1(problem, each)) for each in conditions)
        for conditions in (problem.limits, problem.rules)
    )
    return replace(problem, limits=limits, rules=rules)


def _windows_of_format_1(
    problem: Problem, condition: Condition
) -> tuple[tuple[float, float], ...] | None:
    """Recover the windows of a condition, which format 1 set to -1 where it does not apply."""
    data = problem.data
    used = sorted(set(ca.jacobian_sparsity(condition.expression, problem.d).get_col()))
    if condition.when != "path" or not used:
        return None
    applies = np.ones(len(data.breaks) - 1, bool)
    for piece, series in enumerate(data.coefficients):
        # Refining the pieces left rounding errors in the higher coefficients of constants.
        steady = [k for k in used if np.abs(series[1:, k]).sum() <= 1e-14 * abs(series[0, k])]
        if steady:
            rest = ca.substitute(condition.expression, problem.d[steady], ca.SX(series[0, steady]))
            applies[piece] = not (rest.is_constant() and abs(float(rest) + 1) < 1e-13)
    return windows_of(data.breaks, applies)
