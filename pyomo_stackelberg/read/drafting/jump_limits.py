"""Limits on defined variables at a jump, where the limits on its two sides do not cover them.

A limit is proved on closed pieces of time. That covers a jump only if, at its very time, the limit
and all the definitions that it uses are as on one and the same side.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..equations.dynamics import Dynamics
from ..equations.symbolic import cancels_out, rounding_allowance
from ..forms.form import NOW
from ..rows.collection import Row
from ..rows.owners import FollowerConstraints
from ..time.paths import SIDES
from .draft import Draft, Requirement
from .instants import Instants


def add_jump_requirements(
    path: list[Row],
    dynamics: Dynamics,
    instants: Instants,
    draft: Draft,
    followers_rows: FollowerConstraints,
) -> None:
    """Add a requirement for each such jump. `path` has the path rows that define nothing."""
    for row in path:
        for time in _uncovered_times(row, dynamics, instants):
            name = f"{row.name} at t = {time:g}"
            plain = dynamics.expression(row.at_jumps.get(time, row.form).moved(time, NOW), name)
            value = instants.defined_at(plain, time)
            if not instants.is_determined(value):
                draft.assumptions.append(
                    f"{row.name} is read only on either side of t = {time:g}, where a variable "
                    "in it is defined otherwise, and depends on an input at that instant."
                )
                continue
            allowance = instants.defined_at(rounding_allowance(plain), time)
            draft.requirements.append(
                Requirement(
                    name,
                    instants.with_states(value, time),
                    instants.with_states(allowance, time),
                    on_path=False,
                    followers=followers_rows.holds(row),
                    equality=row.equality,
                    keeps_owner=instants.holds_states(row.form)
                    or bool(row.form.names() & dynamics.rates),
                )
            )


def add_phase_agreements(
    path: list[Row], dynamics: Dynamics, instants: Instants, draft: Draft
) -> None:
    """Require two phases that both hold at their boundary to agree there."""
    remedy = "Let only one of them hold at that time, as with t < T in one and t >= T in the other."
    for time, names, form in (shared for row in path for shared in row.shared):
        name = f"agreement of {names} at t = {time:g}"
        plain = dynamics.expression(form.moved(time, NOW), name)
        value = instants.defined_at(plain, time)
        if cancels_out(value):
            continue
        if not instants.is_determined(value):
            draft.assumptions.append(
                f"{names} both hold at t = {time:g}, and are not made to agree there, since that "
                "depends on an input at that instant."
            )
            continue
        allowance = instants.defined_at(rounding_allowance(plain), time)
        value, allowance = (instants.with_states(each, time) for each in (value, allowance))
        draft.requirements.append(
            Requirement(name, value, allowance, False, False, True, keeps_owner=True, remedy=remedy)
        )


def _uncovered_times(row: Row, dynamics: Dynamics, instants: Instants) -> Iterator[float]:
    common: dict[float, frozenset[int]] = {}
    for definition in dynamics.definitions_behind(row.form):
        for time in definition.at_jumps:
            common[time] = common.get(time, SIDES) & definition.sides[time]
        common |= dict.fromkeys(instants.times_replaced(definition), frozenset())
    for time in sorted(common.keys() - row.gaps):
        if instants.holds_at(row, time) and not common[time] & row.sides.get(time, SIDES):
            yield time
