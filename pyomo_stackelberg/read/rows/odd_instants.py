"""The instants at which a fixed variable or an Expression jumps, or has a value of its own."""

from __future__ import annotations

from collections.abc import Mapping

from ..forms.canonical import EQUAL, Parts
from ..forms.form import Form, Ref
from ..time.evaluation import Evaluator, fixing_row
from ..time.paths import SIDES, Paths
from ..time.source import Source
from .unlisted import parts_at

Odd = dict[float, tuple[Form, frozenset[int]]]
"""For each such time, the row there and the sides on which the path's row equals it."""


def odd_instants(
    evaluator: Evaluator, paths: Paths, source: Source, part: str, held: Mapping[float, Parts]
) -> Odd:
    """Return the times at which a source's row differs from that on one side or on both.

    `held` has the rows that are known at points, so that their Blocks need not be built again.
    """
    start, end = evaluator.inventory.horizon
    times, found = {start, end}, {}
    if trace := paths.traces.get(source):
        times |= paths.switches_of(source) | set(map(paths.rounded, trace.instants()))
    times = {time for time in times - held.keys() if start <= time <= end}
    for time, parts in {**held, **parts_at(evaluator, source, sorted(times), ())}.items():
        if (form := parts.get(part)) is not None:
            sides = paths.agreeing_sides(source, part, time, form)
            if sides != SIDES:
                found[time] = form, sides
    return found


def odd_fixed_values(evaluator: Evaluator, paths: Paths, source: Source) -> Odd:
    held = {
        time: {EQUAL: fixing_row(member, Ref(source.name, time))}
        for time, member in evaluator.inventory.variables[source.name].members.items()
        if member.fixed
    }
    return odd_instants(evaluator, paths, source, EQUAL, held)
