"""The `game` section of a result file: a Problem, with all its expressions on one tape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import casadi as ca
import numpy as np

from ..problem import Array, Condition, FollowerInputs, LeaderInputs, Piecewise, Problem
from ..problem.description import windows_of
from ..problem.implicit import ImplicitBlock
from ..problem.tape import BINARY, SYMBOLIC, UNARY, Tape
from .feedback_format import read_feedback, write_feedback
from .fields import Document, Field, optional, write_numbers, write_piecewise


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
        "assumptions": list(p.assumptions),
        "data": write_piecewise(p.data),
        "data_error": optional(write_numbers, p.data_error),
        "tape": _write_steps(tape),
        **({"implicit": list(map(_write_block, tape.blocks))} if tape.blocks else {}),
        **({"feedback": write_feedback(p.feedback)} if p.feedback else {}),
    }


def _write_steps(tape: Tape) -> list[list[Any]]:
    blocks, steps = tape.blocks, [list(step) for step in tape.steps]
    for step in steps:
        if step[0] == "number":
            step[1] = write_numbers(step[1])
        elif step[0] == "implicit":
            step[1] = blocks.index(step[1])
    return steps


def _write_block(block: ImplicitBlock) -> Document:
    z, p = block.residual.sx_in()
    tape = Tape.record(ca.vertcat(z, p), block.residual(z, p))
    return {
        "equations": list(block.equations),
        "unknowns": list(block.unknowns),
        "coefficients": block.coefficients,
        "residuals": list(tape.results),
        "tape": _write_steps(tape),
    }


def _read_block(field: Field) -> ImplicitBlock:
    unknowns = field["unknowns"].names()
    equations = [entry.text() for entry in field["equations"].entries(len(unknowns))]
    count = field["coefficients"].whole(range(1, len(field["tape"].entries()) + 1))
    z, p = ca.SX.sym("z", len(unknowns)), ca.SX.sym("p", count)
    rows = _Expressions(field["tape"], ca.vertcat(z, p)).vector(field["residuals"], len(unknowns))
    try:
        return ImplicitBlock.of(equations, unknowns, ca.Function("residual", [z, p], [rows]))
    except ValueError as error:
        field.refuse(f"is no block of equations: {error}")


def _read_root(
    field: Field, earlier: Sequence[Sequence[Any]], blocks: Sequence[ImplicitBlock]
) -> Sequence[Any]:
    if len(field.entries()) < 2 or not blocks:
        field.refuse("names no block of implicit equations")
    block = blocks[field.entries()[1].whole(range(len(blocks)))]
    _, _, unknown, *rest = field.entries(3 + 2 * block.coefficients + block.size)
    operands = [operand.whole(range(len(earlier))) for operand in rest]
    anchor = (earlier[k] for k in operands[block.coefficients :])
    if not all(step[0] == "number" and math.isfinite(step[1]) for step in anchor):
        field.refuse("must have finite numbers as its anchor")
    return "implicit", block, unknown.whole(range(block.size)), *operands


def _read_step(
    field: Field, earlier: Sequence[Sequence[Any]], inputs: int, blocks: Sequence[ImplicitBlock]
) -> Sequence[Any]:
    if not field.entries():
        field.refuse("is empty")
    name = field.entries()[0].choice(("input", "number", "implicit", *UNARY, *BINARY))
    if name == "implicit":
        return _read_root(field, earlier, blocks)
    _, *operands = field.entries(3 if name in BINARY else 2)
    if name == "number":
        return name, operands[0].number()
    allowed = range(inputs if name == "input" else len(earlier))
    return name, *(operand.whole(allowed) for operand in operands)


class _Expressions:
    """The replayed tape. Other fields refer to its steps by position."""

    def __init__(self, tape: Field, symbols: ca.SX, blocks: Sequence[ImplicitBlock] = ()) -> None:
        inputs, steps = symbols.elements(), list[Sequence[Any]]()
        for step in tape.entries():
            steps.append(_read_step(step, steps, len(inputs), blocks))
        self._values = Tape(steps, range(len(steps))).replay(inputs, SYMBOLIC)

    def scalar(self, field: Field) -> ca.SX:
        return ca.SX(self._values[field.whole(range(len(self._values)))])

    def vector(self, field: Field, size: int) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *map(self.scalar, field.entries(size)))

    def follower(self, field: Field, symbols: ca.SX) -> FollowerInputs:
        lower, upper = (self.vector(field[side], symbols.numel()) for side in ("lower", "upper"))
        return FollowerInputs(symbols, field["names"].names(), lower, upper)

    def conditions(self, field: Field, marked: bool) -> tuple[Condition, ...]:
        return tuple(
            Condition(
                name=entry["name"].text(),
                expression=self.scalar(entry["expression"]),
                when=entry["when"].choice(("start", "path", "end")),
                equality=entry["equality"].flag(),
                windows=entry["windows"].optional(_read_windows) if marked else None,
            )
            for entry in field.entries()
        )


def _read_windows(field: Field) -> tuple[tuple[float, float], ...]:
    windows = np.reshape([entry.array(2) for entry in field.entries()], (-1, 2))
    ends = windows.ravel()
    if not ((ends >= 0) & (ends <= 1)).all() or not (np.diff(ends) > 0).all():
        field.refuse("must be separate spans that rise from 0 to 1")
    return tuple((low, high) for low, high in windows.tolist())


def _read_data_error(field: Field, data: Piecewise) -> Array | None:
    if field.value is None:
        return None
    error = field.finite(len(data.breaks) - 1, data.size)
    if (error < 0).any():
        field.refuse("must hold no negative number")
    return error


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
    blocks = (
        list(map(_read_block, field["implicit"].entries())) if "implicit" in field.value else []
    )
    expressions = _Expressions(field["tape"], ca.vertcat(x, u, w, v, d), blocks)
    marked = "assumptions" in field.value
    problem = Problem(
        horizon=(begin, end),
        knots=field["knots"].times(),
        x=x,
        state_names=states,
        user_states=field["user_states"].whole(range(len(states) + 1)),
        leader=_read_leader(field["leader"], u),
        follower=expressions.follower(field["follower"], w),
        follower_constants=expressions.follower(field["follower_constants"], v),
        d=d,
        data=data,
        rate=expressions.vector(field["rate"], len(states)),
        start=expressions.vector(field["start"], len(states)),
        payoff=expressions.scalar(field["payoff"]),
        sense=field["sense"].whole(range(-1, 2)),
        limits=expressions.conditions(field["limits"], marked),
        rules=expressions.conditions(field["rules"], marked),
        outputs={
            entry["name"].text(): expressions.scalar(entry["expression"])
            for entry in field["outputs"].entries()
        },
        assumptions=field["assumptions"].names() if marked else (),
        data_error=_read_data_error(field["data_error"], data) if marked else None,
        feedback=read_feedback(field["feedback"]) if "feedback" in field.value else None,
    )
    if marked:
        return problem
    limits, rules = (
        tuple(replace(each, windows=_windows_of_format_1(problem, each)) for each in conditions)
        for conditions in (problem.limits, problem.rules)
    )
    return replace(problem, limits=limits, rules=rules)


def _windows_of_format_1(
    problem: Problem, condition: Condition
) -> tuple[tuple[float, float], ...] | None:
    """There a condition is the constant -1 on the pieces of the data where it does not apply."""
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
