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
    """Return how far, in scaled time, a jump may have been moved to a round number."""
    begin, end = problem.horizon
    return 5e-13 * max(1, max(abs(begin), abs(end)) / (end - begin))


class AtMoments:
    """Evaluates one variable at its instants, from `arguments` in the user's units.

    A value that needs more than those arguments is NaN.
    """

    def __init__(self, problem: Problem, name: str, arguments: list[ca.SX]) -> None:
        self._problem, self._name, self._arguments = problem, name, arguments
        self._times, self._formula = problem.moments.times_of(name), cache(self._make_formula)

    def _make_formula(self, kind: int) -> Batch:
        p = self._problem
        inputs = [*self._arguments, p.d, p.moments.symbols]
        value = p.moments.outputs[kind][self._name]
        given = {each.element_hash() for part in inputs for each in part.elements()}
        is_known = all(each.element_hash() in given for each in ca.symvar(value))
        return Batch(inputs, [value if is_known else ca.SX(math.nan)])

    def concerns(self, times: Array) -> bool:
        """Whether any of these times is one of the variable's instants."""
        return bool((places_of(times, self._times) >= 0).any())

    def corrected(self, values: Array, times: Array, *arguments: Array) -> Array:
        """Return `values`, which hold just after each time, with those at the instants replaced.

        Each argument has a row for each time.
        """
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
