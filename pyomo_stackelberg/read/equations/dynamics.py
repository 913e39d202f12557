"""The ODE, and the variables that equalities define along it."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ...errors import ModelError
from ..forms.form import NOW, Form, Ref
from ..model.faults import Fault, component_of, listed
from ..model.inventory import Inventory
from ..model.players import Choice
from ..model.remedies import player_list
from ..rows.collection import Row, Rows, hold_fixed_inputs
from .branches import Branches
from .data_table import DataTable
from .elimination import Equation, Solution, solve
from .higher_index import refuse_higher_index


class Dynamics:
    """Gives each variable a symbol, and solves the equalities that hold at all times."""

    def __init__(self, inventory: Inventory, rows: Rows, choices: list[Choice]) -> None:
        self._inventory = inventory
        self.data = DataTable(rows.breaks)
        self.states = _find_states(inventory, rows, choices)
        hold_fixed_inputs(rows, inventory, set(self.states))
        used = _used_names(inventory, rows, choices, self.states)
        rows.path = [row for row in rows.path if row.kind == "constraint" or row.component in used]
        rows.point = [r for r in rows.point if r.kind == "constraint" or r.form.names() & used]
        names = (name for name in (*inventory.variables, *inventory.scalars) if name in used)
        self.symbols = {name: ca.SX.sym(name) for name in names}
        self.initial = {name: ca.SX.sym(f"initial {name}") for name in self.states}
        known = {*self.states, *(choice.variable for choice in choices if choice.kind == "timed")}
        self.unknowns = {
            name: symbol
            for name, symbol in self.symbols.items()
            if name in inventory.variables and name not in known
        }
        rows.path = _join_phases(
            rows.path, self.unknowns.keys() - {*rows.data_variables}, inventory
        )
        self.rates = self.unknowns.keys() & {inventory.derivatives[name] for name in self.states}
        self.equations = {
            row: Equation(row.name, self.expression(row.form, row.name))
            for row in rows.path
            if row.equality and row.applies is None
        }
        self.branches = Branches(_start_members(inventory))
        self.solution = self.solve_with({})
        self.definitions: dict[str, list[Row]] = defaultdict(list)
        """The rows that define each variable, which are several in an algebraic loop."""
        for row in self.equations:
            for name in self.defined_by(row):
                self.definitions[name].append(row)
        self._check_all_defined(rows)

    def solve_with(self, replacements: dict[Row, Equation]) -> Solution:
        """Solve the equalities again with some of them replaced, as they are at one instant."""
        equations = list((self.equations | replacements).values())
        roots = partial(self.branches.solve, at_start=not replacements)
        return solve(equations, self.unknowns, self.data, roots)

    def defined_by(self, row: Row) -> set[str]:
        """Return the variables that the row was solved for, which may be none."""
        equation = self.equations.get(row)
        return self.solution.defines.get(equation, set()) if equation else set()

    def definitions_behind(self, form: Form) -> set[Row]:
        """Return the rows that define the form's variables, directly or through others."""
        found: set[Row] = set()
        names = form.names()
        while more := {row for name in names for row in self.definitions.get(name, ())} - found:
            found |= more
            names = {name for row in more for name in row.form.names()}
        return found

    def expression(self, form: Form, name: str) -> ca.SX:
        """Return a path row's form in symbols, without substituting the defined variables."""

        def variable(ref: Ref) -> ca.SX:
            if ref.time in (None, NOW):
                return self.symbols[ref.name]
            if ref.name not in self.initial:
                raise ModelError(
                    f"{name} uses {self._inventory.label(*ref)} at all times, which couples two "
                    "times. Only a state's initial value can be used so. Use a scalar Var."
                )
            return self.initial[ref.name]

        return ca.SX(sum(form.summands(variable, self.data.number, ca)))

    def value(self, name: str) -> ca.SX:
        """Return a variable in terms of states, inputs, constants and data."""
        return self.solution.values(self.symbols[name])

    def _check_all_defined(self, rows: Rows) -> None:
        inventory = self._inventory
        missing = [n for n, symbol in self.unknowns.items() if symbol not in self.solution.values]
        if not missing:
            return
        bases = {derivative: state for state, derivative in inventory.derivatives.items()}
        for row in rows.path:
            if row.equality and row.applies is not None and row.form.names() & set(missing):
                first = next(name for name in missing if name in row.form.names())
                raise ModelError(
                    f"{row.name} holds on only a part of the horizon, and nothing defines {first} "
                    "on the rest. Give it an equation at all times."
                )
        self._refuse_higher_index(missing)
        plain = [name for name in missing if name not in bases]
        without_ode = [name for name in plain if name in inventory.derivatives]
        if plain and not without_ode:
            raise undefined(inventory, plain)
        raise _no_ode(inventory, without_ode or [bases[name] for name in missing])

    def _refuse_higher_index(self, missing: list[str]) -> None:
        ties = []
        for row, equation in self.equations.items():
            if not self.defined_by(row):
                behind = sorted(each.name for each in self.definitions_behind(row.form))
                ties.append(([row.name, *behind], self.solution.values(equation.residual)))
        rates = [(self.symbols[n], self.value(self._inventory.derivatives[n])) for n in self.states]
        algebraic = [name for name in missing if name not in self.rates] or missing
        refuse_higher_index(ties, rates, [self.symbols[name] for name in missing], algebraic)


def _start_members(inventory: Inventory) -> dict[str, Any]:
    """Return each variable's member at the start, by its name and by that of its initial value."""
    start, members = inventory.points[0], dict(inventory.scalars)
    for name, family in inventory.variables.items():
        members[name] = members[inventory.label(name, start)] = family.members.get(start)
    return members


def _no_ode(inventory: Inventory, states: list[str]) -> ModelError:
    rates = listed(inventory.derivatives[state] for state in states)
    remedy = f"Add an active Constraint, indexed by {inventory.time.name}, that determines {rates}."
    fault = Fault("The state {} has no ODE.", "The states {} have no ODE.", remedy)
    return ModelError(fault.describe(states))


def undefined(inventory: Inventory, names: list[str]) -> ModelError:
    """Return the refusal of variables that nothing determines."""
    neither = "neither a state, nor a player's, nor defined by an equality, nor fixed."
    remedy = (
        f"Pass an input in leader= or follower=, as in `leader={player_list(inventory, names)}`, "
        "and define or fix anything else."
    )
    return ModelError(Fault("{} is " + neither, "{} are " + neither, remedy).describe(names))


def _mentioned(rows: Rows, kinds: tuple[str, ...]) -> set[str]:
    forms = [row.form for row in (*rows.path, *rows.point) if row.kind in kinds]
    forms += [rows.objective, *rows.integrands.values()]
    return {name for form in forms for name in form.names()}


def _find_states(inventory: Inventory, rows: Rows, choices: list[Choice]) -> list[str]:
    """Return the variables whose derivative is used. One that is only declared makes no state."""
    mentioned = _mentioned(rows, ("constraint", "bounds", "fix")) | {c.variable for c in choices}
    initial = {choice.variable for choice in choices if choice.kind == "initial"}

    def is_state(name: str) -> bool:
        derivative = inventory.derivatives.get(name)
        return derivative is not None and (
            name in initial or derivative in mentioned or is_state(derivative)
        )

    states = [name for name in inventory.variables if is_state(name)]
    inventory.check_state_count(Counter(map(component_of, states)))
    for choice in choices:
        if choice.kind == "timed" and choice.variable in states:
            raise ModelError(
                f"{choice.name} is given to a player, but its derivative is used, so it is a "
                f"state. Give the player {inventory.derivatives[choice.variable]}, or the initial "
                f"value {inventory.label(choice.variable, inventory.points[0])}."
            )
    if not states and not rows.integrands:
        if inventory.derivatives:
            raise _no_ode(inventory, list(inventory.derivatives))
        raise ModelError(
            f"The model {inventory.model.name} has no state. Declare a DerivativeVar and its ODE."
        )
    return states


def _used_names(
    inventory: Inventory, rows: Rows, choices: list[Choice], states: list[str]
) -> set[str]:
    """Return the variables that rows use. No other can change the game, whatever its bounds."""
    used = _mentioned(rows, ("constraint", "fix")) | {choice.variable for choice in choices}
    return used | {*states, *(inventory.derivatives[state] for state in states)}


def _join_phases(path: list[Row], unknowns: set[str], inventory: Inventory) -> list[Row]:
    """Return the rows, with equalities that define one variable on separate intervals added up."""
    rates = unknowns & {*inventory.derivatives.values()}

    def subjects(row: Row) -> set[str]:
        return row.form.names() & rates or row.form.names() & unknowns

    joined = [row for row in path if not row.equality or row.applies is None]
    waiting = [row for row in path if row.equality and row.applies is not None]
    while waiting:
        row = waiting.pop(0)
        for other in sorted(waiting, key=lambda item: subjects(item) != subjects(row)):
            if row.applies is None or not subjects(row) & subjects(other):
                continue
            if not np.logical_and(row.applies, np.asarray(other.applies)).any():
                applies = row.applies | other.applies
                shared = [
                    (time, f"{row.label} and {other.label}", other.at_jumps[time])
                    for time in sorted(row.at_jumps.keys() & other.at_jumps.keys())
                ]
                row = replace(
                    row,
                    label=f"{row.label} and {other.label}",
                    form=Form().add(row.form).add(other.form),
                    applies=None if applies.all() else applies,
                    gaps=row.gaps & other.gaps,
                    at_jumps=other.at_jumps | row.at_jumps,
                    shared=row.shared + shared,
                    sides={
                        time: row.sides.get(time, frozenset()).union(other.sides.get(time, ()))
                        for time in row.sides | other.sides
                    },
                )
                waiting.remove(other)
        joined.append(row)
    return joined
