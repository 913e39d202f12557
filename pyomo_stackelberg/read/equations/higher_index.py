"""Recognises a DAE whose differential index is above 1."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from ...errors import ModelError
from ..model.faults import listed
from .symbolic import cancels_out, column, symbols_in


def refuse_higher_index(
    ties: Sequence[tuple[list[str], ca.SX]],
    rates: Sequence[tuple[ca.SX, ca.SX]],
    undefined: Sequence[ca.SX],
    named: list[str],
) -> None:
    """Refuse equalities on states that would have to be differentiated to define a variable.

    Args:
        ties: Each equality that defines nothing, as the names of the rows behind it and its value.
        rates: Each state's symbol and rate.
        undefined: The symbols of the variables that no equality defines, derivatives included.
        named: Those of them that the message names.
    """
    wanted = symbols_in(column(undefined))
    rate_of = {symbol.element_hash(): symbols_in(rate) for symbol, rate in rates}
    rows: list[str] = []
    tied: list[str] = []
    index = 0
    for names, value in ties:
        seen = front = symbols_in(value)
        derivatives = 0
        while front and not front & wanted:
            front = {k for state in front for k in rate_of.get(state, ())} - seen
            seen, derivatives = seen | front, derivatives + 1
        if front and derivatives and not cancels_out(value):
            rows += names
            tied += [s.name() for s in ca.symvar(value) if s.element_hash() in rate_of]
            index = max(index, derivatives + 1)
    if rows:
        raise ModelError(
            f"The model is a DAE of index {index} or more, and a game needs index 1. The "
            f"equations {listed(rows)} constrain the states {listed(tied)}, and would have to be "
            f"differentiated to determine {listed(named)}. Usual causes are a "
            "volume that is fixed at all times, and the derivative of a variable that an equation "
            "defines. Drop the constraint and add an equation for what it was to determine, or put "
            "the differentiated equation in its place."
        )
