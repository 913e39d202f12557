"""From rows to states, a payoff and requirements, with every defined variable put in."""

from __future__ import annotations

from functools import partial

import casadi as ca

from ...errors import ModelError
from ..equations.dynamics import Dynamics, undefined
from ..equations.elimination import Equation, Solution, solve
from ..equations.symbolic import Substitution, column, rounding_allowance, symbols_in
from ..forms.cancellation import ROUNDING
from ..model.faults import component_of, for_each, listed
from ..model.inventory import Inventory
from ..model.players import Choice
from ..model.remedies import fixing_line
from ..rows.collection import Row, Rows
from ..rows.owners import FollowerConstraints
from .anchoring import anchor_roots
from .draft import Draft, Input, Requirement, State, identities
from .input_instants import input_requirements
from .instants import InputAtPointError, Instants
from .jump_limits import add_jump_requirements, add_phase_agreements
from .moments import add_moments, forget_where_used
from .pins import pin_inputs
from .samples import resolve_samples
from .start_equations import StartEquations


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
        draft.states.append(
            State(name, dynamics.symbols[name], rate, dynamics.initial[name], component_of(name))
        )
    draft.user_states = len(draft.states)
    draft.assumptions += dynamics.solution.assumptions
    for name, integrand in rows.integrands.items():
        draft.add_state(
            name, dynamics.solution.values(dynamics.expression(integrand, name)), ca.SX(0)
        )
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
    _define_constants(inventory, dynamics, draft, equalities)
    resolve_samples(draft, inventory.points[-1] - inventory.points[0])
    return draft


def _path_requirements(
    row: Row, dynamics: Dynamics, draft: Draft, followers: bool, start: float
) -> list[Requirement]:
    values = dynamics.solution.values
    plain = dynamics.expression(row.form, row.name)
    allowance = values(rounding_allowance(plain))
    requirement = partial(
        Requirement,
        row.name,
        allowance=allowance,
        on_path=True,
        followers=followers,
        keeps_owner=bool(row.form.names() & dynamics.rates),
        applies=row.applies,
    )
    if row.equality:
        return [requirement(values(plain), equality=True)]
    requirements = [requirement(values(plain))]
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
    """Whether a row at a point limits a rate, or is the first of a limit on states over time."""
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


def _define_constants(
    inventory: Inventory, dynamics: Dynamics, draft: Draft, equalities: dict[Equation, Requirement]
) -> None:
    """Solves for initial values and scalars: first from the start, then from later states."""
    chosen, states = identities(draft.leader + draft.follower), identities(draft.states)
    scalars = {
        name: dynamics.symbols[name] for name in inventory.scalars if name in dynamics.symbols
    }
    starts = {inventory.label(name, inventory.points[0]): s for name, s in dynamics.initial.items()}
    unknowns = {n: s for n, s in (scalars | starts).items() if s.element_hash() not in chosen}
    early = [equation for equation in equalities if not symbols_in(equation.residual) & states]
    first = solve(
        early, unknowns, draft.data, StartEquations(inventory, draft, dynamics.branches).solve
    )
    remaining = {
        Equation(equation.name, first.values(equation.residual)): requirement
        for equation, requirement in equalities.items()
        if equation not in first.defines
    }
    late = {n: s for n, s in unknowns.items() if n in scalars and s not in first.values}
    missing = [name for name in starts if name in unknowns and starts[name] not in first.values]
    second = Solution() if missing else solve(list(remaining), late, draft.data)
    if open_scalars := [name for name, symbol in late.items() if symbol not in second.values]:
        held = symbols_in(column(equation.residual for equation in early))
        if not missing or any(late[name].element_hash() in held for name in open_scalars):
            raise undefined(inventory, open_scalars)
    if missing:
        states_without = [
            n for n in dynamics.initial if inventory.label(n, inventory.points[0]) in missing
        ]
        raise _no_initial_condition(
            inventory, states_without, column(starts[n] for n in missing), list(remaining)
        )
    used = {equalities[equation] for equation in first.defines}
    used |= {remaining[equation] for equation in second.defines}
    draft.requirements = [item for item in draft.requirements if item not in used]
    draft.assumptions += first.assumptions + second.assumptions
    _refuse_late_scalars(inventory, draft, late, second.values)
    # Among the symbols of the path, a final state would be read as the present one.
    forget_where_used(draft, (s for s in late.values() if symbols_in(second.values(s)) & states))

    def constants(expressions: ca.SX) -> ca.SX:
        return second.values(first.values(expressions))

    draft.rewrite(constants)
    anchor_roots(draft, dynamics.branches, constants)


def _no_initial_condition(
    inventory: Inventory, states: list[str], symbols: ca.SX, remaining: list[Equation]
) -> ModelError:
    links = [e.name for e in remaining if symbols_in(symbols) & symbols_in(e.residual)]
    them = "it" if len(states) == 1 else "them"
    detail = f" {listed(links)} couples {them} to another time or unknown." if links else ""
    names = listed(inventory.label(name, inventory.points[0]) for name in states)
    return ModelError(
        f"{'The state has' if len(states) == 1 else 'The states have'} no initial condition: "
        f"nothing determines {names}.{detail} Add a Constraint, give {them} to a player, or call "
        f"`{fixing_line(inventory, states)}`. An assigned value is only a guess."
    )


def _refuse_late_scalars(
    inventory: Inventory, draft: Draft, late: dict[str, ca.SX], values: Substitution
) -> None:
    along = [state.rate for state in draft.states]
    along += [item.expression for item in draft.requirements if item.on_path]
    along += [value for name, value in draft.outputs.items() if name in inventory.variables]
    used = symbols_in(column(along))
    for name, symbol in late.items():
        if symbol.element_hash() in used and symbols_in(values(symbol)) & identities(draft.states):
            raise ModelError(
                f"{name} is defined by a state at one time and used at all times, which couples "
                "two times. Give it to a player, or define it from the start."
            )
