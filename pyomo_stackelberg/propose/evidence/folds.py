"""Guesses which implicit equations are to blame where a trajectory or a tube ends."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...certify.arithmetic import Formula, Interval, Numbers
from ...problem import Array, Piecewise, Problem
from ...problem.implicit import ImplicitBlock
from ...problem.tape import Tape

_NEARBY = 0.02
"""A fold is looked for this far around the states, in the search's units."""
_AROUND = np.array([-1e-3, 0, 1e-3])
"""It is looked for at these offsets in time, since an input may have jumped."""


def irregular_near(
    problem: Problem, strategy: Piecewise, time: float, states: Array, widths: Array | float = 0.0
) -> list[str]:
    """Name the first blocks of a scaled problem whose roots have no enclosure near `states`."""
    p, times = problem, (time + _AROUND).clip(0, 1)
    reach, free = 2 * widths + _NEARBY, np.ones(p.w.numel() + p.v.numel())
    inputs, data = strategy(times), p.data(times)
    low = np.concatenate([states - reach, inputs.min(0), -free, data.min(0)])
    high = np.concatenate([states + reach, inputs.max(0), free, data.max(0)])
    box = [Interval(np.array([a]), np.array([b])) for a, b in zip(low, high, strict=True)]
    variables = ca.vertcat(p.x, p.u, p.w, p.v, p.d)
    failed: dict[ImplicitBlock, list[ImplicitBlock]] = {}
    for block, operands in p.algebraic_roots().items():
        numbers = Numbers()
        formula = Formula(numbers.hidden(block(operands)[0], variables), variables, numbers)
        if not np.isfinite(formula.range(box, (1,)).magnitude).all():
            failed[block] = Tape.record(variables, operands).blocks
    return [str(block) for block, earlier in failed.items() if not failed.keys() & earlier]
