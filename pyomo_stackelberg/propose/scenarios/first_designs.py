"""Finds the first design, and improves on a design by trying further starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ...problem import Array, Piecewise
from ...problem.integration import Diverged
from ...problem.modes import Modes
from .. import meshes
from ..evidence import Reply
from ..evidence.plays import Play
from ..rows import in_full
from .planner import Planner
from .problem import Design, Scenario
from .starts import SPARE_STARTS, STARTS, nudged, starts

_LARGE = 1500
"""With more collocated states than this, a feasible first start is by default the only one."""
_BETTER = 1e-4
"""A further start must gain this much in the scaled payoff, or it may be the same optimum."""
_UNSTABLE = 8.0
"""Above this growth per horizon, a simulation is a worse guess than the initial state."""
_ASTRAY = 30.0
"""A simulation whose scaled states exceed this is also a worse guess than the initial state."""
_EASED = 30.0
"""A scaled limit that is relaxed by this much no longer binds."""


def _guessed(planner: Planner, strategy: Piecewise, reply: Reply) -> Scenario:
    """Return a scenario with simulated states, or with the initial ones if those would run away."""
    workspace, p = planner.workspace, planner.workspace.problem
    inside = strategy.coefficients.clip(p.leader.lower, p.leader.upper)
    strategy = strategy if strategy.degree else Piecewise(strategy.breaks, inside)
    held = Piecewise.constant(workspace.rough.start(strategy([0.0]), reply.constants[None])[0])
    if Modes.along(p, strategy, [held]).growth > _UNSTABLE:
        return Scenario(reply, held)
    try:
        states = workspace.rough.play(strategy, reply, workspace.deadline).states
    except Diverged:
        return Scenario(reply, held)
    return Scenario(reply, states if np.abs(states.coefficients).max() < _ASTRAY else held)


def _legal(planner: Planner, strategy: Piecewise, scenario: Scenario, mesh: Array) -> Scenario:
    """Return the scenario, or a legal one in its place if it breaks the follower's rules."""
    play = Play(strategy, scenario.reply, scenario.states)
    if not planner.workspace.rough.breaches(play, planner.workspace.problem.rules):
        return scenario
    witness = planner.workspace.replies(mesh).witness(strategy, scenario.reply)
    return Scenario(witness.reply, witness.states) if witness else scenario


def first_design(
    planner: Planner, start: Piecewise | None, mesh: Array | None, known: Sequence[Reply]
) -> Design:
    """Return the optimum against one legal reply, and against the `known` harmful ones.

    Those are used only if the follower has no rules that they could break. If `mesh` is None, the
    modes of the dynamics decide on one.
    """
    p = planner.workspace.problem
    start = start or nudged(p.leader, next(starts(p.leader)))
    scenario = _guessed(planner, start, Reply.idle(p))
    if mesh is None:
        modes = Modes.along(p, start, [scenario.states])
        mesh = meshes.even(planner.spacing.points, modes)
        if planner.workspace.problem.follower_acts:
            mesh = meshes.with_last_layer(mesh, modes)
    if p.rules and not p.rules_read_leader():
        scenario = _legal(planner, start, scenario, mesh)
    scenarios, grid = [scenario], planner.spacing.grid(mesh)
    if known and planner.workspace.needs_scenarios and not p.rules:
        scenarios += [_guessed(planner, start, each.within_bounds()) for each in known]
        planner.watched |= in_full(p, grid, ())  # a few rows cost less than building it again
    design = planner.completed(planner.solve(grid, start, scenarios))
    paths = [limit for limit in p.limits if limit.when == "path" and not limit.equality]
    if design.feasible or len(paths) in (0, len(p.limits)):
        return design
    # Limits along the way can bar the way to those at the end, so the end is reached first.
    eased = {limit: np.full((1, 1), -_EASED * (limit in paths)) for limit in p.limits}
    loose = planner.with_offsets(replace(design, strategy=start, scenarios=scenarios), eased)
    other = planner.completed(planner.again(loose)) if loose.feasible else design
    return min(design, other, key=lambda each: each.rank)


def best_start(planner: Planner, best: Design, until_feasible: bool = False) -> Design:
    """Return the best of this design and those from further starts, against the same replies."""
    workspace, p = planner.workspace, planner.workspace.problem
    unknowns = p.x.numel() * best.grid.elements * len(best.grid.nodes)
    one_will_do = workspace.linear or not p.sense or unknowns > _LARGE
    wanted = planner.starts or (1 if one_will_do else STARTS)
    spare = SPARE_STARTS * (not workspace.linear)
    with workspace.hurried():
        # Starts that were spent on finding a feasible design do not count.
        first = planner.next_start
        untried = islice(starts(p.leader), first, first + wanted + spare - 1)
        for index, start in enumerate(untried, 1):
            if best.feasible and (index >= wanted or until_feasible):
                break
            start, planner.next_start = nudged(p.leader, start), first + index
            guesses = [_guessed(planner, start, each.reply) for each in best.scenarios]
            other = planner.solve(best.grid, start, guesses)
            if best.feasible and not (other.solved or planner.starts):
                break  # a failed solve is slow, and the next start is no likelier to succeed
            if replace(other, value=other.value + _BETTER).rank < best.rank:
                best = planner.completed(other)
    return best
