"""Recognises the rows that pyomo.dae added to discretise time, which the reader ignores."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from .names import Locator


def discretises_time(constraint: Any, locate: Locator, time_sets: list[Any]) -> bool:
    block, name = constraint.parent_block(), constraint.local_name
    if isinstance(constraint, pyo.ConstraintList):
        stem, found, _ = name.partition("_interpolation_constraints")
        if not found or not isinstance(block.component(stem), pyo.Var):
            return False
        # The rows that reduce the collocation points of another coordinate hold one time each.
        rows = (identify_variables(row.body) for row in constraint.values())
        return any(len({locate(each)[1] for each in row}) > 1 for row in rows)
    # The name alone does not decide, since a row of the user's may be named alike.
    rule = getattr(getattr(constraint, "rule", None), "_fcn", None)
    if getattr(rule, "__module__", "") != "pyomo.dae.misc":
        return False
    if name.endswith("_disc_eq"):
        derivative = block.component(name.removesuffix("_disc_eq"))
        return derivative is None or any(map(locate.is_time, derivative.get_continuousset_list()))
    return any(name.endswith(f"_{each.local_name}_cont_eq") for each in time_sets)
