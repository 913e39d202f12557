"""The game that the tests of reading spell in many ways.

It is p' = v, v' = brake + throttle from rest over [0, 2]. The leader brakes within 0.5 and
minimises p(2). The follower has a throttle within 1 and keeps v <= 0.5.
"""

import pyomo.environ as pyo
from pyomo import dae

from pyomo_stackelberg.read import Game

VALUE = 0.75


def speed_limit_model(*without, points=(0, 2)):
    """The clean model, less the components or parts named."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=points)
    m.p, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.dp, m.dv = dae.DerivativeVar(m.p), dae.DerivativeVar(m.v)
    m.brake = pyo.Var(m.t, bounds=(-0.5, 0.5))
    m.throttle = pyo.Var(m.t, bounds=None if "bounds" in without else (-1, 1))
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t])
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == push(m, t))
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= 0.5)
    m.distance = pyo.Objective(expr=m.p[2])
    if "start" not in without:
        m.p[0].fix(0)
        m.v[0].fix(0)
    for name in without:
        m.del_component(name)
    return m


def push(m, t):
    return m.brake[t] + m.throttle[t]


def play(m):
    return Game(m, leader=[m.brake], follower=[m.throttle], follower_constraints=[m.speed_limit])


def with_speed(rule, m=None):
    m = m or speed_limit_model("speed")
    m.speed = pyo.Constraint(m.t, rule=rule)
    return play(m)


ODES = {
    "reversed": lambda m, t: push(m, t) == m.dv[t],
    "residual": lambda m, t: push(m, t) - m.dv[t] == 0,
    "as_tuple": lambda m, t: (m.dv[t] - push(m, t), 0),
    "ranged_equality": lambda m, t: (0, m.dv[t] - push(m, t), 0),
    "constant_mass": lambda m, t: 3 * m.dv[t] == 3 * push(m, t),
    "inside_sum": lambda m, t: 2 * m.v[t] + m.dv[t] - push(m, t) == 2 * m.v[t],
    "two_derivatives": lambda m, t: m.dv[t] + 2 * m.dp[t] == push(m, t) + 2 * m.v[t],
    "skipped_at_start": lambda m, t: pyo.Constraint.Skip if t == 0 else m.dv[t] == push(m, t),
    "skipped_by_order": lambda m, t: (
        m.dv[t] == push(m, t) if t > m.t.first() else pyo.Constraint.Skip
    ),
    "other_at_start": lambda m, t: m.dv[t] == (0 if t == 0 else push(m, t)),
    "start_returned": lambda m, t: m.v[t] == 0 if t == 0 else m.dv[t] == push(m, t),
}


def rescaled(duration=1.0, length=1.0, start=0.0):
    """The game with these units of time and length. Its value is 0.75 times `length`."""
    speed, acceleration = length / duration, length / duration**2
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(start, start + 2 * duration))
    m.p, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.dp, m.dv = dae.DerivativeVar(m.p), dae.DerivativeVar(m.v)
    m.brake = pyo.Var(m.t, bounds=(-0.5 * acceleration, 0.5 * acceleration))
    m.throttle = pyo.Var(m.t, bounds=(-acceleration, acceleration))
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t])
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= 0.5 * speed)
    m.distance = pyo.Objective(expr=m.p[m.t.last()])
    m.p[start].fix(0)
    m.v[start].fix(0)
    return with_speed(ODES["reversed"], m)
