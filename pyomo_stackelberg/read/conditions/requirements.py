"""Whose each requirement is, and whether a game can hold it."""

from __future__ import annotations

from dataclasses import replace
from operator import attrgetter

import casadi as ca
import numpy as np

from ...errors import ModelError
from ...problem.tape import holds_implicit
from ..drafting.draft import Draft, Requirement, identities
from ..equations.symbolic import Substitution, cancels_out, column, seems_zero, symbols_in
from ..model.faults import for_each

_CLEARLY = 1e5
"""A start that breaks a limit by fewer roundings than this is left to the certificate."""
_LOOSEN = "Make it an inequality with a tolerance, or a term of the objective."


def assign_owners(draft: Draft) -> None:
    """Give the follower each requirement on its variables alone, whether declared or not."""
    followers = identities(draft.follower)
    variables = identities(draft.inputs) | identities(draft.states)
    for item in draft.requirements:
        held = symbols_in(item.expression) & variables
        item.followers |= bool(held) and held <= followers and not item.keeps_owner


def split_equalities(draft: Draft) -> None:
    """Drop the equalities that always hold, and turn each other into two inequalities."""
    requirements = []
    for item in draft.requirements:
        if not item.equality:
            requirements.append(item)
        elif not seems_zero(item.expression, item.allowance):
            requirements += [replace(item, expression=sign * item.expression) for sign in (1, -1)]
        elif not item.expression.is_constant() and not cancels_out(item.expression):
            draft.assumptions.append(
                f"{item.name} is left out, as it seems to follow from the other equalities. That "
                "could only be sampled."
            )
    draft.requirements = requirements


def drop_settled(draft: Draft) -> None:
    """Remove the requirements that hold no variable, after checking that they are met.

    Only the checker can enclose the root of an implicit equation, so those that hold one stay.
    """
    kept = []

    def check(item: Requirement) -> None:
        if not draft.data.covers(item.expression) or holds_implicit(item.expression):
            kept.append(item)
            return
        allowance = item.allowance if draft.data.covers(item.allowance) else ca.SX(0)
        pair = column([item.expression, allowance])
        rounding = np.nan_to_num(draft.data.sample(pair)[..., 1], posinf=0.0).max(axis=1)
        # The allowance's data take part only so that both have the same pieces.
        peaks = draft.data.maxima(column([item.expression, *ca.symvar(allowance)]))[:, 0]
        if not (peaks <= rounding + draft.data.fit_errors(item.expression, pair)).all():
            raise ModelError(
                f"{item.name} cannot hold: the initial conditions, fixed values and other "
                f"equalities break it by {peaks.max():.3g}, whatever the players "
                f"do. {item.remedy or 'Change one of them.'}"
            )

    for_each(draft.requirements, check, attrgetter("name"))
    draft.requirements = kept


def check_start(draft: Draft) -> None:
    """Refuse an initial state that is not finite, or that clearly breaks a path constraint."""
    start = Substitution((state.symbol, state.start) for state in draft.states)
    for state in draft.states:
        if state.start.is_constant() and not np.isfinite(float(state.start)):
            raise ModelError(
                f"The initial value of {state.name} is {float(state.start)}. Check the equations "
                "that define it."
            )
    broken = []
    for item in draft.requirements:
        if item.on_path:
            pair = draft.data.at(start(column([item.expression, item.allowance])), 0.0)
            allowance = np.nan_to_num(float(pair[1])) if pair[1].is_constant() else 0.0
            if pair[0].is_constant() and float(pair[0]) > _CLEARLY * allowance:
                broken.append(f"{item.name}, by {float(pair[0]):.3g}")
    if broken:
        raise ModelError(
            f"The initial state breaks {'; '.join(broken)}. Change the initial condition, or let "
            "the constraint begin at a later time."
        )


def check_equalities(draft: Draft) -> None:
    """Refuse each equality that ties states along the path, or that the follower can move.

    No strategy could meet such an equality against every reply.
    """
    leaders, followers = identities(draft.leader), identities(draft.follower)
    states, moved = identities(draft.states), _moved_by_follower(draft)

    def check(item: Requirement) -> None:
        held = symbols_in(item.expression) & (leaders | followers | states)
        if not item.equality or held <= leaders or (item.followers and held <= followers):
            return
        if item.on_path:
            raise ModelError(
                f"The equality {item.name} defines no variable: it ties together "
                f"{_names(item, held)}, which are states or the players' own. Remove it, make it a "
                "pair of inequalities with room between them, or take the variable that it should "
                "define from its player."
            )
        if held & moved and not (item.followers and not held & states):
            raise ModelError(
                f"The terminal equality {item.name} holds {_names(item, held & moved)}, which the "
                f"follower moves, so it cannot be guaranteed. {item.remedy or _LOOSEN}"
            )

    for_each(draft.requirements, check, attrgetter("name"))


def _names(item: Requirement, held: set[int]) -> str:
    return ", ".join(s.name() for s in ca.symvar(item.expression) if s.element_hash() in held)


def _moved_by_follower(draft: Draft) -> set[int]:
    causes = {
        state.symbol.element_hash(): symbols_in(column([state.rate, state.start]))
        for state in draft.states
    }
    moved = identities(draft.follower)
    while reached := {state for state, held in causes.items() if held & moved} - moved:
        moved |= reached
    return moved
