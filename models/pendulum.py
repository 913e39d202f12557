"""A damped pendulum: the leader swings it as far back as it can, against a disturbance.

The sine is nonlinear. The bound on its remainder is derived from the expression below.
"""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps


def build(disturbance: float = 0.1, angle: float = 1.0, rate: float = 0.0) -> ps.Game:
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 3))
    m.theta, m.omega = pyo.Var(m.t), pyo.Var(m.t)
    m.dtheta, m.domega = dae.DerivativeVar(m.theta), dae.DerivativeVar(m.omega)
    m.torque = pyo.Var(m.t, bounds=(-0.5, 0.5))
    m.gust = pyo.Var(m.t, bounds=(-disturbance, disturbance))

    @m.Constraint(m.t)
    def swing(m: pyo.ConcreteModel, t: float) -> object:
        return m.domega[t] == -pyo.sin(m.theta[t]) - 0.2 * m.omega[t] + m.torque[t] + m.gust[t]

    m.turn = pyo.Constraint(m.t, rule=lambda m, t: m.dtheta[t] == m.omega[t])
    m.theta[0].fix(angle)
    m.omega[0].fix(rate)
    m.final_angle = pyo.Objective(expr=m.theta[3])
    return ps.Game(m, leader=[m.torque], follower=[m.gust])
