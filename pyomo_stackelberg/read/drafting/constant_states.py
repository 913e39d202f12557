"""States that never move, such as the holdup of a tank that overflows.

A flowsheet divides by such a holdup everywhere. With its number put in, much becomes linear.
"""

from __future__ import annotations

import casadi as ca

from ..equations.symbolic import Substitution
from .draft import Draft


def put_in_constant_states(draft: Draft) -> None:
    """Substitute the value of each such state. It remains a state, but nothing reads it."""
    moving = list(draft.states)
    while still := [s for s in moving if s.start.is_constant() and ca.cse(s.rate).is_zero()]:
        for state in still:
            state.rate = ca.SX(0)
            moving.remove(state)
        draft.rewrite(Substitution((state.symbol, state.start) for state in still))
