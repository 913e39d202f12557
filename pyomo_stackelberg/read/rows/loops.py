"""Finds rows and sums that were written in a loop over the time points.

Such a loop means all times, but reaches only the points that exist, and a fresh ContinuousSet has
just two. Read as it stands, a limit over the whole path would hold only at its ends.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any

from ...errors import ModelError
from ..forms.form import NOW, Form, equivalent
from ..model.faults import for_each
from ..model.inventory import Inventory
from ..time.evaluation import note_sum_over_points
from .collection import Row, Rows


def _covers_time(times: Collection[float], points: list[float]) -> bool:
    """Return whether the times are all the points. Of five or more, the ends may be missing."""
    missing = set(points) - set(times)
    return not missing or (len(points) >= 5 and missing <= {points[0], points[-1]})


def _points(names: Collection[str], inventory: Inventory) -> list[float]:
    """Return the time points that a loop over these variables would visit."""
    families = [inventory.variables[name] for name in names if name in inventory.variables]
    return min((family.points for family in families), key=len, default=inventory.points)


def _times(form: Form) -> set[Any]:
    return {ref.time for ref in form.refs()} - {None}


def carry_over_loops(
    rows: Rows, inventory: Inventory, is_followers: Callable[[Row], bool]
) -> dict[Row, list[Row]]:
    """Replace each uniform loop by a path row, and return the rows that each one replaced."""
    groups: dict[Any, list[tuple[float, Row]]] = defaultdict(list)
    for row in rows.point:
        times = _times(row.form)
        if row.listed_in and len(times) == 1:
            signs = frozenset((ref.name, number > 0) for ref, number in row.form.linear.items())
            shape = frozenset(row.form.names()) if row.form.terms else signs
            groups[row.listed_in, row.part, shape].append((times.pop(), row))
    replaced = {}

    def carry_over(key: Any) -> None:
        component, group = key[0], groups[key]
        first_time, first = group[0]
        timed = {ref.name for ref in first.form.refs() if ref.time is not None}
        waypoints = first.equality and len(timed) == 1 and timed <= inventory.derivatives.keys()
        points = _points(timed, inventory)
        if waypoints or not _covers_time([time for time, _ in group], points):
            return
        form = first.form.moved(first_time, NOW)
        uniform = all(equivalent(form, row.form.moved(time, NOW)) for time, row in group)
        if not uniform or len(points) == 2:
            raise _only_at_points(component, ", ".join(sorted(timed)), inventory)
        # Read at all times, checkpoints would take legal replies from the follower.
        on_states = timed <= inventory.derivatives.keys() and not inventory.discretised
        if on_states and all(row.by_rule and is_followers(row) for _, row in group):
            for _, row in group:
                row.listed_in = ""
            return
        rows.assumptions += (
            f"{component} has rows only at points of {inventory.time.name}, and is read as "
            "holding at all times.",
        )
        path_row = replace(first, label=component, form=form, time=None)
        rows.path.append(path_row)
        replaced[path_row] = [row for _, row in group]

    for_each(groups, carry_over, itemgetter(0))
    gone = {row for group_rows in replaced.values() for row in group_rows}
    rows.point = [row for row in rows.point if row not in gone]
    return replaced


def refuse_uneven_loops(rows: Rows, inventory: Inventory, chosen_starts: set[str]) -> None:
    """Refuse a loop whose rows change shape, as those of a turning half-plane do.

    An inequality at the first point has no purpose unless a player chooses the value there.
    """
    covered: dict[tuple[str, str], set[Any]] = defaultdict(set)
    for row in rows.point:
        if row.listed_in and not row.equality and len(_times(row.form)) == 1:
            for ref in row.form.refs():
                if ref.name not in chosen_starts:
                    covered[row.listed_in, ref.name].add(ref.time)
    for (component, variable), times in covered.items():
        if _covers_time(times, _points([variable], inventory)):
            raise _only_at_points(component, variable, inventory)


def _only_at_points(component: str, variables: str, inventory: Inventory) -> ModelError:
    time = inventory.time.name
    return ModelError(
        f"{component} has a row on {variables} at each point of {time} but none between them. If "
        f"it holds at all times, write Constraint({time}, rule=...) with a rule that works at any "
        "time. If it holds at these times only, give each a Constraint of its own."
    )


def check_sums(rows: Rows, inventory: Inventory) -> None:
    """Note each sum over all time points, or refuse it if these are just the horizon's ends."""
    named = [(f"The objective {rows.objective_name}", rows.objective)]
    for name, form in named + [(row.name, row.form) for row in rows.point]:
        for variables, times in _repeated_terms(form):
            for family in filter(None, map(inventory.variables.get, variables)):
                if len(times) > 1 and _covers_time(times, family.points):
                    note_sum_over_points(name, family.time, inventory)


def _repeated_terms(form: Form) -> Iterator[tuple[frozenset[str], set[Any]]]:
    """Yield for each kind of summand its variables, and the times that add it with one sign."""
    times: dict[Any, set[Any]] = defaultdict(set)
    for ref, number in form.linear.items():
        times[frozenset({ref.name}), None, number > 0].add(ref.time)
    for term in form.terms:
        alone = Form(terms=[term])
        if len(own := _times(alone)) == 1:
            times[frozenset(alone.names()), term.function, term.coefficient > 0] |= own
        for argument in term.arguments:
            yield from _repeated_terms(argument)
    yield from ((kind[0], own) for kind, own in times.items())
