"""Spares the search those limits that the dynamics keep, whatever the players do."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ...certify.arithmetic import Interval
from ...certify.game import ExactGame
from ...certify.invariance import kept_box, plain_bounds
from ...problem import Problem


def without_kept_limits(scaled: Problem, game: ExactGame) -> Problem:
    """Return the scaled problem with each such limit replaced by one that always holds.

    A tube would seem to break them, and no strategy could mend that. The checker still proves them.
    """
    problem = game.problem
    plain = [each for each in plain_bounds(game, problem.limits) if each[1] in game.moved]
    if not plain:
        return scaled
    data = game.data.model.range
    states, follower = np.full(len(game.x), np.inf), np.ones(len(game.w + game.v))
    lows = np.concatenate([-states, problem.leader.lower, -follower])
    highs = np.concatenate([states, problem.leader.upper, follower])
    anywhere = [*map(Interval, lows, highs)]
    anywhere += [Interval(data.low[:, k].min(), data.high[:, k].max()) for k in range(len(game.d))]
    box = kept_box(game, anywhere, anywhere)
    kept = {limit for limit, state, side, level in plain if (box[state] * side).high <= level}
    pairs = zip(problem.limits, scaled.limits, strict=True)
    limits = (replace(own, expression=ca.SX(-1)) if limit in kept else own for limit, own in pairs)
    return replace(scaled, limits=tuple(limits))
