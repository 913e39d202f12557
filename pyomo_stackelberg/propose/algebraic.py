"""Adds the root of implicit equations to a Pyomo model, as variables and rows that fix them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from ..problem.implicit import ImplicitBlock
from ..problem.tape import Arithmetic, Tape

_LEAST_UNIT = 1e-3
"""An unknown that starts near zero takes this share of its typical size as its unit."""


@cache
def _residual(block: ImplicitBlock) -> Tape:
    z, p = block.residual.sx_in()
    return Tape.record(ca.vertcat(z, p), block.residual(z, p))


def _leaves(expressions: Sequence[Any]) -> Iterator[Any]:
    for expression in expressions:
        yield from identify_variables(expression)
        yield from identify_mutable_parameters(expression)


def _present_value(expression: Any) -> float:
    value = pyo.value(expression, exception=False)
    return float(value) if isinstance(value, int | float) else np.nan


def add_root(arithmetic: Arithmetic, block: ImplicitBlock, *operands: Any) -> list[Any]:
    """Add the block's unknowns to the model of the operands, and return them as expressions."""
    coefficients, p0, z0 = block.split(operands)
    start = np.array(block.estimate([*map(_present_value, coefficients), *p0, *z0]))
    leaf = next(_leaves(coefficients), None)
    if leaf is None:
        return list(start.tolist())
    model = leaf.model()
    if model.component("algebraic") is None:
        model.algebraic, model.algebraic_rows = pyo.VarList(), pyo.ConstraintList()
    # Like the states, the variables and their rows are of order one.
    sizes = block.sizes(z0, p0)[1].full().ravel()
    units = np.where(np.array(z0) != 0, np.fmax(np.abs(z0), _LEAST_UNIT * sizes), 1.0)
    row_units = np.abs(block.jacobian(z0, p0).full()) @ units
    unknowns = []
    for unit, value in zip(units.tolist(), np.where(np.isfinite(start), start, z0), strict=True):
        variable = model.algebraic.add()
        variable.set_value(float(value) / unit)
        unknowns.append(unit * variable)
    rows = _residual(block).replay([*unknowns, *coefficients], arithmetic)
    for row, unit in zip(rows, row_units.tolist(), strict=True):
        model.algebraic_rows.add((row / unit, 0))
    return unknowns
