"""Each source's rows over the whole horizon."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ...errors import ModelError
from ...problem.piecewise import Array, Piecewise
from ..fitting.accuracy import TOLERANCE
from ..fitting.datum import Datum
from ..fitting.fit import Fit, fit, fit_error
from ..fitting.guide import Guide
from ..fitting.sampling import RESOLUTION, RoughDataError, rounding_of, scattered
from ..forms.canonical import EQUAL, Parts
from ..forms.form import NOW, Form, equivalent, resembles, same_terms
from ..forms.templates import flatten, nest, presence, sum_of, unflatten
from ..model.faults import for_each
from ..tracing.branches import Branches, Tracer
from ..tracing.discs import as_disc
from ..tracing.formulas import Node
from ..tracing.hints import OpaqueTime
from ..tracing.watching import Watch
from .evaluation import Evaluator, blaming
from .slivers import without_slivers
from .source import Source, by_block

SIDES = frozenset({-1, 1})
"""Just before a time, and just after it."""
_NEAR = 1e-11


@dataclass(frozen=True)
class Path:
    """A row as a function of time."""

    form: Form
    applies: Array
    """Whether the row applies on each piece. The form is zero where it does not."""


class Paths:
    """Fits the sources that vary in time, all on the same pieces."""

    def __init__(self, evaluator: Evaluator, sources: list[Source]) -> None:
        self._evaluator = evaluator
        self._start, end = evaluator.inventory.horizon
        self._span = end - self._start
        self.shortest = 4 * RESOLUTION * rounding_of((self._start, end)) * self._span
        """The length in the user's time below which a branch counts as an instant."""
        steady = self._steady_parts(sources)
        varying = [source for source in sources if source not in steady]
        self.traces = self._trace(varying)
        points = {self.place(time): time for time in evaluator.inventory.own_points}
        whole = self._fit(varying)
        states = evaluator.inventory.derivatives.keys()
        self.fit, self.moved = without_slivers(whole, points, self._span, self._is_window, states)
        """`moved` holds the sources that name a point within a tolerance, with that point."""
        everywhere = np.ones(len(self.fit.series.breaks) - 1, bool)
        self.of: dict[Source, dict[str, Path]] = {
            source: {part: Path(form, everywhere) for part, form in steady.get(source, {}).items()}
            for source in sources
        }
        for source, parts in nest(self.fit).items():
            for part, node in parts.items():
                if presence(node).any():
                    self.of[source][part] = Path(unflatten(node), presence(node))
        self._refuse_lost_pulses(whole)

    def place(self, time: float) -> float:
        return (time - self._start) / self._span

    def rounded(self, time: float) -> float:
        """Return the model's point or the round number that a time stands for, or else the time."""
        candidates = (*self._evaluator.inventory.points, float(f"{time:.10g}"), time)
        return next(other for other in candidates if abs(other - time) <= self.shortest)

    def limits(self, path: Path | None, time: float, sides: Iterable[int] = (-1, 1)) -> list[int]:
        """Return the pieces on these sides of a time on which the path's row applies."""
        if path is None:
            return []
        place = self.place(time)
        pieces = set(self.fit.series.piece_of([place + side * _NEAR for side in sides]))
        return [piece for piece in pieces if path.applies[piece]]

    def implies(
        self,
        source: Source,
        part: str,
        time: float,
        row: Form,
        slack: float | None = None,
        sides: Iterable[int] = (-1, 1),
    ) -> bool:
        """Return whether a row at one time is the limit of the path's row at that time.

        Numbers may differ by `slack` times their peak. By default that is the error of the fit.
        """
        path, trace = self.of[source].get(part), self.traces.get(source)
        if path is None:
            return False
        if not isinstance(path.form.constant, Datum):
            return equivalent(row, path.form.moved(NOW, time))
        limits = [self._limit(path.form, k, time, slack) for k in self.limits(path, time, sides)]
        if any(_numbers_agree(row, *limit) for limit in limits):
            return True
        if not limits or trace is None or (time, part) in source.edited:
            return False
        same_code = trace.is_exact and not trace.stands_alone(time)
        if same_code and self._is_inside(trace, time):
            return True
        # Pyomo writes a row differently where one of its numbers happens to be zero or one.
        return (part == EQUAL or same_code or not trace.is_exact) and any(
            resembles(row, limit, slack or 1e-9)
            and _numbers_agree(row, limit, errors, outermost=True)
            and (same_code or not trace.is_exact or same_terms(row, limit, errors))
            for limit, errors in limits
        )

    def agreeing_sides(self, source: Source, part: str, time: float, row: Form) -> frozenset[int]:
        """Return the sides of a time from which the path's row tends to this row."""
        return frozenset(s for s in SIDES if self.implies(source, part, time, row, sides=[s]))

    def loosens(self, source: Source, part: str, time: float, row: Form) -> bool:
        """Return whether an inequality at one time is the path's row there, or a looser one."""
        path = self.of[source].get(part)
        if path is None or part == EQUAL:
            return False
        if isinstance(path.form.constant, Datum):
            limits = [self._limit(path.form, k, time, None) for k in self.limits(path, time)]
        else:
            limits = [(path.form.moved(NOW, time), Form())]
        return any(
            row.constant <= limit.constant
            and _numbers_agree(Form(limit.constant, row.linear, row.terms), limit, errors)
            for limit, errors in limits
        )

    def _is_inside(self, trace: Branches, time: float) -> bool:
        near = 4 * _NEAR * self._span
        return len(trace.within(time - near, time + near)) == 1

    def is_sampled(self, source: Source) -> bool:
        """Return whether a source varies in a way that its trace could not follow in full."""
        return source in self.traces and not self.traces[source].is_exact

    def switches_of(self, source: Source) -> set[float]:
        """Return the times at which a source that varies may jump."""
        trace = self.traces[source]
        seen = [] if trace.is_exact else self.fit.jumps
        times = {*trace.switches, *(self._start + self._span * place for place in seen)}
        return {self.rounded(float(time)) for time in times}

    def window_ends(self, source: Source) -> set[float]:
        """Return the times at which a source's rows start or stop applying."""
        inner = self.fit.series.breaks[1:-1]
        places = (
            place for path in self.of[source].values() for place in inner[np.diff(path.applies)]
        )
        return {self.rounded(float(self._start + self._span * place)) for place in places}

    def changes_at(self, time: float) -> bool:
        """Return whether any rule branches or jumps at this time."""
        changes = np.array([*self.fit.jumps, *self.fit.switches])
        return bool((np.abs(changes - self.place(time)) < _NEAR).any())

    def _limit(self, form: Form, piece: int, time: float, slack: float | None) -> tuple[Form, Form]:
        """Return a piece's row at a time, and a form of the same shape that holds its errors."""
        low, high = self.fit.series.breaks[piece : piece + 2]
        local = (2 * self.place(time) - low - high) / (high - low)
        basis = chebvander(local, self.fit.series.degree)[0]

        def error(datum: Datum) -> float:
            series = datum.series
            drift = np.abs(series[piece, 1:]).sum() * self.shortest / self._span / (high - low) / 64
            own = fit_error(series[piece]) + drift + 1e-15 * abs(series[piece, 0])
            return float(own + (slack or 1e-50) * np.abs(series).max())

        def value(datum: Datum) -> float:
            return float(datum.series[piece] @ basis)

        return form.moved(NOW, time, value), form.moved(NOW, time, error)

    def _steady_parts(self, sources: list[Source]) -> dict[Source, Parts]:
        """Return the rows of the sources that use time only as an index."""
        evaluator, steady = self._evaluator, {}
        opaque, needy = OpaqueTime(set(evaluator.inventory.points)), set()
        evaluator.on_path(opaque)
        for source in sources:
            # If the rule needs a number, any other failure shows again when it is traced.
            with suppress(Exception), Watch(OpaqueTime) as watch:
                if source.block not in needy:
                    steady[source] = source.along(opaque)
            if opaque.needed or watch.asked_type or watch.turned_down:
                steady.pop(source, None)
                needy |= {source.block} - {None}
                opaque.needed = False
                evaluator.on_path(opaque)
        # A rule may catch the error, or ask for the type, so real times have to agree.
        for place in scattered(3):
            evaluator.on_path(time := self._start + self._span * place)
            steady = {s: parts for s, parts in steady.items() if _parts(s, time) == parts}
        return steady

    def _numbers(self, sources: list[Source], time: Any) -> dict[Any, Any]:
        self._evaluator.on_path(time)
        slots: dict[Any, Any] = {}
        for source in sources:
            for part, form in _parts(source, time).items():
                flatten(form, (source, part), slots)
        return slots

    def _trace(self, sources: list[Source]) -> dict[Source, Branches]:
        """Trace each source alone, to know whose each test is, or with the rest of its Block."""
        tracer = Tracer(self._evaluator.inventory.horizon, self._evaluator.probe.building)

        def trace(group: list[Source]) -> dict[Source, Branches]:
            return dict.fromkeys(group, Branches(partial(self._numbers, group), tracer))

        traces = for_each(by_block(sources), trace, lambda group: group[0].name)
        return {source: each for own in traces for source, each in own.items()}

    def _is_window(self, source: Source, place: float) -> bool:
        """Return whether a plain comparison ends a row at `place`, and no test for nearness."""
        trace = self.traces[source]
        ends = (abs(self.place(time) - place) < _NEAR for time in trace.switches)
        return not trace.measures_distance and any(ends)

    def _refuse_lost_pulses(self, whole: Fit) -> None:
        """Raise if a branch is too short for a piece of its own, yet moves a state or a total."""
        columns = {key: column for column, key in enumerate(whole.keys)}
        longer = np.diff(whole.series.breaks) * self._span > 64 * self.shortest
        peaks = np.abs(whole.series.coefficients[longer]).max(axis=(0, 1))
        rates = set(self._evaluator.inventory.derivatives.values())
        for trace in dict.fromkeys(self.traces.values()):
            for branch in trace.found:
                share, middle = branch.high - branch.low, (branch.high + branch.low) / 2
                if not 8 * np.spacing(abs(middle)) < share < 64 * self.shortest:
                    continue
                fitted = whole.series(self.place(middle))
                odes = {key[:2] for key in branch.numbers if getattr(key[2], "name", "") in rates}
                driving = odes | self._driving_rows(middle)
                for key, number in branch.numbers.items():
                    if key[0].kind != "integral" and key[:2] not in driving:
                        continue
                    value = number(as_disc(middle)).centre if isinstance(number, Node) else number
                    known = key in columns
                    read, peak = (fitted[columns[key]], peaks[columns[key]]) if known else (0, 0)
                    if abs(value - read) * share / self._span > TOLERANCE * peak:
                        raise too_short(key[0], middle)

    def _driving_rows(self, time: float) -> set[tuple[Source, str]]:
        """Return the rows around a time that define or limit what enters a rate or an integrand."""
        derivatives = self._evaluator.inventory.derivatives
        names = {
            (source, part): {ref.name for ref in path.form.refs() if ref.time == NOW}
            - derivatives.keys()
            for source, parts in self.of.items()
            for part, path in parts.items()
            if self.limits(path, time)
        }
        driving = set(derivatives.values())
        driving.update(*(names[row] for row in names if row[0].kind == "integral"))
        equalities = [held for (_, part), held in names.items() if part == EQUAL]
        while more := {n for held in equalities if held & driving for n in held} - driving:
            driving |= more
        return {row for row, held in names.items() if held & driving}

    def _fit(self, sources: list[Source]) -> Fit:
        if not sources:
            return Fit([], Piecewise.constant([]), [], [], np.zeros((1, 0)))
        inventory = self._evaluator.inventory
        blocks = (trace for source, trace in self.traces.items() if source.block)
        guide = Guide(dict.fromkeys(self.traces.values()), inventory.horizon, blocks)
        numbers, points = partial(self._numbers, sources), inventory.own_points
        try:
            return fit(
                numbers, inventory.horizon, points=points, guide=guide, group=sum_of, closely=True
            )
        except RoughDataError as error:
            raise ModelError(
                f"{error.key[0].subject} holds data that {error.reason} near t = {error.time:.6g}. "
                "Make them a finite, piecewise smooth function of time, with fewer pieces."
            ) from None


def too_short(source: Source, time: float) -> ModelError:
    return ModelError(
        f"{source.subject} changes near t = {time:.6g} for less than about 1e-11 of the horizon, "
        "which time cannot resolve. Make that span longer, or the horizon shorter."
    )


def _numbers_agree(row: Form, limit: Form, errors: Form, outermost: bool = False) -> bool:
    """Return whether each number is within its error, or only the affine part's if `outermost`."""
    if outermost:
        ours, theirs, allowed = (
            {None: form.constant, **form.linear} for form in (row, limit, errors)
        )
    else:
        ours, theirs, allowed = {}, {}, {}
        for form, slots in ((row, ours), (limit, theirs), (errors, allowed)):
            flatten(form, (), slots)
    return all(
        abs(ours.get(key, 0.0) - theirs.get(key, 0.0)) <= allowed.get(key, 0.0)
        for key in ours.keys() | theirs.keys()
    )


def _parts(source: Source, time: float) -> Parts:
    with blaming(source.subject, time):
        return source.along(time)
