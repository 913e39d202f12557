"""Rows that a rule gives at one instant that is not in the ContinuousSet, and nowhere near it."""

from __future__ import annotations

from collections.abc import Container, Iterable

from ...errors import ModelError
from ..forms.canonical import EQUAL, Parts, UnreadableError
from ..forms.form import NOW, equivalent
from ..time.evaluation import Evaluator, blaming
from ..time.paths import Paths, too_short
from ..time.source import Source
from ..tracing.branches import Branches

_GUESSED_SLACK = 1e-6
"""At a time that a rule merely mentions, a smaller difference is put down to the fit."""


def add_unlisted_rows(evaluator: Evaluator, paths: Paths, source: Source) -> set[float]:
    """Add such rows to `source.at_points`, as if the model held them.

    Returns the times at which an ODE may differ. That moves no state, but a row may use its rate.
    """
    in_odes: set[float] = set()
    trace = paths.traces.get(source)
    if trace is None or source.kind == "fix":
        return in_odes
    for time, inside in _instants(evaluator, paths, trace):
        guessed = inside is None
        slack = _GUESSED_SLACK if guessed else None
        parts = _parts(evaluator, source, time if inside is None else inside, time, guessed)
        derivatives = set(evaluator.inventory.derivatives.values())
        for part, form in parts.items():
            is_ode = part == EQUAL and form.names() & derivatives
            if is_ode and paths.limits(paths.of[source].get(part), time):
                if not guessed or not paths.implies(source, part, time, form, slack):
                    in_odes.add(time)
                continue
            if paths.implies(source, part, time, form, slack):
                continue
            if time in evaluator.inventory.points:
                if not equivalent(form, source.at_points.get(time, {}).get(part)):
                    raise too_short(source, time)
            else:
                source.at_points[time] = parts
    return in_odes


def parts_at(
    evaluator: Evaluator, source: Source, times: Iterable[float], used: Container[float]
) -> dict[float, Parts]:
    """Return the rule's rows at times where data jump, since a fit cannot say which side holds."""
    return {
        time: source.at_points[time]
        if time in source.at_points
        else _parts(evaluator, source, time, time, guessed=time not in used)
        for time in times
    }


def _instants(
    evaluator: Evaluator, paths: Paths, trace: Branches
) -> list[tuple[float, float | None]]:
    """Return the instants to examine, each with the time at which to call the rule.

    That time is None if the rule's code merely mentions the instant.
    """
    points = evaluator.inventory.points
    found: dict[float, float | None] = dict.fromkeys(trace.mentioned_times())
    for time in trace.instants():
        found[time] = time
    instants = [(time, inside) for time, inside in sorted(found.items()) if time not in points]
    instants = [(paths.rounded(time), inside) for time, inside in instants]
    for branch in trace.found:
        if branch.high - branch.low < paths.shortest:
            middle = (branch.low + branch.high) / 2
            instants.append((paths.rounded(middle), middle))
    return instants


def _parts(
    evaluator: Evaluator, source: Source, inside: float, time: float, guessed: bool
) -> Parts:
    """Return the rows that the rule gives at `inside`, with their variables placed at `time`."""
    evaluator.at_point(inside)
    with blaming(source.subject, inside):
        try:
            parts = source.along(inside)
        except (UnreadableError, ModelError, ArithmeticError, LookupError, ValueError) as error:
            # A rule may well be undefined at a single time, as sin(t) / t is.
            if guessed or isinstance(error, ArithmeticError):
                return {}
            raise
    return {part: form.moved(NOW, time).moved(inside, time) for part, form in parts.items()}
