"""Inputs that are pinned at one instant, as by `u[0].fix(0)`.

That moves no state. But the other rows of that instant see the value, as a steady start needs.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import pairwise
from typing import Any

import casadi as ca

from ...errors import ModelError
from ..equations.symbolic import rounding_allowance, symbols_in
from ..forms.cancellation import ROUNDING
from ..model.inventory import Inventory
from ..model.players import Choice
from ..rows.collection import Row
from ..rows.owners import FollowerConstraints
from .draft import Draft, Input, Requirement, identities
from .input_instants import is_idle
from .instants import Instants


def pin_inputs(
    inventory: Inventory,
    instants: Instants,
    draft: Draft,
    path: list[Row],
    followers_rows: FollowerConstraints,
) -> None:
    """Pin the inputs, and remove the rows that pin them from `instants.rows`.

    `path` has the path rows that define nothing.
    """
    inputs = {item.symbol.element_hash(): item for item in draft.timed_inputs}
    times = {r: time for r in instants.rows if (time := _only_time(r, inventory)) is not None}
    pinned: dict[Input, list[float]] = defaultdict(list)
    unpinned: dict[float, dict[Row, ca.SX]] = {}

    def pin(row: Row, item: Input, time: float, value: Any, level: str) -> None:
        if time not in unpinned:
            holding = (other for other in path if instants.holds_at(other, time))
            unpinned[time] = {other: instants.path_row_at(other, time) for other in holding}
        instants.pin(item.symbol, time, value)
        pinned[item].append(time)
        inventory.warnings.append(
            f"{item.choice.name} is pinned{level} at t = {time:g} by {row.name}. One instant of an "
            "input moves no state, so only the rows at that time see this value."
        )

    # One pin may make another, as u[0] == 0 does of v[0] == u[0].
    waiting = {r: t for r, t in times.items() if r.equality and instants.holds_inputs(r.form)}
    while pins := _next_pins(waiting, instants, inputs):
        for row, item, value in pins:
            if (time := waiting.pop(row)) not in pinned[item]:
                pin(row, item, time, value, f" to {value:g}")
                instants.rows.remove(row)
    for row, time in waiting.items():
        if tied := _tied_input(row, time, inventory, instants, draft):
            name = inventory.label(tied.choice.name, time)
            constant = Input(Choice(name, name, "constant", tied.choice.guess), ca.SX.sym(name))
            draft.leader.append(constant)
            draft.outputs[name] = constant.symbol
            pin(row, tied, time, constant.symbol, "")
    _refuse_intervals(pinned, inventory)
    for time, values in unpinned.items():
        _require_at(time, values, instants, draft, followers_rows)


def _tied_input(
    row: Row, time: float, inventory: Inventory, instants: Instants, draft: Draft
) -> Input | None:
    """Return the leader's input that the row ties to states or constants, as `dx[T] == 0` may.

    Its value at that instant is then one more constant of the leader's. But it must not come to
    choose a start or a scalar that the user has left open.
    """
    held = symbols_in(instants.with_inputs(row.form, row.name, time))
    if not held <= identities(draft.inputs) | identities(draft.states):
        return None
    found = [item for item in draft.timed_inputs if item.symbol.element_hash() in held]
    states = [state.name for state in draft.states if state.symbol.element_hash() in held]
    starts = (inventory.variables[name].members.get(time) for name in states)
    if time == inventory.points[0] and not all(each is not None and each.fixed for each in starts):
        return None
    return found[0] if len(found) == 1 and found[0] in draft.leader else None


def _only_time(row: Row, inventory: Inventory) -> float | None:
    timed = [ref for ref in row.form.refs() if ref.time is not None]
    times = {ref.time for ref in timed}
    has_integral = any(ref.name not in inventory.variables for ref in timed)
    return times.pop() if len(times) == 1 and not row.on_path and not has_integral else None


def _next_pins(
    rows: dict[Row, float], instants: Instants, inputs: dict[int, Input]
) -> list[tuple[Row, Input, float]]:
    """Return each row that now gives a single input a number, with that input and number."""
    pins = []
    for row, time in rows.items():
        value = instants.with_inputs(row.form, row.name, time)
        held = symbols_in(value)
        if len(held) == 1 and (item := inputs.get(held.pop())):
            slope = ca.jacobian(value, item.symbol)
            if slope.is_constant() and float(slope):
                level = float(ca.substitute(value, item.symbol, ca.SX(0)))
                pins.append((row, item, 0.0 - level / float(slope)))
    return pins


def _refuse_intervals(pinned: dict[Input, list[float]], inventory: Inventory) -> None:
    """Refuse pins at neighbouring points. They come from a loop, which means an interval."""
    for item, times in pinned.items():
        name = item.choice.name
        points = inventory.variables[name].points
        for first, second in pairwise(points if len(points) > 2 else []):
            if first in times and second in times:
                raise ModelError(
                    f"{name} is pinned at t = {first:g} and at the next point, t = {second:g}, "
                    "which does not say what it is between them. Give it bounds that coincide on "
                    "that interval, or take it from its player and fix it throughout."
                )


def _require_at(
    time: float,
    unpinned: dict[Row, ca.SX],
    instants: Instants,
    draft: Draft,
    followers_rows: FollowerConstraints,
) -> None:
    """Require the path rows at the time of a pin too, with the pinned values."""
    values = {row: instants.with_pins(value, time) for row, value in unpinned.items()}
    followers = identities(draft.follower)
    for row, value in values.items():
        before = symbols_in(unpinned[row])
        if symbols_in(value) == before:
            continue
        if instants.is_determined(value):
            allowance = rounding_allowance(unpinned[row]) + ROUNDING * ca.fabs(value)
            draft.requirements.append(
                Requirement(
                    f"{row.name} at t = {time:g}",
                    instants.with_states(value, time),
                    instants.with_states(instants.with_pins(allowance, time), time),
                    on_path=False,
                    followers=followers_rows.holds(row),
                    equality=row.equality,
                    keeps_owner=not before <= followers,
                )
            )
            continue
        # The follower's inputs do not help to meet what the leader must ensure.
        exposed = not before <= followers and bool(symbols_in(value) & followers)
        if exposed or not is_idle(row, values, draft, followers_rows):
            draft.assumptions.append(
                f"{row.name} is read only on either side of t = {time:g}, where one input in it "
                "is pinned and another is not."
            )
