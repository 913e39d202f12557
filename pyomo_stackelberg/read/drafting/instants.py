"""Rows at given times, in terms of initial values, final states and constants."""

from __future__ import annotations

from collections import defaultdict

import casadi as ca
import numpy as np

from ...errors import ModelError
from ..equations.dynamics import Dynamics
from ..equations.elimination import Equation, Solution
from ..equations.symbolic import Substitution, column, symbols_in
from ..forms.form import NOW, Form, Ref
from ..model.inventory import Inventory
from ..rows.collection import Row
from .draft import Draft, identities


class InputAtPointError(ModelError):
    """A row asks for an input at one time, where it has no value that matters."""


class Instants:
    """Evaluates rows at given times, and adds a state for each state used at an inner time."""

    def __init__(
        self, inventory: Inventory, dynamics: Dynamics, draft: Draft, rows: list[Row]
    ) -> None:
        self._inventory, self._dynamics, self._draft = inventory, dynamics, draft
        self._states = {state.name: state for state in draft.states}
        self._inputs = draft.timed_inputs
        self._timed = identities(self._inputs)
        self._copies: dict[Ref, ca.SX] = {}
        self._solutions: dict[float, Solution] = {}
        self._pins: dict[float, Substitution] = {}
        self._stand_ins = self._find_stand_ins(rows)
        taken = {row for pairs in self._stand_ins.values() for row in pairs.values()}
        self.rows = [row for row in rows if row not in taken]
        """The rows at points, without those that only replace a definition for an instant."""

    def expression(self, form: Form, name: str) -> ca.SX:
        """Return a row at given times in terms of initial values, final states and constants."""
        return ca.SX(sum(form.summands(lambda ref: self._value(ref, name), float, ca)))

    def with_inputs(self, form: Form, name: str, time: float, shift: float = 0.0) -> ca.SX:
        """Return a row at one time in the symbols of the path. `shift` picks a side of a jump."""
        plain = self._dynamics.expression(form.moved(time, NOW), name)
        return self.defined_at(plain, time, shift)

    def defined_at(self, plain: ca.SX, time: float, shift: float = 0.0) -> ca.SX:
        """Return an expression with the definitions, data and pins of one time substituted."""
        value = self._dynamics.data.at(self._solution(time).values(plain), self.place(time) + shift)
        return self.with_pins(value, time)

    def pin(self, symbol: ca.SX, time: float, value: ca.SX | float) -> None:
        """Give an input this value at this time, in all rows that are evaluated later."""
        self._pins.setdefault(time, Substitution()).define(symbol, value)

    def with_pins(self, value: ca.SX, time: float) -> ca.SX:
        return self._pins[time](value) if time in self._pins else value

    @property
    def pinned_times(self) -> set[float]:
        return set(self._pins)

    def is_pinned(self, symbol: ca.SX, time: float) -> bool:
        return symbol in self._pins.get(time, Substitution())

    def stand_ins_for(self, definition: Row) -> dict[float, Form]:
        """Return the rows that replace a definition, by time."""
        return {t: self._stand_ins[t][definition].form for t in self.times_replaced(definition)}

    def path_row_at(self, row: Row, time: float) -> ca.SX:
        """Return a path row as it is at exactly this time, in the symbols of the path."""
        return self.with_inputs(row.at_jumps.get(time, row.form), row.name, time)

    def is_determined(self, value: ca.SX) -> bool:
        """Return whether an expression depends on states and constants alone."""
        unknowns = symbols_in(column(self._dynamics.unknowns.values()))
        return not symbols_in(value) & (self._timed | unknowns)

    def holds_at(self, row: Row, time: float) -> bool:
        """Return whether a path row holds at exactly this time, at which it may jump."""
        if time in row.gaps or time in row.sides:
            return time in row.at_jumps and time not in row.gaps
        piece = np.searchsorted(self._dynamics.data.breaks[1:-1], self.place(time))
        return row.applies is None or bool(row.applies[piece])

    def times_replaced(self, definition: Row) -> list[float]:
        """Return the points at which another row replaces a definition."""
        return [time for time, pairs in self._stand_ins.items() if definition in pairs]

    def holds_states(self, form: Form) -> bool:
        return bool(self._symbols_behind(form) & identities(self._draft.states))

    def holds_inputs(self, form: Form) -> bool:
        return bool(self._symbols_behind(form) & self._timed)

    def _symbols_behind(self, form: Form) -> set[int]:
        dynamics = self._dynamics
        return symbols_in(column(map(dynamics.value, form.names() & dynamics.symbols.keys())))

    def _find_stand_ins(self, rows: list[Row]) -> dict[float, dict[Row, Row]]:
        """Return, by time, the row that replaces each definition there, such as `dx[0] == 0`.

        They change neither the states nor anything at another time.
        """
        definitions = self._dynamics.definitions
        found: dict[float, dict[Row, Row]] = defaultdict(dict)
        for row in sorted(rows, key=lambda row: not row.on_path):
            times = {ref.time for ref in row.form.refs()} - {None}
            time = row.time if row.on_path else next(iter(times), None)
            if not row.equality or time is None or not times <= {time, self._inventory.points[0]}:
                continue
            own = [ref.name for ref in row.form.refs() if ref.time == time]
            lacking = [e for name in own for e in definitions.get(name, ()) if time in e.gaps]
            lacking = [equation for equation in lacking if equation not in found[time]]
            if lacking and (row.on_path or len(times) == 1):
                found[time][min(lacking, key=lambda e: e.component != row.component)] = row
        self._refuse_isolated_values(found)
        return found

    def _refuse_isolated_values(self, found: dict[float, dict[Row, Row]]) -> None:
        """Refuse a rule like `table.get(t, 0)`, whose values at the points no interval shares."""
        start, end = self._inventory.horizon
        for time, pairs in found.items():
            for equation, row in pairs.items():
                if time == start or not row.on_path:
                    continue
                uses_start = any(ref.time == start for ref in equation.form.refs())
                isolated = time != end or equation in found.get(start, {})
                if uses_start or (isolated and not row.at_change):
                    raise ModelError(
                        f"{row.name} differs from the rows just beside it, so its rule depends on "
                        f"the points of {self._inventory.time.name}. Make it a function of time "
                        "alone: interpolate tables, and write a sum over time as a state."
                    )

    def _solution(self, time: float) -> Solution:
        dynamics = self._dynamics
        if time not in self._solutions:
            rows = {
                old: (old.name, old.at_jumps[time])
                for old in dynamics.equations
                if time in old.at_jumps
            }
            rows |= {
                old: (new.name, new.form) for old, new in self._stand_ins.get(time, {}).items()
            }
            replacements = {
                old: Equation(name, dynamics.expression(form.moved(time, NOW), name))
                for old, (name, form) in rows.items()
            }
            self._solutions[time] = dynamics.solve_with(replacements) if rows else dynamics.solution
            self._draft.assumptions += self._solutions[time].assumptions
        return self._solutions[time]

    def _value(self, ref: Ref, name: str) -> ca.SX:
        dynamics, inventory = self._dynamics, self._inventory
        if ref.time is None:
            return dynamics.symbols[ref.name]
        if ref.name in self._states:
            return self._state(ref)
        value = self.defined_at(dynamics.symbols[ref.name], ref.time)
        used = symbols_in(value)
        if used & self._timed:
            held = next(i.choice.name for i in self._inputs if i.symbol.element_hash() in used)
            raise InputAtPointError(
                f"{name} depends on the input {held} at t = {ref.time:g} alone, but one instant of "
                "an input has no effect in continuous time. State it over an interval with a rule "
                f"indexed by {inventory.time.name}, use an Integral for a sum, or remove it. "
                "For a steady start, fix the input at that instant. If the objective sums it over "
                'all points, hold it with interpolation="next" or "previous" in the Game.'
            )
        unknown = any(symbol.element_hash() in used for symbol in dynamics.unknowns.values())
        if unknown or self._is_skipped(ref):
            raise ModelError(
                f"{name} uses {inventory.label(*ref)}, which the rows at that time do not define. "
                "Let its equation hold there too."
            )
        return self.with_states(value, ref.time)

    def _is_skipped(self, ref: Ref) -> bool:
        """Return whether a definition of the variable skips this time, so that it is ambiguous."""
        if not 0 < self.place(ref.time) < 1:
            return False
        behind = self._dynamics.definitions_behind(Form(linear={ref: 1.0}))
        behind -= self._stand_ins.get(ref.time, {}).keys()
        return not all(self.holds_at(row, ref.time) for row in behind)

    def with_states(self, value: ca.SX, time: float) -> ca.SX:
        """Return an expression of the path with the states of one time substituted."""
        states, used = Substitution(), symbols_in(value)
        for state in self._states.values():
            if state.symbol.element_hash() in used:
                states.define(state.symbol, self._state(Ref(state.name, time)))
        return states(value)

    def place(self, time: float) -> float:
        """Return the user's time as a share of the horizon."""
        start, end = self._inventory.horizon
        return (time - start) / (end - start)

    def _state(self, ref: Ref) -> ca.SX:
        state, place = self._states[ref.name], self.place(ref.time)
        if place == 0:
            return state.start
        if place == 1:
            return state.symbol
        if ref not in self._copies:
            name = f"{ref.name} at t = {ref.time:g}"
            cause = (
                f"the times inside the horizon at which rows use {state.cause}, other than in a sum"
            )
            self._copies[ref] = self._draft.add_state(name, ca.SX(0), ca.SX(0), cause)
            self._draft.samples[self._draft.states[-1]] = state, place
            self._draft.knots.add(place)
        return self._copies[ref]
