"""Expressions in a result file: tapes, their blocks of implicit equations, and their data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca

from ..problem import Array, Piecewise
from ..problem.implicit import ImplicitBlock
from ..problem.tape import BINARY, SYMBOLIC, UNARY, Tape
from .fields import Document, Field, write_numbers


def write_steps(tape: Tape) -> list[list[Any]]:
    blocks, steps = tape.blocks, [list(step) for step in tape.steps]
    for step in steps:
        if step[0] == "number":
            step[1] = write_numbers(step[1])
        elif step[0] == "implicit":
            step[1] = blocks.index(step[1])
    return steps


def write_block(block: ImplicitBlock) -> Document:
    z, p = block.residual.sx_in()
    tape = Tape.record(ca.vertcat(z, p), block.residual(z, p))
    return {
        "equations": list(block.equations),
        "unknowns": list(block.unknowns),
        "coefficients": block.coefficients,
        "residuals": list(tape.results),
        "tape": write_steps(tape),
    }


def read_block(field: Field) -> ImplicitBlock:
    unknowns = field["unknowns"].names()
    equations = [entry.text() for entry in field["equations"].entries(len(unknowns))]
    count = field["coefficients"].whole(range(1, len(field["tape"].entries()) + 1))
    z, p = ca.SX.sym("z", len(unknowns)), ca.SX.sym("p", count)
    rows = Expressions(field["tape"], ca.vertcat(z, p)).vector(field["residuals"], len(unknowns))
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


class Expressions:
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


def read_data_error(field: Field, data: Piecewise) -> Array:
    error = field.finite(len(data.breaks) - 1, data.size)
    if (error < 0).any():
        field.refuse("must hold no negative number")
    return error
