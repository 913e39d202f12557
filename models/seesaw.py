"""Two children on a seesaw: a game that cannot be split into one system for each player.

Each shifts their weight along the plank. The leader wants the follower's end low at the end, and
must keep the plank slow. The follower wants the opposite, and must not slam the leader's end
into the ground.
"""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps


def build() -> ps.Game:
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.tilt, m.rate = pyo.Var(m.t), pyo.Var(m.t, bounds=(-0.6, 0.6))
    m.dtilt, m.drate = dae.DerivativeVar(m.tilt), dae.DerivativeVar(m.rate)
    m.near = pyo.Var(m.t, bounds=(0.7, 1.3))  # each child's distance from the pivot
    m.far = pyo.Var(m.t, bounds=(0.9, 1.1))

    @m.Constraint(m.t)
    def torque(m: pyo.ConcreteModel, t: float) -> object:
        weight = 2 * (m.near[t] - m.far[t]) * pyo.cos(m.tilt[t])
        return m.drate[t] == weight - 1.5 * pyo.sin(m.tilt[t]) - 0.8 * m.rate[t]

    m.turn = pyo.Constraint(m.t, rule=lambda m, t: m.dtilt[t] == m.rate[t])
    m.ground = pyo.Constraint(m.t, rule=lambda m, t: m.tilt[t] <= 0.25)
    m.tilt[0].fix(0.2)
    m.rate[0].fix(0)
    m.final_tilt = pyo.Objective(expr=m.tilt[2])
    return ps.Game(m, leader=[m.near], follower=[m.far], follower_constraints=[m.ground])
