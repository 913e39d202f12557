"""Where rows come from: a rule for all times, checked against what the model holds at its points.

`fix`, `setub`, `deactivate` and the like reach only the points that exist, and leave the rules as
they were. Such edits are carried over to all times if uniform, kept as conditions at a point if
that is their plain meaning, and refused otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any, Literal

import pyomo.environ as pyo

from ...errors import ModelError
from ..forms.canonical import EQUAL, LOWER, UPPER, Parts, UnreadableError, number_of
from ..forms.form import NOW, Form, Ref, equivalent, ratio
from ..model.faults import Fault, Faults, for_each
from ..model.inventory import Family, Hold, Inventory, is_active, note_unknown_type
from ..model.names import as_tuple, member_name
from ..model.time_sets import is_discretised
from ..tracing.stand_in import value_of
from .evaluation import Evaluator, blaming, fixed_value, partly_fixed
from .parameters import hides_variation, is_uniform, same_value
from .tables import interpolant, table_fault

Kind = Literal["constraint", "bounds", "fix", "integral"]
INTEGRAND = "integrand"
_SIGNS = {LOWER: -1.0, UPPER: 1.0}


@dataclass(eq=False)
class Source:
    name: str
    kind: Kind
    along: Callable[[Any], Parts]
    """The rows at a time on the path."""
    at_points: dict[float, Parts] = field(default_factory=dict)
    """The rows that the model holds."""
    edited: set[tuple[float, str]] = field(default_factory=set)
    """Those among them that the rule did not make."""
    objection: str = ""
    """Why the source cannot be read if it has rows between the points."""
    block: Any = None
    """Stands for the Block, indexed by time, whose rule builds it along with other sources."""
    yields: bool = False
    """Whether its rule has returned a row, even one that always holds."""

    @property
    def subject(self) -> str:
        return f"A bound of {self.name}" if self.kind == "bounds" else self.name


def timed_sources(evaluator: Evaluator) -> Iterator[Source]:
    """All but the integrals, which count only if they are used."""
    inventory = evaluator.inventory
    for family in inventory.blocks.values():
        if any(map(inventory.is_playing, family.members.values())):
            yield _block_guard(evaluator, family)
    yield from _sources(evaluator, inventory.constraints.values(), _constraint_source)
    yield from _sources(evaluator, inventory.variables.values(), _bounds_source)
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
        if last != _block(family) or (last is None and read is _bounds_source):
            evaluator.at_point(None)
        last = _block(family)
        return read(evaluator, family)

    evaluator.at_point(None)
    return list(filter(None, for_each(families, source_of, attrgetter("name"))))


def _hold_source(inventory: Inventory, name: str, hold: Hold) -> Source:
    """Defines a held input by the constants of its pieces."""

    def along(time: Any, at: Any = NOW) -> Parts:
        piece = hold.piece_at(time)
        if piece.member.fixed:
            return {EQUAL: Form(-fixed_value(piece.member), {Ref(name, at): 1.0})}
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
    """Has no rows, but refuses those that a block's rule builds only between the points."""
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

    source, switched_off = Source(family.name, "constraint", along, block=_block(family)), []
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
    # Rows that the rule no longer gives, beside new ones that it does: its window has moved.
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
    """Whether they say the same, as after IDAES's scaling has multiplied a row by a constant."""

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


def _block(family: Family) -> Any:
    return (id(family.anchor), family.rest) if family.route else None


def _is_active_within(data: Any, anchor: Any) -> bool:
    while data.active and data.parent_component() is not anchor:
        data = data.parent_block()
    return bool(data.active)


def bounds_of(member: Any, faults: Faults, is_data: bool = False) -> dict[str, float]:
    """Infinite where there is none."""
    if not (is_data or member.fixed or member.is_continuous()):
        domain = f"the domain {member.domain}, and a game cannot hold integer variables."
        remedy = "Fix each, or give it a continuous domain with bounds."
        faults.add(Fault("{} has " + domain, "{} have " + domain, remedy), member_name(member))
    lower, upper = member.lower, member.upper
    return {
        LOWER: -math.inf if lower is None else number_of(lower),
        UPPER: math.inf if upper is None else number_of(upper),
    }


def bound_parts(ref: Ref, bounds: dict[str, float]) -> Parts:
    parts = {
        side: Form(-_SIGNS[side] * bound, {ref: _SIGNS[side]})
        for side, bound in bounds.items()
        if _SIGNS[side] * bound != math.inf
    }
    if not all(math.isfinite(value_of(form.constant)) for form in parts.values()):
        raise UnreadableError("is NaN, or infinite on the wrong side. Check the data it uses.")
    return parts


def _bounds_source(evaluator: Evaluator, family: Family) -> Source | None:
    inventory, name, is_data = evaluator.inventory, family.name, family.name in evaluator.data

    def by_rule(time: Any) -> dict[str, float]:
        member = evaluator.probe.member(family, time)
        if member is None:
            raise ModelError(
                f"The rule of {family.anchor.name} does not build {name} at every time. Declare "
                "it in that rule, or index the Var itself by time."
            )
        if member.fixed and not is_data and time not in family.members:
            raise partly_fixed(name)
        # A member that the model holds is checked there.
        return bounds_of(member, inventory.faults, is_data or time in family.members)

    held, ruled = {}, {}
    for time, member in family.members.items():
        evaluator.at_point(time)
        with blaming(f"A bound of {name}", time):
            held[time], ruled[time] = bounds_of(member, inventory.faults), by_rule(time)
    carried: dict[str, Callable[[Any], float]] = {}

    def along(time: Any, at: Any = NOW) -> Parts:
        bounds = by_rule(time) | {side: bound(time) for side, bound in carried.items()}
        return bound_parts(Ref(name, at), bounds)

    source = Source(name, "bounds", along, block=_block(family))
    with blaming(f"A bound of {name}"):
        for side in _SIGNS:
            values = {time: bounds[side] for time, bounds in held.items()}
            edits = [t for t in held if not same_value(values[t], ruled[t][side])]
            if len(edits) > 1 and _carries_over(family, side, values, by_rule):
                carried[side] = partial(_constant, values[edits[-1]])
            elif edits and _is_table(family, side, edits, values, ruled):
                carried[side] = _bound_between_points(inventory, family, side, values)
            elif edits:
                source.edited.update((time, side) for time in edits)
        source.at_points = {time: bound_parts(Ref(name, time), held[time]) for time in held}
        for time in sorted(set(inventory.points) - held.keys()):
            evaluator.at_point(time)
            source.at_points[time] = along(time, time)
    return source if family.route or _may_have_bounds(family, source) else None


def _constant(value: float, time: Any) -> float:
    return value


def _may_have_bounds(family: Family, source: Source) -> bool:
    variable = family.anchor
    plain = variable._rule_bounds is None and variable._rule_domain.constant()
    return not plain or not family.members or any(source.at_points.values())


def _carries_over(
    family: Family,
    side: str,
    values: dict[float, float],
    by_rule: Callable[[Any], dict[str, float]],
) -> bool:
    points = family.points
    # A loop often leaves out the first point. With few points, the rest may just be a few times.
    times = [time for time in values if len(points) < 5 or time != points[0]]
    return (
        len(times) > 1
        and is_uniform(values[time] for time in times)
        and not hides_variation(lambda time: by_rule(time)[side], points)
    )


def _is_table(
    family: Family,
    side: str,
    edits: list[float],
    values: dict[float, float],
    ruled: dict[float, dict[str, float]],
) -> bool:
    """Whether edited bounds speak for the times between the points, and not for those alone."""
    start, end = family.points[0], family.points[-1]
    looser = any(_SIGNS[side] * (values[t] - ruled[t][side]) > 0 for t in edits if t != start)
    uniform = len(values) > 1 and is_uniform(values.values())
    before_discretising = is_discretised(family.time) and edits == [start, end]
    return (
        looser or uniform or (len(edits) > 1 and (len(edits) == len(values) or before_discretising))
    )


def _bound_between_points(
    inventory: Inventory, family: Family, side: str, values: dict[float, float]
) -> Callable[[Any], float]:
    changed = f"changed at points of {family.time.name} in a way that does not say what"
    one = f"The {side} bound of {{}} was {changed} it is between them."
    several = f"The {side} bounds of {{}} were {changed} they are between them."
    remedy = "declare each with bounds=rule. Write a limit at one time as a Constraint."
    if all(map(math.isfinite, values.values())):
        return interpolant(inventory, family.name, values, table_fault(one, several, remedy))
    inventory.faults.add(Fault(one, several, "D" + remedy[1:]), family.name)
    return partial(_constant, _SIGNS[side] * math.inf)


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
        integrand = integral._rule._fcn.__globals__["rule"]
    before, after = as_tuple(index)[: integral.loc], as_tuple(index)[integral.loc :]

    def along(time: Any) -> Parts:
        expression = integrand(block, *before, time, *after)
        evaluator.probe.note_side_effects(name)
        return {INTEGRAND: evaluator.canonical.expression(expression)}

    return Source(name, "integral", along)
