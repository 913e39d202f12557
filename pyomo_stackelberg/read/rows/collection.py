"""Everything that a model says, as rows that hold over time or at given times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from ...errors import ModelError
from ...problem.piecewise import Array
from ..forms.canonical import EQUAL, LOWER, UPPER, Parts
from ..forms.form import NOW, Form, Ref
from ..model.families import is_fixed_throughout
from ..model.faults import Fault, for_each, listed
from ..model.inventory import Inventory
from ..model.names import member_name
from ..time.bounds import bound_parts, bounds_of
from ..time.evaluation import Evaluator, blaming, fixing_row
from ..time.memory import changed_first_rows, refuse_memory
from ..time.parameters import is_uniform
from ..time.paths import SIDES, Paths
from ..time.probing import Probe
from ..time.rebinding import names_in, rule_of
from ..time.source import Kind, Source
from ..time.sources import integral_source, timed_sources
from .assumptions import assumptions_of
from .edited_values import refuse_edited_values
from .odd_instants import Odd, odd_fixed_values
from .unlisted import add_unlisted_rows, parts_at


@dataclass(eq=False)
class Row:
    """One equality `form == 0` or inequality `form <= 0`, along the path or at given times."""

    label: str
    component: str
    """The name of the constraint or variable that the row belongs to."""
    kind: Kind
    part: str
    form: Form
    time: float | None = None
    """The time of a row at a point, if it comes from a component that is indexed by time."""
    applies: Array | None = None
    """The pieces on which a path row holds, unless that is all of them."""
    gaps: set[float] = field(default_factory=set)
    """The points at which the model lacks a path row, or has another in its place."""
    at_jumps: dict[float, Form] = field(default_factory=dict)
    """A path row as its rule gives it, at the times where it jumps."""
    sides: dict[float, frozenset[int]] = field(default_factory=dict)
    """The sides of each jump on which the row is as at the jump. Empty if it has no row there."""
    odd_values: Odd = field(default_factory=dict)
    """Replaces `at_jumps` and `sides` for a fixed variable, whose values other rows hold."""
    shared: list[tuple[float, str, Form]] = field(default_factory=list)
    """Where two of its phases both hold: the time, their names, and the row that is not kept."""
    on_path: bool = False
    """Whether this is a row at a point whose rule also gives one just beside that point."""
    looser: bool = False
    """Whether this is a row at a point that the path's row there implies."""
    at_change: bool = False
    """Whether this is a row at a point where some rule branches or jumps."""
    listed_in: str = ""
    """The component whose other rows may show that this one was made in a loop over time."""
    by_rule: bool = False
    """Whether a rule gave the row at its time, rather than a loop or an edit."""

    @property
    def equality(self) -> bool:
        return self.part == EQUAL

    @property
    def name(self) -> str:
        """The name of the row in messages and results."""
        if self.kind == "bounds":
            return f"{self.part} bound of {self.label}"
        if self.kind == "fix":
            return f"fixed value of {self.label}"
        return f"{self.label} ({self.part})" if self.part in (LOWER, UPPER) else self.label


@dataclass
class Rows:
    """All rows of a model, with its objective and the pieces on which its data were fitted."""

    path: list[Row]
    point: list[Row]
    integrands: dict[str, Form]
    objective: Form
    objective_name: str
    sense: int
    breaks: Array
    jumps: list[float]
    data_variables: set[str]
    """The variables that are fixed at all times. Other rows hold their values, not their names."""
    assumptions: tuple[str, ...]


def collect_rows(inventory: Inventory) -> Rows:
    """Run every rule of the model over the horizon, and return the rows that they give."""
    probe = Probe(inventory)
    with inventory.faults, probe.open():
        evaluator = Evaluator(inventory, probe)
        evaluator.at_point(None)
        point = [*_plain_rows(evaluator), *_fixed_rows(evaluator)]
        objective, name, sense = _objective(evaluator)
        sources = list(timed_sources(evaluator))
        integrals = [integral_source(evaluator, name) for name in list(evaluator.integrals)]
        paths = Paths(evaluator, sources + integrals)
        path_rows: dict[Source, list[Row]] = {}
        instants: dict[Source, set[float]] = {}
        odd_points: dict[Source, set[float]] = {}
        for source in sources:
            instants[source] = add_unlisted_rows(evaluator, paths, source)
            path_rows[source], own_points = _split(source, paths, inventory)
            point += own_points
            odd_points[source] = {r.time for r in own_points if r.by_rule and r.time is not None}
        forms = [objective, *(row.form for row in point)]
        used = set(filter(paths.changes_at, {r.time for f in forms for r in f.refs()} - {None}))
        for source, own in path_rows.items():
            _settle_jumps(evaluator, paths, source, own, instants[source], used)
            for row in own if source.kind == "fix" else ():
                row.odd_values = odd_fixed_values(evaluator, paths, source)
        probe.side_effects.refuse_uneven()
        if paths.traces:
            refuse_edited_values(evaluator)
        refuse_memory(evaluator, paths, odd_points)
    path = [row for own in path_rows.values() for row in own]
    _refuse_empty_constraints(sources, inventory)
    integrands = {s.name: row.form for s in integrals for row in paths.of[s].values()}
    breaks, jumps = paths.fit.series.breaks, paths.fit.jumps
    data = set(evaluator.data)
    trusted = (
        *assumptions_of(paths),
        *changed_first_rows(paths, inventory.points[0]),
        *(h.assumption for h in inventory.holds.values() if h.assumption),
    )
    if inventory.interpolated:
        names = listed(inventory.interpolated)
        inventory.notes.append(f'interpolation="{inventory.interpolation}" applies to {names}.')
    return Rows(path, point, integrands, objective, name, sense, breaks, jumps, data, trusted)


def _settle_jumps(
    evaluator: Evaluator,
    paths: Paths,
    source: Source,
    own: list[Row],
    instants: set[float],
    used: set[float],
) -> None:
    """Fill `at_jumps` and `sides` of a source's path rows, which are `own`.

    Besides the source's own jumps this covers the times in `used`, at which a row at a point holds
    a variable whose definition may jump there.
    """
    if source not in paths.traces or source.kind == "fix" or not own:
        return
    start, end = evaluator.inventory.horizon
    times = instants | used | paths.switches_of(source) | paths.window_ends(source)
    times = {time for time in times if start < time < end}
    for time, parts in parts_at(evaluator, source, times, used).items():
        for row in own:
            if time in row.gaps:
                continue
            if (form := parts.get(row.part)) is None:
                row.sides[time] = frozenset()
                continue
            sides = paths.agreeing_sides(source, row.part, time, form)
            if sides != SIDES or time in used:
                row.at_jumps[time], row.sides[time] = form, sides


def _skips_as_feasible(constraint: Any) -> bool:
    """Return whether a rule names `Feasible` in a Pyomo, such as 6.9.0, where that is `Skip`."""
    code = getattr(rule_of(constraint), "__code__", None)
    if code is None or pyo.Constraint.Feasible is not pyo.Constraint.Skip:
        return False
    return not names_in(code).isdisjoint(("Feasible", "Satisfied"))


def _refuse_empty_constraints(sources: list[Source], inventory: Inventory) -> None:
    """Refuse each Constraint that gives no row at any time for any of its indices."""
    families = [f for f in inventory.constraints.values() if not f.route]
    yielding = {source.name for source in sources if source.yields}
    used = {id(f.anchor) for f in families if f.members or f.name in yielding}
    unused = [family.anchor for family in families if id(family.anchor) not in used]
    if empty := [anchor.name for anchor in unused if not _skips_as_feasible(anchor)]:
        span = f"at any time from {inventory.points[0]:g} to {inventory.points[-1]:g}."
        fault = Fault(
            f"{{}} is active, but no row of it was found {span}",
            f"{{}} are active, but no row of them was found {span}",
            f"Add a time at which each holds to {inventory.time.name}, or deactivate it.",
        )
        raise ModelError(fault.describe(empty))


def _objective(evaluator: Evaluator) -> tuple[Form, str, int]:
    if not evaluator.inventory.objectives:
        return Form(), "", 0
    (objective,) = evaluator.inventory.objectives
    name = member_name(objective)
    with blaming(f"The objective {name}"):
        form = evaluator.canonical.expression(objective.expr)
    evaluator.check_sum_in_rule(objective, f"The objective {name}")
    return form, name, 1 if objective.sense == pyo.minimize else -1


def _plain_rows(evaluator: Evaluator) -> Iterator[Row]:
    """Yield the rows without a time index: Constraints, and the scalars' bounds and values."""

    def rows(name: str, kind: Kind, parts: Parts) -> list[Row]:
        return [Row(name, name, kind, p, form) for p, form in parts.items()]

    def constraint_rows(member: Any) -> list[Row]:
        name, component = member_name(member), member.parent_component()
        with blaming(name):
            parts = evaluator.canonical.constraint(member.expr)
        evaluator.check_sum_in_rule(member, name)
        own = rows(name, "constraint", parts)
        for row in own:
            row.listed_in = component.name if component.is_indexed() else ""
            row.by_rule = not isinstance(component, pyo.ConstraintList) and bool(component.rule)
        return own

    for own in for_each(evaluator.inventory.plain_constraints, constraint_rows, member_name):
        yield from own
    for name, member in evaluator.inventory.scalars.items():
        with blaming(f"A bound of {name}"):
            bounds = bounds_of(member, evaluator.inventory.faults)
            yield from rows(name, "bounds", bound_parts(Ref(name, None), bounds))
        if member.fixed:
            yield Row(name, name, "fix", EQUAL, fixing_row(member, Ref(name, None)))


def _fixed_rows(evaluator: Evaluator) -> Iterator[Row]:
    """Yield an equality for each fixed member of a variable that is neither data nor held."""
    for name, family in evaluator.inventory.variables.items():
        if name in evaluator.data or name in evaluator.inventory.holds:
            continue
        for time, member in family.members.items():
            if member.fixed:
                form = fixing_row(member, Ref(name, time))
                yield Row(member_name(member), name, "fix", EQUAL, form, time)


def _split(source: Source, paths: Paths, inventory: Inventory) -> tuple[list[Row], list[Row]]:
    """Return the source's path rows, and those of its rows at points that they do not imply."""
    own = paths.of[source]
    if own and source.objection:
        raise ModelError(source.objection)
    path_rows = {}
    for part, path in own.items():
        row = path_rows[part] = Row(source.name, source.name, source.kind, part, path.form)
        row.applies = None if path.applies.all() else path.applies
        row.gaps = set(source.at_points)
    point_rows = []
    for time, parts in source.at_points.items():
        for part, form in parts.items():
            limits = paths.limits(own.get(part), time)
            if paths.implies(source, part, time, form):
                path_rows[part].gaps.discard(time)
                continue
            label = inventory.label(source.name, time)
            row = Row(label, source.name, source.kind, part, form, time)
            row.by_rule = (time, part) not in source.edited
            row.on_path = bool(limits) and row.by_rule
            row.looser = paths.loosens(source, part, time, form)
            row.at_change = paths.changes_at(time)
            if not limits and (row.by_rule or source.kind == "constraint"):
                row.listed_in = source.name
            point_rows.append(row)
    return list(path_rows.values()), point_rows


def hold_fixed_inputs(rows: Rows, inventory: Inventory, states: set[str]) -> None:
    """Read as data each variable that is fixed throughout and whose derivative is not used."""
    for name, family in inventory.variables.items():
        if name in states or name in rows.data_variables or not is_fixed_throughout(family):
            continue
        fixes = [row for row in rows.point if row.kind == "fix" and row.component == name]
        rule = None if family.route else family.anchor._rule_init
        if is_uniform(row.form.constant for row in fixes) and (rule is None or rule.constant()):
            rows.path.append(Row(name, name, "fix", EQUAL, fixes[0].form.moved(fixes[0].time, NOW)))
            rows.point = [row for row in rows.point if row not in fixes]
            rows.data_variables.add(name)
