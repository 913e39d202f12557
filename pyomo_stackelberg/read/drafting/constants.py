"""The initial values and scalar variables that equalities at given times determine."""

from __future__ import annotations

import casadi as ca

from ...errors import ModelError
from ..equations.dynamics import Dynamics, undefined
from ..equations.elimination import Equation, Solution, solve
from ..equations.symbolic import Substitution, column, symbols_in
from ..model.faults import listed
from ..model.inventory import Inventory
from ..model.remedies import fixing_line
from .anchoring import anchor_roots
from .draft import Draft, Requirement, identities
from .moments import forget_where_used
from .start_equations import StartEquations


def define_constants(
    inventory: Inventory, dynamics: Dynamics, draft: Draft, equalities: dict[Equation, Requirement]
) -> None:
    """Solve for the initial values and scalars that no player chooses, and substitute them.

    The equalities that hold no later state are solved first. The others may then define scalars,
    such as a final cost. An equality that was used is no longer a requirement.
    """
    chosen, states = identities(draft.inputs), identities(draft.states)
    scalars = {
        name: dynamics.symbols[name] for name in inventory.scalars if name in dynamics.symbols
    }
    state_of = {inventory.label(name, inventory.points[0]): name for name in dynamics.initial}
    starts = {label: dynamics.initial[name] for label, name in state_of.items()}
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
        tied = any(late[name].element_hash() in held for name in open_scalars)
        # Where a scalar is tied to a start that holds a value, it is the start that lacks a fix().
        assigned = any(map(dynamics.branches.has_value, missing))
        if not missing or (tied and not assigned):
            raise undefined(inventory, open_scalars)
    if missing:
        symbols = column(starts[n] for n in missing)
        raise _no_initial_condition(
            inventory, [state_of[n] for n in missing], symbols, [*remaining]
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
    """Refuse a scalar that a later state defines and that is used along the path."""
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
