"""The variables' values at exactly the time of a jump, a pin or a replaced definition."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable

import casadi as ca
import numpy as np

from ...errors import ModelError
from ...problem.description import Problem
from ...problem.moments import Moments, changed_outputs
from ..equations.dynamics import Dynamics
from ..equations.elimination import Equation
from ..equations.symbolic import Substitution, column, symbols_in
from ..forms.form import NOW, Form
from ..rows.collection import Row
from ..time.paths import SIDES
from .draft import Draft
from .instants import Instants

_BESIDE = 1e-11
"""This far from a jump, a time is on one side of it however its break was rounded."""

Changes = dict[Row, Form | int]
"""The equations that change at one time, each with the side that it follows or else its form."""


def add_moments(dynamics: Dynamics, instants: Instants, draft: Draft) -> None:
    """Record in the draft the outputs that differ at each such time."""
    changes: dict[float, Changes] = defaultdict(dict)
    for row in dynamics.equations:
        for time, form in _differences(row, instants).items():
            if dynamics.defined_by(row):
                changes[time][row] = form
    definer, kinds = _Definer(dynamics, draft), dict[object, int]()
    for time in sorted({*changes, *instants.pinned_times}):
        own, pinned = changes[time], time in instants.pinned_times
        # Times at which the same rows follow the same sides differ only in their data.
        alone = pinned or any(isinstance(each, Form) for each in own.values())
        key = time if alone else frozenset(own.items())
        if key not in kinds:
            kinds[key] = len(draft.moments)
            draft.moments.append(definer.outputs(own, time, instants))
        draft.moment_kinds[instants.place(time)] = kinds[key]


def _differences(row: Row, instants: Instants) -> dict[float, Form | int]:
    """Return the times at which a definition differs from one side, as entries of `Changes`."""
    odd = row.odd_values | {time: (form, row.sides[time]) for time, form in row.at_jumps.items()}
    jumps = {t: max(sides) if sides else form for t, (form, sides) in odd.items() if sides != SIDES}
    return {**jumps, **instants.stand_ins_for(row)}


class _Definer:
    def __init__(self, dynamics: Dynamics, draft: Draft) -> None:
        self._dynamics, self._draft, self._earlier = dynamics, draft, Substitution()

    def outputs(self, changes: Changes, time: float, instants: Instants) -> dict[str, ca.SX]:
        """Return the variables that the changes or pins affect at a time, with their values."""
        dynamics = self._dynamics
        symbols = dynamics.symbols
        pinned = {n for n, symbol in symbols.items() if instants.is_pinned(symbol, time)}
        names = self._following(pinned.union(*map(dynamics.defined_by, changes)))
        known = dict(dynamics.branches.known)
        try:
            equations = {
                row: self._equation(row, form, time) for row, form in changes.items() if form != 1
            }
            solution = dynamics.solve_with(equations) if equations else dynamics.solution
        except ModelError:  # The game does not need this instant, so that refuses nothing.
            return dict.fromkeys(names, ca.SX(math.nan))
        finally:
            dynamics.branches.known = known
        return changed_outputs(
            {name: symbols[name] for name in names},
            lambda each: instants.with_pins(solution.values(each), time),
        )

    def _following(self, names: set[str]) -> list[str]:
        """Return these variables and all that are defined through them, in the model's order."""
        dynamics = self._dynamics
        rows = [(row.form.names(), dynamics.defined_by(row)) for row in dynamics.equations]
        while more := {name for read, own in rows if read & names for name in own} - names:
            names = names | more
        return [name for name in dynamics.symbols if name in names]

    def _equation(self, row: Row, form: Form | int, time: float) -> Equation:
        """Return a row as it is at an instant. It keeps its name, and so its root's branch."""
        dynamics, data = self._dynamics, self._draft.data
        if isinstance(form, Form):
            return Equation(row.name, dynamics.expression(form.moved(time, NOW), row.name))
        residual = dynamics.equations[row].residual
        for symbol in ca.symvar(residual):
            if data.covers(symbol) and symbol not in self._earlier:
                twin = data.exact(data.select(symbol)[1])
                self._earlier.define(symbol, twin)
                self._draft.earlier_data.add(twin.element_hash())
        return Equation(row.name, self._earlier(residual))


def forget_where_used(draft: Draft, symbols: Iterable[ca.SX]) -> None:
    """Replace these symbols by NaN in the outputs at single instants."""
    unknown = Substitution((symbol, math.nan) for symbol in symbols)
    draft.moments = [changed_outputs(each, unknown) for each in draft.moments]


def finished_moments(draft: Draft, problem: Problem) -> Moments:
    """Return the outputs at single instants in the problem's symbols, with their data."""
    if not draft.moments:
        return Moments()
    p, times = problem, np.array(list(draft.moment_kinds))
    symbols, series = draft.data.select(column(v for own in draft.moments for v in own.values()))
    earlier = [each.element_hash() in draft.earlier_data for each in symbols.elements()]
    data = np.where(earlier, series(times, times - _BESIDE), series(times, times + _BESIDE))
    # Anything else is a variable that the rows leave open, or a root without a branch.
    known, own = symbols_in(column([p.x, p.u, p.w, p.v, symbols])), ca.SX.sym("e", symbols.numel())
    outputs = tuple(
        {
            name: value if symbols_in(value) <= known else ca.SX(math.nan)
            for name, value in each.items()
            if name in p.outputs
        }
        for each in draft.moments
    )
    moments = Moments(times, own, data, outputs, np.array(list(draft.moment_kinds.values())))
    return moments.changed(lambda each: ca.substitute(each, symbols, own))
