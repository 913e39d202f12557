"""Bounds on single states that hold without the help of a tube's shape.

By Nagumo's theorem, states that start in a box stay in it if, on each face, the rate does not point
outwards. That needs rates that are Lipschitz near the trajectory, which any proved tube shows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import casadi as ca
import numpy as np

from ..problem import Condition
from .arithmetic import Interval
from .game import ExactGame


def plain_bounds(
    game: ExactGame, conditions: Sequence[Condition]
) -> Iterator[tuple[Condition, int, int, float]]:
    """Yield (condition, state, side, level) for those that imply side * x[state] <= level."""
    origin = [Interval.of(0.0)] * game.variables.numel()
    for condition in conditions:
        expression = game.expression(condition)
        read = game.reads(expression, range(len(origin)))
        if condition.when == "path" and len(read) == 1 and read[0] in game.x:
            slope = ca.jacobian(expression, game.variables[read[0]])
            if not game.reads(slope, read):
                pair = game.formula(ca.densify(ca.vertcat(expression, slope))).range(origin, ())
                side = 1 if pair.low[1, 0] > 0 else -1
                level = float((-pair[0, 0] / (pair[1, 0] * side)).high)
                if math.isfinite(level):
                    yield condition, read[0], side, level


def ruled_box(game: ExactGame) -> Interval:
    """Return the box in which the follower's rules on single states keep them at all times."""
    levels = {side: np.full(len(game.x), math.inf) for side in (-1, 1)}
    always = [rule for rule in game.problem.rules if rule.windows is None]
    for _, state, side, level in plain_bounds(game, always):
        levels[side][state] = min(levels[side][state], level)
    return Interval(-levels[-1], levels[1])


def kept_box(game: ExactGame, first: Sequence[Interval], later: Sequence[Interval]) -> Interval:
    """Return a box that the states never leave. Faces are dropped until the rest hold together.

    `first` holds all variables but the states at time 0. `later` holds all variables on some cells
    that cover the horizon.
    """
    start = game.formula(ca.densify(game.start)).range(first, (1,))[0, :, 0]
    cells = np.broadcast_shapes(*(each.low.shape for each in later))
    # Both forms agree on every trajectory. Where a state B was rewritten with an invariant, only
    # the written form shows that its rate vanishes with B.
    invariants = game.problem.invariants
    forms = [game.rate, *([game.exact(invariants.written_rate)] if invariants else [])]
    rates = [[game.formula(ca.densify(form[state])) for form in forms] for state in game.x]
    limits = list(plain_bounds(game, game.problem.limits))
    # Each face tries the start, zero and the leader's limits as its level, the tightest last.
    levels: dict[tuple[int, int], list[float]] = {}
    for state in game.x:
        for side, begin in ((-1, -float(start.low[state])), (1, float(start.high[state]))):
            own = [level for _, *face, level in limits if face == [state, side]]
            held = {level for level in (begin, 0.0, *own) if begin <= level}
            levels[state, side] = [math.inf, *sorted(held)[::-1]]

    def is_kept(state: int, side: int) -> bool:
        """Return whether on each cell the face is out of reach, or no rate points outwards."""
        level, box = levels[state, side][-1], list(later)
        for other in game.x:
            box[other] = box[other].clip(-levels[other, -1][-1], levels[other, 1][-1])
        box[state] = Interval.of(side * level)
        spans = (rate.range(box, cells, where_defined=True)[..., 0, 0] for rate in rates[state])
        outwards = reduce(np.fmin, ((span * side).high for span in spans))
        # For a cost state, `later` holds only an estimate from one side.
        unreached = ((later[state] * side).high < level) & (game.sides.get(state, side) == side)
        return bool((unreached | (outwards <= 0)).all())

    settled = False
    while not settled:
        settled = True
        for face, own in levels.items():
            while own[-1] < math.inf and not is_kept(*face):
                own.pop()
                settled = False
    low, high = (np.array([side * levels[state, side][-1] for state in game.x]) for side in (-1, 1))
    return Interval(low, high)
