"""States that only add up a cost, and so need a bound on one side alone.

An ellipsoid pays for every remainder in all directions. A running cost's remainder is often the
largest, yet nothing depends on it. So the tubes follow an overestimate of such a state instead,
which has no remainder at all.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from .description import Problem


def _cost_side(problem: Problem, state: int) -> int:
    """Return 1 if more of the state is worse in all that reads it, -1 if less is, or else 0."""
    p, symbol = problem, problem.x[state]
    if ca.depends_on(ca.vertcat(p.rate, *(rule.expression for rule in p.rules)), symbol):
        return 0
    slopes = ca.jacobian(ca.vertcat(p.payoff, *(limit.expression for limit in p.limits)), symbol)
    if not slopes.is_constant():
        return 0
    signs = set(np.sign(ca.evalf(slopes).nonzeros())) - {0}
    return int(signs.pop()) if len(signs) == 1 else 0


def _is_shown(problem: Problem, state: int) -> bool:
    shown = ca.vertcat(ca.SX(0), *problem.outputs.values())
    return state < problem.user_states or bool(ca.depends_on(shown, problem.x[state]))


def one_sided_states(problem: Problem) -> dict[int, int]:
    """Return the cost states that no user can ask about, each with the side that matters."""
    hidden = (i for i in range(problem.x.numel()) if not _is_shown(problem, i))
    return {i: side for i in hidden if (side := _cost_side(problem, i))}


def integral_states(problem: Problem) -> tuple[int, ...]:
    """Return the states that add up something nonlinear from a certain start. No rate reads one."""
    p, moved = problem, problem.moved_states()
    others = {
        *ca.jacobian_sparsity(p.rate, p.x).get_col(),
        *ca.jacobian_sparsity(p.start, p.v).row(),
    }
    uncertain = ca.vertcat(*(p.x[i] for i in moved), p.w)
    return tuple(i for i in moved if i not in others and not ca.is_linear(p.rate[i], uncertain))


def with_hidden_costs(problem: Problem) -> Problem:
    """Give each visible, nonlinear cost state a hidden twin, for the payoff and limits to read."""
    p, moved = problem, problem.moved_states()
    if not moved:
        return p
    uncertain = ca.vertcat(p.x[moved], p.w)
    costs = [i for i in moved if not ca.is_linear(p.rate[i], uncertain)]
    costs = [i for i in costs if _is_shown(p, i) and _cost_side(p, i)]
    if not costs:
        return p
    twins = ca.SX.sym("cost", len(costs))

    def on_twins(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, p.x[costs], twins)

    return replace(
        p,
        x=ca.vertcat(p.x, twins),
        state_names=(*p.state_names, *(f"{p.state_names[i]} (as a cost)" for i in costs)),
        rate=ca.vertcat(p.rate, p.rate[costs]),
        start=ca.vertcat(p.start, p.start[costs]),
        payoff=on_twins(p.payoff),
        limits=tuple(replace(each, expression=on_twins(each.expression)) for each in p.limits),
    )
