"""The instants at which a fixed variable or an Expression jumps, or has a value of its own."""

from __future__ import annotations

from collections.abc import Mapping

from ..forms.canonical import EQUAL, Parts
from ..forms.form import Form, Ref
from ..time.evaluation import Evaluator, fixed_value
from ..time.paths import Paths
from ..time.source import Source
from .unlisted import SIDES, parts_at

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
            sides = frozenset(
                s for s in SIDES if paths.implies(source, part, time, form, sides=[s])
            )
            if sides != SIDES:
                found[time] = form, sides
    return found


def odd_fixed_values(evaluator: Evaluator, paths: Paths, source: Source) -> Odd:
    held = {
        time: {EQUAL: Form(-fixed_value(member), {Ref(source.name, time): 1.0})}
        for time, member in evaluator.inventory.variables[source.name].members.items()
        if member.fixed
    }
    return odd_instants(evaluator, paths, source, EQUAL, held)
