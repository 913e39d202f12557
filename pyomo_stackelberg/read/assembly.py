"""Runs the steps of reading in order, and assembles the Problem from their results."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ..problem.description import Condition, FollowerInputs, LeaderInputs, Problem, When, windows_of
from ..problem.moments import changed_outputs
from ..problem.tape import holds_implicit
from .conditions.boxes import Box, extract_boxes, pin_powerless
from .conditions.held_limits import limit_held_values
from .conditions.outer_box import close_boxes
from .conditions.pinned_roots import check_pinned_roots
from .conditions.requirements import (
    assign_owners,
    check_equalities,
    check_start,
    drop_settled,
    split_equalities,
)
from .drafting.constant_states import put_in_constant_states
from .drafting.draft import Draft, Input, identities
from .drafting.moments import finished_moments
from .drafting.steps import make_draft
from .equations.symbolic import Substitution, column, symbols_in
from .glossary import read_glossary
from .model.faults import component_of
from .model.inventory import Inventory
from .model.players import read_choices, read_given
from .model.profiles import unread_profiles
from .model.time_sets import doubtful_times
from .rows.collection import Rows, collect_rows
from .rows.grid_ends import drop_rows_at_grid_ends
from .rows.holds import find_holds, hold_summed_inputs
from .rows.loops import carry_over_loops, check_sums, refuse_uneven_loops
from .rows.owners import FollowerConstraints
from .rows.point_variables import split_point_variables


def read_problem(
    inventory: Inventory,
    leader: tuple[Any, ...],
    follower: tuple[Any, ...],
    follower_constraints: tuple[Any, ...],
) -> Problem:
    """Return the game that the model and the `Game`'s arguments describe.

    The model's rules become rows, the rows become a draft in CasADi symbols, and the draft's
    requirements become the players' boxes and conditions.
    """
    leads = read_given(inventory, leader, "leader")
    follows = read_given(inventory, follower, "follower")
    find_holds(inventory, {*leads, *follows})
    hold_summed_inputs(inventory, leads)
    inventory.refuse_subsets_of_time()
    choices = read_choices(inventory, leads, follows)
    profiles = unread_profiles(inventory)
    followers_rows = FollowerConstraints(inventory, follower_constraints)
    rows = collect_rows(inventory)
    followers_rows.check_alike(carry_over_loops(rows, inventory, followers_rows.holds))
    starts = {choice.variable for own in choices for choice in own if choice.kind == "initial"}
    refuse_uneven_loops(rows, inventory, starts)
    check_sums(rows, inventory)
    drop_rows_at_grid_ends(rows, inventory, {*leads, *follows})
    split_point_variables(rows, inventory, {*leads, *follows})
    draft = make_draft(inventory, rows, *choices, followers_rows)
    draft.assumptions += [*profiles, *doubtful_times(inventory.time_sets)]
    assign_owners(draft)
    limit_held_values(draft, {p.name for hold in inventory.holds.values() for p in hold.pieces})
    put_in_constant_states(draft)
    split_equalities(draft)
    boxes = extract_boxes(draft)
    check_pinned_roots(draft, boxes)
    pin_powerless(draft, boxes)
    drop_settled(draft)
    check_equalities(draft)
    check_start(draft)
    close_boxes(draft, boxes)
    conditions = _conditions(draft, inventory)
    inventory.check_state_count(Counter(state.cause for state in draft.states))
    problem = _problem(inventory, draft, boxes, conditions, rows)
    problem = replace(problem, moments=finished_moments(draft, problem))
    return replace(problem, glossary=read_glossary(inventory, rows, problem))


def _conditions(draft: Draft, inventory: Inventory) -> dict[bool, list[Condition]]:
    """Return the conditions: the follower's under the key True, and the leader's under False."""
    constants = identities([item for item in draft.inputs if not item.timed])
    timing: list[When] = []
    for item in draft.requirements:
        if symbols_in(item.expression) <= constants:
            timing.append("start" if item.followers else "end")
        else:
            timing.append("path" if item.on_path else "end")
    later = [item for item, when in zip(draft.requirements, timing, strict=True) if when != "start"]
    carried = _carry_constants(draft, inventory, [item.expression for item in later])
    conditions: dict[bool, list[Condition]] = {True: [], False: []}
    for item, when in zip(draft.requirements, timing, strict=True):
        expression = item.expression if when == "start" else carried(item.expression)
        windows = None
        if when == "path" and item.applies is not None:
            windows = windows_of(draft.data.breaks, item.applies)
        condition = Condition(item.name, expression, when, item.equality, windows=windows)
        conditions[item.followers].append(condition)
    return conditions


def _carry_constants(draft: Draft, inventory: Inventory, later: list[ca.SX]) -> Substitution:
    """Add a state for each of the follower's constants that is needed after the start.

    Returns the substitution of those states for the constants. `later` has the conditions that
    apply after the start.
    """
    # The proof must see every root, since a game in which one is lost has no trajectory.
    kept = [v for n, v in draft.outputs.items() if n in inventory.variables or holds_implicit(v)]
    rates = [state.rate for state in draft.states]
    needed = symbols_in(column([*later, *rates, *kept, draft.payoff]))
    constants = [item for item in draft.follower if not item.timed]
    carried = Substitution()
    for item in constants:
        if item.symbol.element_hash() in needed:
            cause = f"the follower's constants {component_of(item.choice.name)}"
            state = draft.add_state(f"{item.choice.name} (constant)", ca.SX(0), item.symbol, cause)
            carried.define(item.symbol, state)
    for state in draft.states:
        state.rate = carried(state.rate)
    draft.payoff = carried(draft.payoff)
    draft.moments = [changed_outputs(each, carried) for each in draft.moments]
    own, symbols = {item.choice.name for item in constants}, identities(constants)
    draft.outputs = {n: carried(value) for n, value in draft.outputs.items() if n not in own}
    draft.drop_outputs(symbols)
    return carried


def _problem(
    inventory: Inventory,
    draft: Draft,
    boxes: dict[Input, Box],
    conditions: dict[bool, list[Condition]],
    rows: Rows,
) -> Problem:
    start, end = inventory.horizon
    rate = (end - start) * column(state.rate for state in draft.states)
    timed = _follower_inputs([item for item in draft.follower if item.timed], boxes)
    expressions = [item.expression for group in conditions.values() for item in group]
    d, data = draft.data.select(
        column([rate, timed.lower, timed.upper, *expressions, *draft.outputs.values()])
    )
    changing = identities([state for state in draft.states if not state.rate.is_zero()])
    knots = draft.knots | {(time - start) / (end - start) for time in inventory.own_points}
    return Problem(
        horizon=(float(start), float(end)),
        knots=np.array(sorted(knots)),
        elements=(np.array(inventory.finite_elements) - start) / (end - start),
        x=column(state.symbol for state in draft.states),
        state_names=tuple(state.name for state in draft.states),
        user_states=draft.user_states,
        leader=LeaderInputs(
            symbols=column(item.symbol for item in draft.leader),
            names=tuple(item.choice.name for item in draft.leader),
            lower=np.array([float(boxes[item].lower) for item in draft.leader]),
            upper=np.array([float(boxes[item].upper) for item in draft.leader]),
            constant=np.array([not item.timed for item in draft.leader], bool),
            guess=np.array([item.choice.guess for item in draft.leader], float),
            pieces={
                piece.name: (name, piece.low, piece.high)
                for name, hold in inventory.holds.items()
                for piece in hold.pieces
                if any(item.choice.name == piece.name for item in draft.leader)
            },
        ),
        follower=timed,
        follower_constants=_follower_inputs([i for i in draft.follower if not i.timed], boxes),
        d=d,
        data=data,
        data_error=draft.data.errors(d, data.breaks),
        rate=rate,
        start=column(state.start for state in draft.states),
        payoff=draft.payoff,
        sense=rows.sense,
        limits=tuple(conditions[False]),
        rules=tuple(conditions[True]),
        outputs=draft.outputs,
        final_outputs=tuple(
            name
            for name, value in draft.outputs.items()
            if name not in inventory.variables and symbols_in(value) & changing
        ),
        assumptions=tuple(dict.fromkeys((*rows.assumptions, *draft.assumptions))),
    )


def _follower_inputs(inputs: list[Input], boxes: dict[Input, Box]) -> FollowerInputs:
    return FollowerInputs(
        symbols=column(item.symbol for item in inputs),
        names=tuple(item.choice.name for item in inputs),
        lower=column(boxes[item].lower for item in inputs),
        upper=column(boxes[item].upper for item in inputs),
    )
