"""Conditions that only rise with time, such as a budget on the integral of a square.

Let g be a function of the states whose rate L is never below a floor <= 0. Then g is never more
than -floor above its final value. And if a rule keeps g <= 0 at the end, any weights 0 <= beta <= m
keep the integral of beta L, up to any time, below m (-g(start) - floor). So a forward tube may
treat L <= 0 as a rule, once it has added that much to its level.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ...problem import Array, Condition
from ..arithmetic import Formula, Interval, Model
from ..expansions import Expansion
from ..game import ExactGame, Known
from ..stages import Residual, Stage, Stages
from .tube import START

_ROUNDING = 1e-9
"""The share of the rate by which a floor may be below zero, and still be of use."""


@dataclass(frozen=True, eq=False)
class Rise:
    """The proof that a condition only rises: its `rate` is never below `floor`, which is <= 0."""

    rate: ca.SX
    floor: float
    first: Formula
    """The condition's value at the start."""

    def left(self, known: Known) -> Model:
        """Return how much the follower can spend, if the condition is one of its rules."""
        return -self.first.model(known.on(START), 1)[:, 0, 0] - self.floor


@np.errstate(all="ignore")
def _floor(game: ExactGame, rate: ca.SX) -> float | None:
    """Return a floor <= 0 on `rate` over all states and inputs, or None if none is near zero."""
    data, anywhere = game.data.model.range, Interval(np.array([-np.inf]), np.array([np.inf]))
    box = [anywhere] * len(game.x + game.u)
    box += [Interval(-np.ones(1), np.ones(1))] * len(game.w + game.v)
    box += map(Interval, data.low.min(0)[:, None], data.high.max(0)[:, None])
    formula, variables = game.formula(rate), game.reads(rate, game.x + game.u + game.w)
    if (least := formula.range(box, (1,)).low.item()) >= -1e-100:
        return min(least, 0.0)
    if formula.tape.has_kink(variables):
        return None
    # Intervals cannot see that a quadratic with cross terms is definite, so complete the squares.
    expansion = Expansion(game, rate, variables)
    curvature, size = expansion.curved.get(0), len(variables) + 1
    if not (curvature and curvature.quadratic and curvature.variables == variables):
        return None
    origin = [Interval.of(0.0) if k in variables else each for k, each in enumerate(box)]
    value, slopes = expansion.linear(origin, 1)
    parts: list[tuple[Any, Model]] = [(np.s_[:, :-1, :-1], curvature.formula.model(origin, 1))]
    parts += [(np.s_[:, -1:, :-1], slopes), (np.s_[:, -1:, -1], value)]
    lowest = Residual.of(Model.assemble((1, size, size), parts), 0, np.ones((1, 0)))
    least = lowest.constant.range.low.item()
    useful = least >= -_ROUNDING * value.magnitude.item() - 1e-100
    return min(least, 0.0) if useful and (lowest.pivots > 0).all() else None


def rise_of(game: ExactGame, condition: Condition) -> Rise | None:
    """Return the condition's Rise, or None if none is proved.

    Affine rates are left to the tubes.
    """
    g, x = game.expression(condition), game.symbols(game.x)
    if condition.windows is not None or game.reads(g, game.varying) or not ca.is_linear(g, x):
        return None
    if game.formula(g).tape.has_kink(game.x):  # a jump would have no rate
        return None
    rate, first = ca.densify(ca.jacobian(g, x) @ game.rate), ca.substitute(g, x, game.start)
    if game.reads(first, game.v) or ca.is_linear(rate, game.symbols(game.moved + game.w)):
        return None
    floor = _floor(game, rate)
    return None if floor is None else Rise(rate, floor, game.formula(first))


@lru_cache(4)
def budgets_of(game: ExactGame) -> dict[Condition, Rise]:
    """Return the follower's rules that are proved to rise."""
    rules = (rule for rule in game.problem.rules if game.moved and rule.when != "start")
    return {rule: rise for rule in rules if (rise := rise_of(game, rule))}


def forward_stage(stages: Stages, states: tuple[int, ...], free: bool) -> Stage:
    """Return the stage of the path, with the rate of each budget as one more rule."""
    rates = [(rule, rise.rate) for rule, rise in budgets_of(stages.game).items()]
    return stages.get("path", states, free, rates)


def credit(known: Known, stage: Stage, beta: Array) -> Model:
    """Return what a tube of `forward_stage` adds to its first level for these weights by cell."""
    total, budgets = Model.of(np.zeros(1)), budgets_of(known.game)
    for k in range(len(stage.conditions) - stage.added, len(stage.conditions)):
        total += budgets[stage.conditions[k]].left(known) * np.maximum(beta[:, k], 0).max()
    return total
