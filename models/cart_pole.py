"""Moving a cart one metre without tipping the pole on it, against a push.

No fixed plan can do that, so solve it with `feedback=True`.
"""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

CART, POLE, LENGTH, GRAVITY = 1.0, 0.1, 0.5, 9.81


def build(push: float = 0.3) -> ps.Game:
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 3))
    m.place, m.speed, m.spin = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.tilt = pyo.Var(m.t, bounds=(-0.3, 0.3))
    m.dplace, m.dspeed = dae.DerivativeVar(m.place), dae.DerivativeVar(m.speed)
    m.dtilt, m.dspin = dae.DerivativeVar(m.tilt), dae.DerivativeVar(m.spin)
    m.force, m.push = pyo.Var(m.t, bounds=(-10, 10)), pyo.Var(m.t, bounds=(-push, push))

    @m.Constraint(m.t)
    def cart(m: pyo.ConcreteModel, t: float) -> object:
        sin, cos = pyo.sin(m.tilt[t]), pyo.cos(m.tilt[t])
        swing = POLE * sin * (LENGTH * m.spin[t] ** 2 - GRAVITY * cos)
        return m.dspeed[t] == (m.force[t] + m.push[t] + swing) / (CART + POLE * sin**2)

    @m.Constraint(m.t)
    def pole(m: pyo.ConcreteModel, t: float) -> object:
        sin, cos = pyo.sin(m.tilt[t]), pyo.cos(m.tilt[t])
        return LENGTH * m.dspin[t] == GRAVITY * sin - cos * m.dspeed[t]

    m.travel = pyo.Constraint(m.t, rule=lambda m, t: m.dplace[t] == m.speed[t])
    m.turn = pyo.Constraint(m.t, rule=lambda m, t: m.dtilt[t] == m.spin[t])
    for state, start in ((m.place, 0), (m.speed, 0), (m.tilt, 0.1), (m.spin, 0)):
        state[0].fix(start)
    motion = m.speed[3] ** 2 + m.tilt[3] ** 2 + m.spin[3] ** 2
    m.miss = pyo.Objective(expr=(m.place[3] - 1) ** 2 + motion)
    return ps.Game(m, leader=[m.force], follower=[m.push])
