"""Turns rows into states, a payoff and requirements, with every defined variable substituted."""

from __future__ import annotations

import casadi as ca

from ..equations.dynamics import Dynamics
from ..equations.elimination import Equation
from ..equations.symbolic import rounding_allowance
from ..forms.cancellation import ROUNDING
from ..model.faults import component_of, for_each
from ..model.inventory import Inventory
from ..model.players import Choice
from ..rows.collection import Row, Rows
from ..rows.owners import FollowerConstraints
from .constants import define_constants
from .draft import Draft, Input, Requirement, State
from .input_instants import input_requirements
from .instants import InputAtPointError, Instants
from .jump_limits import add_jump_requirements, add_phase_agreements
from .moments import add_moments
from .pins import pin_inputs
from .samples import resolve_samples


def make_draft(
    inventory: Inventory,
    rows: Rows,
    leader: list[Choice],
    follower: list[Choice],
    followers_rows: FollowerConstraints,
) -> Draft:
    dynamics = Dynamics(inventory, rows, leader + follower)

    def inputs(choices: list[Choice]) -> list[Input]:
        tables = {"initial": dynamics.initial}
        return [Input(c, tables.get(c.kind, dynamics.symbols)[c.variable]) for c in choices]

    draft = Draft(dynamics.data, inputs(leader), inputs(follower), knots=set(rows.jumps))
    for name in dynamics.states:
        rate = dynamics.value(inventory.derivatives[name])
        symbol, initial = dynamics.symbols[name], dynamics.initial[name]
        draft.states.append(State(name, symbol, rate, initial, component_of(name)))
    draft.user_states = len(draft.states)
    draft.assumptions += dynamics.solution.assumptions
    for name, integrand in rows.integrands.items():
        rate = dynamics.solution.values(dynamics.expression(integrand, name))
        draft.add_state(name, rate, ca.SX(0))
    draft.outputs = {name: dynamics.value(name) for name in dynamics.symbols}
    draft.outputs |= {item.choice.name: item.symbol for item in draft.leader}
    path = [row for row in rows.path if not dynamics.defined_by(row)]
    for row in path:
        followers, start = followers_rows.holds(row), inventory.points[0]
        draft.requirements += _path_requirements(row, dynamics, draft, followers, start)
    instants = Instants(inventory, dynamics, draft, rows.point)
    pin_inputs(inventory, instants, draft, path, followers_rows)
    objective = instants.expression(rows.objective, f"The objective {rows.objective_name}")
    draft.payoff = rows.sense * objective
    equalities = _add_point_requirements(instants, dynamics, draft, followers_rows, path)
    add_jump_requirements(path, dynamics, instants, draft, followers_rows)
    add_phase_agreements(rows.path, dynamics, instants, draft)
    add_moments(dynamics, instants, draft)
    define_constants(inventory, dynamics, draft, equalities)
    resolve_samples(draft, inventory.points[-1] - inventory.points[0])
    return draft


def _path_requirements(
    row: Row, dynamics: Dynamics, draft: Draft, followers: bool, start: float
) -> list[Requirement]:
    """Return a path row's requirement, and the bound that it gives a player's initial value."""
    values = dynamics.solution.values
    plain = dynamics.expression(row.form, row.name)
    allowance = values(rounding_allowance(plain))
    requirement = Requirement(row.name, values(plain), allowance, True, followers, row.equality)
    requirement.keeps_owner = bool(row.form.names() & dynamics.rates)
    requirement.applies = row.applies
    requirements = [requirement]
    # Where the start has a bound of its own, what the leader must ensure later is no limit on it.
    limited = draft.leader + (draft.follower if followers or start not in row.gaps else [])
    for item in limited:
        if _bounds_start(row, item):
            bound = ca.substitute(plain, dynamics.symbols[row.component], item.symbol)
            name = f"{row.part} bound of {item.choice.name}"
            requirements.append(
                Requirement(name, draft.data.at(bound, 0.0), ca.SX(0), False, False)
            )
    return requirements


def _bounds_start(row: Row, item: Input) -> bool:
    choice = item.choice
    return row.kind == "bounds" and choice.kind == "initial" and choice.variable == row.component


def _keeps_owner(row: Row, instants: Instants, dynamics: Dynamics, draft: Draft) -> bool:
    """Return whether a row at a point limits a rate, or belongs to a path limit on states."""
    if row.equality or any(_bounds_start(row, item) for item in draft.follower):
        return False
    on_rate = bool(row.form.names() & dynamics.rates)
    return on_rate or (row.on_path and instants.holds_states(row.form))


def _add_point_requirements(
    instants: Instants,
    dynamics: Dynamics,
    draft: Draft,
    followers_rows: FollowerConstraints,
    path: list[Row],
) -> dict[Equation, Requirement]:
    """Add the rows at points to the draft, and return the equalities among them."""
    equalities = {}
    on_inputs = []

    def add(row: Row) -> None:
        try:
            expression = instants.expression(row.form, row.name)
        except InputAtPointError:
            if row.on_path and not instants.holds_states(row.form):
                on_inputs.append(row)
                return
            raise
        allowance = rounding_allowance(expression) + ROUNDING * abs(row.form.constant)
        followers = followers_rows.holds(row)
        requirement = Requirement(row.name, expression, allowance, False, followers, row.equality)
        requirement.keeps_owner = _keeps_owner(row, instants, dynamics, draft)
        draft.requirements.append(requirement)
        if row.equality:
            equalities[Equation(row.name, expression)] = requirement

    for_each(instants.rows, add, lambda row: row.name)
    draft.requirements += input_requirements(on_inputs, path, instants, draft, followers_rows)
    return equalities
