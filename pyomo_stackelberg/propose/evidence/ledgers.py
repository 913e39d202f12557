"""Finds the conditions that hold integrals, and the weights with which the checker bounds them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...certify import Unproved
from ...certify.arithmetic import Cells, Model
from ...certify.expansions import Host
from ...certify.game import ExactGame
from ...certify.stages import Stage, Stages
from ...certify.tubes.budgets import budgets_of
from ...certify.tubes.totals import Ledger
from ...certify.tubes.tube import Tube
from ...problem import Array, Condition, Piecewise, Problem
from ...problem.costs import integral_states
from .candidates.weights import Weights, fitted, with_least_room
from .proposal import TotalPlan

_LEAST_WIDTH = 1e-9
"""This share of its largest value is added to each width, since the widths are divided by."""
_LEAST_MULTIPLIER = 1e-100
"""Multipliers that are divided by are at least this."""


def scaled_budgets(game: ExactGame, scaled: Problem) -> list[Condition]:
    """Return the scaled versions of the rules that the checker knows to be budgets."""
    pairs = zip(game.problem.rules, scaled.rules, strict=True)
    return [own for rule, own in pairs if rule in budgets_of(game)]


class Ledgers(dict[int | None, Ledger | None]):
    """The ledger of each limit by its position, and the payoff's under None, built on demand.

    The entry is None where a tube alone bounds the condition as well.
    """

    def __init__(self, stages: Stages, payoff: Condition) -> None:
        self._game, self._stages = (game := stages.game), stages
        p, integrals = game.problem, integral_states(game.problem)
        self._conditions = dict[int | None, Condition]([(None, payoff), *enumerate(p.limits)])
        self._possible = 0 < len(integrals) < len(game.moved)

    def __missing__(self, limit: int | None) -> Ledger | None:
        self[limit] = None
        if self._possible and limit in self._conditions:
            with suppress(Unproved):
                ledger = Ledger(self._stages, self._conditions[limit])
                rules, budgets = stages_of(ledger)[2].conditions, budgets_of(self._game)
                if any(rules[k] not in budgets for k in ledger.links):
                    self[limit] = ledger
        return self[limit]


def stages_of(ledger: Ledger) -> list[Stage]:
    """Return the ledger's stages for the start, the path and the end."""
    return [ledger.get(when, ledger.steered, True) for when in ("start", "path", "end")]


def fits(ledger: Ledger, plan: TotalPlan) -> bool:
    """Return whether the plan has as many multipliers as the ledger's stages take."""
    start, path, end = stages_of(ledger)
    rules = len(path.conditions) - len(ledger.links)
    return (len(plan.start), plan.path.size, len(plan.final)) == (
        len(start.inputs) + len(start.conditions),
        len(path.inputs) + rules + len(path.dynamics.curved),
        len(end.conditions) - 1,
    )


def mass(ledger: Ledger, plan: TotalPlan) -> float:
    """Return what the multipliers of the follower's intervals add to the bound."""
    game, steps = ledger.game, plan.path.coefficients[:, 0]
    alpha = np.diff(plan.path.breaks) @ np.abs(steps[:, : len(game.w)])
    return float(alpha.sum() + np.abs(plan.start[: len(game.v)]).sum())


def eased(ledger: Ledger, plan: TotalPlan, share: float) -> TotalPlan:
    """Raise all multipliers by `share`, and the intervals' also by that share of their mean."""
    game, start, steps = ledger.game, plan.start * (1 + share), plan.path.coefficients[:, 0]
    steps, least = steps * (1 + share), share * mass(ledger, plan) / len(game.w + game.v)
    start[: len(game.v)] += least
    steps[:, : len(game.w)] += least
    path = Piecewise.steps(plan.path.breaks, steps)
    return replace(plan, start=start, path=path, final=plan.final * (1 + share))


def _foreseen(stage: Stage, host: Host, beta: Array) -> Array:
    """Return, by instant, each remainder's middle and half range, and then the rules' bend."""
    count, variables = len(beta), stage.rules.variables if stage.inexact else ()
    bend = np.zeros((count, len(variables), len(variables)))
    for row, curvature in stage.inexact.items():
        G, radius = curvature.over(host)
        widths = host.widths.magnitude[:, host.places(curvature.variables)]
        widths += _LEAST_WIDTH * widths.max(0)
        error = np.einsum("kij,kj->ki", radius, widths) / widths
        below = G.mean - error[:, :, None] * np.eye(error.shape[1])
        places = np.array([variables.index(each) for each in curvature.variables])
        bend[:, places[:, None], places] += beta[:, row, None, None] * np.nan_to_num(below)
    low, high = (each.mean for each in stage.remainders(host))
    return np.hstack([(high + low) / 2, (high - low) / 2, bend.reshape(count, bend[0].size)])


def weights_on(
    ledger: Ledger, plan: TotalPlan, host: Tube, when: str, stage: Stage, cells: Cells
) -> Weights:
    """Return a total's weights for one stage, with the remainders foreseen on the proved `host`."""
    final, inputs, curved = np.append(1, plan.final), len(stage.inputs), len(stage.dynamics.curved)
    if when == "path":
        values = plan.path(cells.inside(0.5))
        values, nu = np.split(values, [values.shape[1] - curved], axis=1)
        values = np.hstack([values, np.tile(final[ledger.links], (len(cells), 1))])
    else:
        values, nu = (plan.start if when == "start" else final)[None], np.ones((1, curved))
    alpha = np.fmax(values[:, :inputs], _LEAST_MULTIPLIER)
    beta = stage.weights(values[:, inputs:], cells)
    if not stage.needs_host:
        return replace(Weights.none(stage, cells), alpha=alpha, beta=beta)

    def foresee(times: Array, _: Array) -> Array:
        section = host.host(Cells.at(times), stage.states, stage.inputs)
        return _foreseen(stage, section, np.repeat(beta, len(times) // len(cells), axis=0))

    foreseen, size = fitted(foresee, cells), len(stage.rules.variables) * bool(stage.inexact)
    room = with_least_room(foreseen[:, curved : 2 * curved] * (1 / np.fmax(nu, _LEAST_MULTIPLIER)))
    bend = foreseen[:, 2 * curved + np.arange(size**2).reshape(size, size)]
    parts = (Model.exact(each.coefficients) for each in (bend, foreseen[:, :curved], room))
    return Weights(alpha, beta, *parts)
