"""The sources of a model, each with its rule checked against what the model holds at its points.

`fix`, `setub`, `deactivate` and the like reach only the points that exist, and leave the rules as
they were. Such edits are carried over to all times if uniform, kept as conditions at a point if
that is their plain meaning, and refused otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Any

import pyomo.environ as pyo

from ...errors import ModelError
from ..forms.canonical import EQUAL, Parts, UnreadableError
from ..forms.form import NOW, Form, Ref, equivalent, ratio
from ..model.component_types import note_unknown_type
from ..model.families import Family, Hold, is_active
from ..model.faults import for_each
from ..model.inventory import Inventory
from ..model.names import as_tuple, member_name
from ..model.time_sets import is_discretised
from ..tracing.stand_in import value_of
from .bounds import bounds_source
from .evaluation import Evaluator, blaming, fixing_row
from .source import Source, block_of

INTEGRAND = "integrand"


def timed_sources(evaluator: Evaluator) -> Iterator[Source]:
    """Yield every source except the integrals, which count only if they are used."""
    inventory = evaluator.inventory
    for family in inventory.blocks.values():
        if any(map(inventory.is_playing, family.members.values())):
            yield _block_guard(evaluator, family)
    yield from _sources(evaluator, inventory.constraints.values(), _constraint_source)
    yield from _sources(evaluator, inventory.variables.values(), bounds_source)
    for name in evaluator.data:
        yield _data_source(name, evaluator.data[name])
    for name, hold in inventory.holds.items():
        if name not in evaluator.data:
            yield _hold_source(inventory, name, hold)


def _sources(
    evaluator: Evaluator,
    families: Iterable[Family],
    read: Callable[[Evaluator, Family], Source | None],
) -> list[Source]:
    last = None

    def source_of(family: Family) -> Source | None:
        nonlocal last
        # The probe keeps what it built at the points, which another rule may have edited.
        if last != block_of(family) or (last is None and read is bounds_source):
            evaluator.at_point(None)
        last = block_of(family)
        return read(evaluator, family)

    evaluator.at_point(None)
    return list(filter(None, for_each(families, source_of, attrgetter("name"))))


def _hold_source(inventory: Inventory, name: str, hold: Hold) -> Source:
    """Return the source that equates a held input to the constant of each of its pieces."""

    def along(time: Any, at: Any = NOW) -> Parts:
        piece = hold.piece_at(time)
        if piece.member.fixed:
            return {EQUAL: fixing_row(piece.member, Ref(name, at))}
        return {EQUAL: Form(0.0, {Ref(name, at): 1.0, Ref(piece.name, None): -1.0})}

    at_points = {time: along(time, time) for time in inventory.points}
    return Source(hold.label, "constraint", along, at_points)


def _data_source(name: str, value: Callable[[Any], float]) -> Source:
    def along(time: Any) -> Parts:
        if not math.isfinite(value_of(number := value(time))):
            raise UnreadableError("is fixed to NaN or infinity. Check its initialize rule.")
        return {EQUAL: Form(-number, {Ref(name, NOW): 1.0})}

    return Source(name, "fix", along)


def _block_guard(evaluator: Evaluator, family: Family) -> Source:
    """Return a source without rows, which refuses those that a Block builds only between points."""
    inventory = evaluator.inventory

    def along(time: Any) -> Parts:
        block = evaluator.probe.member(family, time)
        for component in block.component_objects(active=True):
            note_unknown_type(component, inventory.faults)
        for row in block.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
            name = inventory.locate(row)[0]
            if name not in inventory.constraints:
                raise UnreadableError(
                    f"builds {name} only between the points of {inventory.time.name}. Add a time "
                    "at which it exists to the ContinuousSet."
                )
        return {}

    return Source(family.name, "constraint", along, block=(id(family.anchor), family.rest))


def _constraint_source(evaluator: Evaluator, family: Family) -> Source | None:
    """Return a constraint's source, checked against its members, or None if it is deactivated."""
    inventory, members = evaluator.inventory, family.members
    active = {time: member for time, member in members.items() if is_active(member)}
    if len(members) > 1 and not active and not family.route:
        return None

    def along(time: Any) -> Parts:
        member = evaluator.probe.member(family, time)
        if member is None or (family.route and not _is_active_within(member, family.anchor)):
            return {}
        source.yields = True
        return evaluator.canonical.constraint(member.expr)

    source, switched_off = Source(family.name, "constraint", along, block=block_of(family)), []
    own_points, missing = set(family.points), list[float]()
    for time in inventory.points:
        evaluator.at_point(time)
        with blaming(family.name, time):
            ruled = along(time)
            held = evaluator.canonical.constraint(active[time].expr) if time in active else {}
        source.at_points[time] = held
        if time not in members and time not in inventory.horizon:
            # The point was added later, or only another time set has it.
            source.at_points[time] = ruled
            missing += [time] if ruled and time in own_points else []
        elif time not in active:
            switched_off += [time] if ruled else []
        elif all(equivalent(held.get(part), ruled.get(part)) for part in {*held, *ruled}):
            continue
        elif _is_scaled(held, ruled):
            source.at_points[time] = ruled
        else:
            if ruled and (time != inventory.points[0] or EQUAL not in held):
                raise _stale(active[time])
            source.edited.update((time, part) for part in held)
    # If old rows lack a rule and the rule's new rows are missing, its window has moved.
    stale = [t for t, part in source.edited if t != inventory.points[0] or part != EQUAL]
    if stale and {*switched_off, *missing} - members.keys():
        raise _stale(active[min(stale)])
    if len(switched_off) > 1 and not active:
        return None
    inside = [time for time in switched_off if time in members and time not in inventory.horizon]
    if inside or (switched_off and not active):
        source.objection = (
            f"{inventory.label(family.name, (inside or switched_off)[0])} is deactivated, which "
            "does not say on what interval. Return Constraint.Skip from the rule there, or "
            "deactivate the whole constraint."
        )
    expanded = is_discretised(family.time) and members.keys() - {*inventory.horizon}
    if missing and expanded and not family.route:
        source.objection = (
            f"{family.name} has no row at t = {missing[0]:g}, where its rule gives one, which does "
            "not say on what interval it holds. Return Constraint.Skip there, and build it again."
        )
    return source


def _is_scaled(held: Parts, ruled: Parts) -> bool:
    """Return whether two rows differ only by a factor, as they do after IDAES's scaling."""

    def matches(ours: str, theirs: str) -> bool:
        factor = ratio(held[ours], ruled[theirs])
        return factor is not None and (
            ours == theirs == EQUAL or (EQUAL not in (ours, theirs) and factor > 0)
        )

    return len(held) == len(ruled) and all(map(matches, held, ruled))


def _stale(member: Any) -> ModelError:
    return ModelError(
        f"{member_name(member)} is not what its rule gives now, so the row between the time points "
        "is unknown. It was edited, or it uses value() of a Param, or Python data, that changed "
        "since. Build it again, and write a mutable Param without value()."
    )


def _is_active_within(data: Any, anchor: Any) -> bool:
    while data.active and data.parent_component() is not anchor:
        data = data.parent_block()
    return bool(data.active)


def integral_source(evaluator: Evaluator, name: str) -> Source:
    data = evaluator.integrals[name]
    integral, index = data.parent_component(), data._index
    block = integral.parent_block()
    evaluator.at_point(None)
    with blaming(name):
        rebuilt = evaluator.canonical.expression(integral._rule(block, index))
        if not equivalent(rebuilt, evaluator.canonical.expression(data.expr)):
            raise UnreadableError(
                "is not what its rule gives now. Declare it again after changing the time points "
                "or its data, and write a mutable Param without value()."
            )
        # Pyomo keeps the integrand only inside the trapezoid rule that it wraps around it.
        integrand = evaluator.probe.rebound(integral, integral._rule._fcn.__globals__["rule"])
    before, after = as_tuple(index)[: integral.loc], as_tuple(index)[integral.loc :]

    def along(time: Any) -> Parts:
        expression = integrand(block, *before, time, *after)
        evaluator.probe.note_side_effects(name)
        return {INTEGRAND: evaluator.canonical.expression(expression)}

    return Source(name, "integral", along)
