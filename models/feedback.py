"""Balancing an unstable system, where a feedback law beats any fixed plan.

The leader announces the gain and the offset of its law. The force is then a defined variable,
and its bounds are certified over the whole tube.
"""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps


def build(closed_loop: bool = True) -> ps.Game:
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.x = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.gain = pyo.Var(bounds=(0, 5))
    m.offset = pyo.Var(m.t, bounds=(-2, 2))
    m.force = pyo.Var(m.t, bounds=(-1, 1))
    m.wind = pyo.Var(m.t, bounds=(-0.3, 0.3))

    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.force[t] == m.offset[t] - m.gain * m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.x[t] + m.force[t] + m.wind[t])
    m.x[0].fix(0.3)
    m.miss = pyo.Objective(expr=m.x[2] ** 2)
    if closed_loop:
        return ps.Game(m, leader=[m.gain, m.offset], follower=[m.wind])
    m.gain.fix(0)
    return ps.Game(m, leader=[m.offset], follower=[m.wind])
