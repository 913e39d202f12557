"""Finds the names that the user's Constraints and bounds have in a Problem."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from ..problem import Problem
from .model.names import Locator, member_name, members_of

_PARTS = re.compile(r"^(?:(?:lower|upper) bound of|fixed value of) | \((?:lower|upper)\)$")


def constraint_names(key: Any, names: Collection[str]) -> list[str]:
    """Return those of `names` that `key` covers: a name, a Constraint, a Var, or a slice.

    A Var stands for its bounds. Raises `KeyError` if there are none.
    """
    if isinstance(key, str):
        if key in names:
            return [key]
        labels = {key}
    else:
        locate, members = Locator(), members_of(key)
        labels = set(map(member_name, members))
        if not (members and members[0] is key):  # a member at one time does not stand for all times
            labels |= {locate(each)[0] for each in members}
    if found := [name for name in names if _PARTS.sub("", name) in labels]:
        return found
    raise KeyError(
        f"{getattr(key, 'name', key)} is not among the constraints that are checked: "
        f"{', '.join(names) or 'there are none'}."
    )


def _allowance(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(
            f"A tolerance must be a finite number that is not negative, not {value!r}."
        )
    return float(value)


def read_tolerances(problem: Problem, tolerance: Any) -> dict[str, float]:
    """Return the allowance that the option `tolerance` gives to each constraint, by name."""
    names = dict.fromkeys(each.name for each in problem.limits + problem.rules)
    if tolerance is None:
        return {}
    if not isinstance(tolerance, Mapping):
        return dict.fromkeys(names, _allowance(tolerance))
    try:
        return {
            name: _allowance(value)
            for key, value in tolerance.items()
            for name in constraint_names(key, names)
        }
    except (KeyError, TypeError) as error:
        raise ValueError(f"A key of tolerance is wrong. {error.args[0]}") from None
