"""A chain of masses and springs: a linear game of any size.

The leader pushes the first mass, and wants the middle one far to the left at the end. The
follower pushes the last mass, but must keep its speed below 0.5.
"""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps


def build(states: int = 12, horizon: float | None = None) -> ps.Game:
    """The horizon grows with the chain, so that both players' waves reach the middle."""
    if states < 4 or states % 2:
        raise ValueError(f"A chain has an even number of states, at least 4, not {states}.")
    last, end = states // 2, horizon or (5 if states <= 12 else states / 2)
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, end))
    m.masses = pyo.RangeSet(last)
    m.p, m.v = pyo.Var(m.masses, m.t), pyo.Var(m.masses, m.t)
    m.dp, m.dv = dae.DerivativeVar(m.p), dae.DerivativeVar(m.v)
    m.u1, m.u2 = pyo.Var(m.t, bounds=(-0.3, 0.3)), pyo.Var(m.t, bounds=(-1, 1))

    @m.Constraint(m.masses, m.t)
    def newton(m: pyo.ConcreteModel, i: int, t: float) -> object:
        left = m.p[i - 1, t] if i > 1 else m.u1[t]  # a wall, and the push in its place
        right = m.p[i + 1, t] if i < last else m.u2[t]
        return m.dv[i, t] == left - 2 * m.p[i, t] + right - 0.1 * m.v[i, t]

    m.motion = pyo.Constraint(m.masses, m.t, rule=lambda m, i, t: m.dp[i, t] == m.v[i, t])
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.v[last, t] ** 2 <= 0.25)
    m.p[:, 0].fix(0)
    m.v[:, 0].fix(0)
    m.payoff = pyo.Objective(expr=m.p[last // 2 + 1, end])
    return ps.Game(m, leader=[m.u1], follower=[m.u2], follower_constraints=[m.speed_limit])
