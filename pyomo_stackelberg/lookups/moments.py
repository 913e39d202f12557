"""A variable's values at the instants where it jumps, or has a value of its own."""

from __future__ import annotations

import math
from functools import cache

import casadi as ca
import numpy as np

from ..problem import Array, Problem
from ..problem.batch import Batch
from ..problem.moments import SAME_TIME, places_of


def just_after(times: Array) -> Array:
    return times + SAME_TIME


def blur_of(problem: Problem) -> float:
    """How far the time of a jump may have been moved to a round number, in [0, 1]."""
    begin, end = problem.horizon
    return 5e-13 * max(1, max(abs(begin), abs(end)) / (end - begin))


class AtMoments:
    """One variable, from `arguments` in the user's units. What needs more than those is NaN."""

    def __init__(self, problem: Problem, name: str, arguments: list[ca.SX]) -> None:
        self._problem, self._name, self._arguments = problem, name, arguments
        self._times, self._formula = problem.moments.times_of(name), cache(self._make_formula)

    def _make_formula(self, kind: int) -> Batch:
        p = self._problem
        inputs, value = (
            [*self._arguments, p.d, p.moments.symbols],
            p.moments.outputs[kind][self._name],
        )
        given = {each.element_hash() for part in inputs for each in part.elements()}
        is_known = all(each.element_hash() in given for each in ca.symvar(value))
        return Batch(inputs, [value if is_known else ca.SX(math.nan)])

    def concerns(self, times: Array) -> bool:
        return bool((places_of(times, self._times) >= 0).any())

    def corrected(self, values: Array, times: Array, *arguments: Array) -> Array:
        """`values` are those just after each time. Each argument has a row for each time."""
        if not self.concerns(times):
            return values
        p, values = self._problem, values.copy()
        places = places_of(times, p.moments.times)
        kinds = np.where(places_of(times, self._times) >= 0, p.moments.kinds[places], -1)
        inputs = (*arguments, p.data(times, just_after(times)), p.moments.data[places])
        for kind in set(kinds.tolist()) - {-1}:
            own = kinds == kind
            values[own] = self._formula(kind)(*(each[own] for each in inputs))[0][:, 0]
        return values
