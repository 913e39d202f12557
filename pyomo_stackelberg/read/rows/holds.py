"""Rows that hold an input between sample times, as `u[t] == u[t.prev(t)]` does.

Such an input is one constant for each piece. The rows tie points together, and the rule, where it
can be run between the points, ties each interval to a point.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, islice
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.set import SetDifference
from pyomo.core.expr.visitor import identify_variables

from ...errors import ModelError
from ..forms.canonical import EQUAL, Canonicaliser
from ..forms.form import NOW, Ref
from ..model.families import Family, Hold, Piece, is_active
from ..model.inventory import Inventory
from ..model.names import member_name
from ..time.parameters import is_uniform
from ..time.probing import Probe
from ..time.rebinding import rule_of
from ..time.slivers import tolerance_at
from ..tracing.branches import Branches, Tracer
from ..tracing.stand_in import StandIn

Tie = tuple[str, Any, Any]
"""A variable, and two times at which it is the same."""
Rule = Callable[[Any], Any]
_OFF_GRID = 0.382
"""A share of an interval that is unlikely to be a time that a rule singles out."""
_KNOWN_RULES = "pyomo.contrib.mpc."
"""Rules from this package look time up only among the sample times, so their trace is complete."""


class _OtherRowError(Exception):
    """Between the points, a rule gives a row that is no tie to a point."""


@dataclass
class _Rows:
    """The rows of one Constraint that tie one variable to itself at other times."""

    label: str
    ties: list[Tie] = field(default_factory=list)
    members: list[Any] = field(default_factory=list)
    """The Constraint's members, if it is not indexed by time itself."""
    component: Any = None
    rule: Rule | None = None
    """A function that gives the row at any time, if there is one."""


def find_holds(inventory: Inventory, given: Collection[str]) -> None:
    """Turn the tying rows into `inventory.holds`. `given` names the players' variables."""
    found: dict[str, list[_Rows]] = defaultdict(list)
    for rows in _candidates(inventory):
        names = {tie[0] for tie in rows.ties} or _tied_between_points(inventory, rows)
        if len(names) == 1 and not names & inventory.derivatives.keys():
            found[names.pop()].append(rows)
    for name, groups in found.items():
        family = inventory.variables[name]
        is_input = name in given or any(member.fixed for member in family.members.values())
        if is_input and (hold := _hold(inventory, family, groups, name in given)):
            inventory.add_hold(name, hold, [member for rows in groups for member in rows.members])
            for rows in groups:
                inventory.constraints.pop(rows.label, None)


def hold_summed_inputs(inventory: Inventory, leaders: Collection[str]) -> None:
    """Hold each input of the leader's that the objective sums over all points.

    Such a sum gives the input values only at the points, so `interpolation` decides which of them
    holds on each interval. Nothing is held unless it is "previous" or "next".
    """
    side = inventory.interpolation
    if side not in ("previous", "next") or not inventory.objectives:
        return
    used: dict[str, set[Any]] = defaultdict(set)
    # A faulty objective is refused when it is read.
    with Probe(inventory).open(), suppress(Exception):
        reader = Canonicaliser(lambda leaf: Ref(*inventory.locate(leaf)), inventory.is_total)
        for ref in reader.expression(inventory.objectives[0].expr).refs():
            used[ref.name].add(ref.time)
    for name in sorted((used.keys() & leaders) - {*inventory.holds, *inventory.derivatives}):
        family = inventory.variables.get(name)
        inner = set(family.points[1:-1]) if family else set()
        if family and inner and len(used[name]) > 1 and used[name] >= inner:
            runs = list(range(len(family.points)))
            pieces = _pieces(family, runs, runs[1:] if side == "next" else runs[:-1])
            inventory.add_hold(name, Hold(f'interpolation="{side}"', pieces, ""), [])


def _tie(inventory: Inventory, relation: Any, now: Any = None) -> Tie | None:
    """Return the tie that a relation states, or None if it is any other row."""

    def resolve(leaf: Any) -> Ref:
        name, time = inventory.locate(leaf)
        return Ref(name, NOW if time is now is not None else time)

    with suppress(Exception):  # Any other row is read, or refused, in the usual way.
        names = [inventory.locate(each)[0] for each in islice(identify_variables(relation), 3)]
        if len(names) > 2 or len(set(names)) != 1 or names[0] not in inventory.variables:
            return None
        parts = Canonicaliser(resolve, inventory.is_total).constraint(relation)
        if not parts:  # At its own sample time, a rule may tie the input to itself.
            time = resolve(next(identify_variables(relation))).time
            return names[0], time, time
        form = parts[EQUAL]
        (first, a), (second, b) = form.linear.items()
        if not form.terms and not form.constant and a == -b:
            return first.name, first.time, second.time
    return None


def _candidates(inventory: Inventory) -> list[_Rows]:
    """Return the groups of rows that may hold an input, because they consist of ties."""
    candidates = []
    for name, family in inventory.constraints.items():
        active = [member for member in family.members.values() if is_active(member)]
        if family.route or (family.members and not active):
            continue
        if active and not _tie(inventory, active[0].expr):
            continue
        ties = [tie for member in active if (tie := _tie(inventory, member.expr))]
        if len(ties) == len(active):
            ties = [tie for tie in ties if tie[1] != tie[2]]
            rule = (
                _rule(family.anchor, family.index) if len(active) == len(family.members) else None
            )
            candidates.append(_Rows(name, ties, [], family.anchor, rule))
    lists: dict[tuple[int, str], _Rows] = {}
    for member in inventory.plain_constraints:
        component = member.parent_component()
        if component.is_indexed() and (tie := _tie(inventory, member.expr)) and tie[1] != tie[2]:
            rows = lists.setdefault((id(component), tie[0]), _Rows(component.name))
            rows.component = component
            rows.ties.append(tie)
            rows.members.append(member)
    for rows in lists.values():
        index = rows.component.index_set()
        but_samples = isinstance(index, SetDifference) and inventory.is_time(index._sets[0])
        if but_samples and len(rows.members) == len(rows.component):
            rows.rule = _rule(rows.component, lambda time: time)
    return [*candidates, *lists.values()]


def _rule(component: Any, index: Callable[[Any], Any]) -> Rule | None:
    if component.rule is None or component.rule.contains_indices():
        return None
    return lambda time: component.rule(component.parent_block(), index(time))


def _anchors(inventory: Inventory, probe: Probe, rule: Rule, time: Any) -> dict[Any, float]:
    """Return the variable and the point to which the rule ties a time, as the key of a dict.

    The dict is the form that `Branches` traces. It is empty if the rule gives no row.
    """
    probe.move_to(time)
    relation = rule(time)
    if relation is pyo.Constraint.Skip:
        return {}
    name, *times = _tie(inventory, relation, time) or ("", NOW, None)
    others = [other for other in times if isinstance(other, StandIn) or other != NOW]
    if name and not others:
        return {}
    if not name or len(others) != 1 or isinstance(others[0], StandIn):
        raise _OtherRowError
    return {(name, others[0]): 1.0}


def _tied_between_points(inventory: Inventory, rows: _Rows) -> set[str]:
    """Return the variable that a rule ties between the first two points, if any.

    This identifies a Constraint that has no row at all, because every point is a sample time.
    """
    probe, (first, second) = Probe(inventory), inventory.points[:2]
    with probe.open(neighbours=True), suppress(Exception):
        if rows.rule is not None:
            time = first + _OFF_GRID * (second - first)
            return {name for name, _ in _anchors(inventory, probe, rows.rule, time)}
    return set()


def _trace_intervals(
    inventory: Inventory, family: Family, rows: _Rows
) -> tuple[dict[int, set[float]], bool] | None:
    """Return the points to which the rule ties each interval, and whether that is certain.

    Returns None if the rule cannot be run between the points.
    """
    if rows.rule is None:
        return None
    probe, points = Probe(inventory), family.points
    function = partial(_anchors, inventory, probe, rows.rule)
    with probe.open(neighbours=True):
        try:
            trace = Branches(function, Tracer(inventory.horizon))
            instants = (trace.instants() | trace.mentioned_times()) - set(points)
            skipped = [time for time in sorted(instants) if not function(time)]
            if any(name != family.name for each in trace.found for name, _ in each.numbers):
                raise _OtherRowError
        except _OtherRowError:
            raise ModelError(
                f"{rows.label} holds {family.name} at the points of {family.time.name}, but gives "
                "another row between them. Make that a Constraint of its own."
            ) from None
        except Exception:
            return None
    if not trace.found:
        return None
    tied: dict[int, set[float]] = defaultdict(set)
    near = partial(tolerance_at, span=points[-1] - points[0])
    for branch in trace.found:
        low, high = branch.low + near(branch.low), branch.high - near(branch.high)
        if not branch.numbers:
            skipped.append((branch.low + branch.high) / 2)
        elif low < high:
            for interval in range(bisect_right(points, low) - 1, bisect_left(points, high)):
                tied[interval].update(time for _, time in branch.numbers)
    for time in skipped:
        if min(abs(time - point) for point in points) > near(time):
            raise _not_held(family, rows.label, time)
    module = getattr(rule_of(rows.component), "__module__", "")
    return tied, trace.is_exact or str(module).startswith(_KNOWN_RULES)


def _not_held(family: Family, label: str, time: float) -> ModelError:
    return ModelError(
        f"{label} holds {family.name} between some times, but lets it go near t = {time:g}. Hold "
        f"it throughout, and put each sample time into {family.time.name}."
    )


def _hold(inventory: Inventory, family: Family, groups: list[_Rows], chosen: bool) -> Hold | None:
    """Return the hold that the rows make, or None if they tie single instants.

    A periodic condition is an example of the latter. `chosen` says whether a player has the input.
    """
    points, label = family.points, " and ".join(rows.label for rows in groups)
    place = {time: k for k, time in enumerate(points)}
    runs = _runs(len(points), [(place[a], place[b]) for rows in groups for _, a, b in rows.ties])
    if runs is None or not (chosen or all(_has_fixed(family, runs, run) for run in set(runs))):
        return None
    traced = [found for rows in groups if (found := _trace_intervals(inventory, family, rows))]
    if not traced and len(points) < 3:
        return None
    if traced:
        between = []
        for k in range(len(points) - 1):
            own = {runs[place[time]] for tied, _ in traced for time in tied.get(k, ())}
            if len(own) != 1 or not own <= {runs[k], runs[k + 1]}:
                raise _not_held(family, label, (points[k] + points[k + 1]) / 2)
            between.append(own.pop())
    else:
        between = _by_side(inventory, family, runs, label)
    exact = len(traced) == len(groups) and all(certain for _, certain in traced)
    assumption = (
        f"{label} could be read only at some times, and is taken to hold {family.name} "
        "between them."
    )
    return Hold(label, _pieces(family, runs, between), "" if exact else assumption)


def _runs(count: int, pairs: list[tuple[int, int]]) -> list[int] | None:
    """Return for each point the first that it is tied to, or None if a tie skips a point."""
    parent = list(range(count))

    def root(k: int) -> int:
        while parent[k] != k:
            parent[k] = parent[parent[k]]
            k = parent[k]
        return k

    for pair in pairs:
        low, high = sorted(map(root, pair))
        parent[high] = low
    runs = list(map(root, range(count)))
    return runs if runs == sorted(runs) else None


def _has_fixed(family: Family, runs: list[int], run: int) -> bool:
    own = (
        family.members[time] for time, each in zip(family.points, runs, strict=True) if each == run
    )
    return any(member.fixed for member in own)


def _by_side(inventory: Inventory, family: Family, runs: list[int], label: str) -> list[int]:
    """Return the run that each interval belongs to, where no rule says so.

    An end of the horizon that is tied to nothing shows which side holds. Otherwise `interpolation`
    does.
    """
    alone = [k for k, run in enumerate(runs) if runs.count(run) == 1]
    if inside := [k for k in alone if 0 < k < len(runs) - 1]:
        raise _not_held(family, label, family.points[inside[0]])
    side = "next" if alone == [0] else "previous" if len(alone) == 1 else inventory.interpolation
    if side not in ("next", "previous") and runs[-1]:
        raise ModelError(
            f"{label} holds {family.name} over runs of points, which does not say what it is "
            'between two runs. Pass interpolation="previous" or "next" to the Game.'
        )
    return runs[1:] if side == "next" else runs[:-1]


def _pieces(family: Family, runs: list[int], between: list[int]) -> list[Piece]:
    """Return a piece for each run, given the run of each point and of each interval."""
    points, pieces = family.points, []
    for run, group in groupby(range(len(points)), runs.__getitem__):
        own = list(group)
        opens_early = own[0] > 0 and between[own[0] - 1] == run
        ends_late = own[-1] < len(between) and between[own[-1]] == run
        members = {points[k]: family.members[points[k]] for k in own}
        fixed = [member for member in members.values() if member.fixed]
        if fixed and not is_uniform(member.value for member in fixed):
            raise ModelError(
                f"{member_name(fixed[0])} is held equal to other points of {family.name}, which "
                "are fixed to other values. Fix only one point of each piece."
            )
        member = fixed[0] if fixed else members[points[own[-1] if opens_early else own[0]]]
        low, high = points[own[0] - opens_early], points[own[-1] + ends_late]
        pieces.append(Piece(member_name(member), member, low, high, members))
    return pieces
