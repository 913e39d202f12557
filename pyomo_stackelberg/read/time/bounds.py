"""A variable's bounds at any time, from its rule and the edits at the points."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ...errors import ModelError
from ..forms.canonical import LOWER, UPPER, Parts, UnreadableError, number_of
from ..forms.form import NOW, Form, Ref
from ..model.families import Family
from ..model.faults import Fault, Faults
from ..model.inventory import Inventory
from ..model.names import member_name
from ..model.time_sets import is_discretised
from ..tracing.stand_in import value_of
from .evaluation import Evaluator, blaming, partly_fixed
from .parameters import hides_variation, is_uniform, same_value
from .source import Source, block_of
from .tables import interpolant, table_fault

_SIGNS = {LOWER: -1.0, UPPER: 1.0}


def bounds_of(member: Any, faults: Faults, is_data: bool = False) -> dict[str, float]:
    """Return a variable's bounds, infinite where it has none, and note an integer domain."""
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


def bounds_source(evaluator: Evaluator, family: Family) -> Source | None:
    """Return the source of a variable's bounds, or None if it can have none."""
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

    source = Source(name, "bounds", along, block=block_of(family))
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
    """Return whether an edited bound is one constant that is meant for all times."""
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
    """Return whether edited bounds also speak for the times between the points."""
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
