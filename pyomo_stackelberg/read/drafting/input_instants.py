"""Rows on inputs that a rule changes at one instant, as in `u[t] <= (0 if t == 1 else 5)`.

A player can change an input at one instant to no effect. So such a row says nothing about the game
if that is all that it takes to meet it. Otherwise it is read with the input at its best value,
if there is one, or else refused.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...errors import ModelError
from ..equations.symbolic import column, rounding_allowance, symbols_in
from ..forms.cancellation import ROUNDING
from ..rows.collection import Row
from ..rows.owners import FollowerConstraints
from .draft import Draft, Requirement, identities
from .instants import Instants

_BESIDE = 1e-13
"""The shift in [0, 1] that selects the data on one side of a jump."""
_STEPS = 500
"""The most projections that are tried in search of inputs that meet the rows."""


def input_requirements(
    rows: list[Row],
    path: list[Row],
    instants: Instants,
    draft: Draft,
    followers_rows: FollowerConstraints,
) -> list[Requirement]:
    """Return what such rows require of constants and states.

    `path` has the path rows that define nothing.
    """
    found: dict[tuple[str, str], Requirement] = {}
    for row in rows:
        if row.looser or row.time is None:
            continue
        time = row.time
        present = [other for other in rows if other.time == time]
        present += [other for other in path if time not in other.gaps]
        for shift in (-_BESIDE, _BESIDE) if instants.place(time) in draft.knots else (0.0,):
            values = {r: instants.with_inputs(r.form, r.name, time, shift) for r in present}
            if is_idle(row, values, draft, followers_rows):
                continue
            rest = _at_best_input(row, values, draft, followers_rows)
            if rest is None:
                raise ModelError(
                    f"{row.name} differs at that instant from the rows just beside it, and one "
                    "player's inputs alone cannot be shown to meet it. State it over an interval, "
                    "or remove it."
                )
            for other, value in rest.items():
                name = other.name if other in rows else f"{other.name} at t = {time:g}"
                expression = instants.with_states(value, time)
                symbols = column(ca.symvar(values[other]))
                level = ca.substitute(values[other], symbols, ca.SX.zeros(symbols.shape))
                allowance = rounding_allowance(expression)
                allowance += ROUNDING * abs(np.nan_to_num(float(level), posinf=0, neginf=0))
                found[name, str(expression)] = Requirement(
                    name, expression, allowance, False, False, keeps_owner=True
                )
    return list(found.values())


def _at_best_input(
    row: Row, values: dict[Row, ca.SX], draft: Draft, followers_rows: FollowerConstraints
) -> dict[Row, ca.SX] | None:
    """Return the rows with the leader's one input at the end of its range that suits them all.

    Only the rows that also hold states or constants are returned. Returns None if there is no such
    value.
    """
    timed = identities(draft.timed_inputs)
    held = symbols_in(values[row]) & timed
    symbol = next((i.symbol for i in draft.leader if held == {i.symbol.element_hash()}), None)
    if symbol is None:
        return None
    low, high, slopes = -np.inf, np.inf, {}
    for other, value in values.items():
        used, slope = symbols_in(value), ca.jacobian(value, symbol)
        if not used & held:
            continue
        if used & timed != held or followers_rows.holds(other) or not slope.is_constant():
            return None
        if used != held:
            slopes[other] = float(slope)
            continue
        if not float(slope):
            return None
        root = -float(ca.substitute(value, symbol, ca.SX(0))) / float(slope)
        high = min(high, root) if other.equality or float(slope) > 0 else high
        low = max(low, root) if other.equality or float(slope) < 0 else low
    rising = {slope > 0 for slope in slopes.values()}
    if low > high or (low < high and len(rising) > 1) or any(r.equality for r in slopes):
        return None
    best = low if True in rising else high
    if np.isinf(best):
        return {} if all(slopes.values()) else None
    return {other: ca.substitute(values[other], symbol, ca.SX(best)) for other in slopes}


def is_idle(
    row: Row, values: dict[Row, ca.SX], draft: Draft, followers_rows: FollowerConstraints
) -> bool:
    """Return whether one player's inputs can meet the row and all rows tied to it at that time."""
    held = {other: symbols_in(value) for other, value in values.items()}
    own = identities([item for item in draft.follower if item.timed])
    if held[row] <= own:
        # What the leader must ensure is no limit on the follower.
        held = {r: each for r, each in held.items() if each <= own or followers_rows.holds(r)}
    elif followers_rows.holds(row):
        return False
    else:
        own = identities([item for item in draft.leader if item.timed])
    tied = set(held[row])
    while more := {s for each in held.values() if each & tied for s in each} - tied:
        tied |= more
    group = [other for other, each in held.items() if other is row or each & tied]
    sides = [values[other] for other in group] + [-values[r] for r in group if r.equality]
    return tied <= own and _can_be_met(column(sides))


def _can_be_met(sides: ca.SX) -> bool:
    """Return whether Newton steps onto the most violated side find a point where all are <= 0."""
    symbols = column(ca.symvar(sides))
    function = ca.Function("sides", [symbols], [sides, ca.jacobian(sides, symbols)])
    for start in (0.0, 1.0):
        point = np.full(symbols.numel(), start)
        for _ in range(_STEPS):
            values, slopes = (each.full() for each in function(point))
            with np.errstate(all="ignore"):
                met = values[:, 0] <= ROUNDING * np.nan_to_num(np.abs(slopes * point)).sum(axis=1)
                if met.all() and np.isfinite(values).all():
                    return True
                lengths = np.linalg.norm(slopes, axis=1)
                worst = np.where(met, -1.0, values[:, 0] / lengths).argmax()
                point = point - values[worst, 0] * slopes[worst] / lengths[worst] ** 2
            if not np.isfinite(point).all():
                break
    return False
