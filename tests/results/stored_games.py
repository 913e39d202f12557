"""The games of files that are never written again, so they must stay as they are."""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps


def _plant(rate, start, push):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.u, m.w = pyo.Var(m.t, bounds=(-0.5, 0.5)), pyo.Var(m.t, bounds=(-push, push))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m.x[t]) + m.u[t] + m.w[t])
    m.x[0].fix(start)
    return m


def linear(push=1.0):
    """The follower's ceiling binds. Under u = -0.5 the worst case is 0.3 - 0.3**2 = 0.21."""
    m = _plant(lambda x: 0, 0, push)
    m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0.3)
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.cost = pyo.Objective(expr=m.area)
    return ps.Game(m, leader=[m.u], follower=[m.w], follower_constraints=[m.ceiling])


def nonlinear(push=0.5):
    """Under u = -0.5 the worst reply cancels u, so that x(1) = 1 / 2."""
    m = _plant(lambda x: -(x**2), 1, push)
    m.cost = pyo.Objective(expr=m.x[1])
    return ps.Game(m, leader=[m.u], follower=[m.w])


def non_convex(push=1.0):
    """The follower must keep out of the band from 0.3 to 0.9, so the worst case is 0.3."""
    m = _plant(lambda x: 0, 0, push)
    m.keep_out = pyo.Constraint(m.t, rule=lambda m, t: (m.x[t] - 0.6) ** 2 >= 0.09)
    m.cost = pyo.Objective(expr=m.x[1])
    return ps.Game(m, leader=[m.u], follower=[m.w], follower_constraints=[m.keep_out])


def unstable(push=0.1):
    """Any fixed plan misses by at least push (e**2 - 1) / 2, which feedback beats."""
    m = _plant(lambda x: 2 * x, 0.05, push)
    m.cost = pyo.Objective(expr=m.x[1] ** 2)
    return ps.Game(m, leader=[m.u], follower=[m.w])
