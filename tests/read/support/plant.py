"""The plant x' = u + w + force, from rest over [0, 2], with both inputs within 1."""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps
from tests.read.support.problem_values import value_at

SKIP = pyo.Constraint.Skip


def plant(force=lambda m, t: 0, points=(0, 2), bounds=None):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=points)
    m.x, m.force = pyo.Var(m.t, bounds=bounds), pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.u, m.w = pyo.Var(m.t, bounds=(-1, 1)), pyo.Var(m.t, bounds=(-1, 1))
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.force[t] == force(m, t))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.w[t] + m.force[t])
    m.x[0].fix(0)
    return m


def idle(m, *more):
    return ps.evaluate(ps.Game(m, m.u, [m.w, *more]), {"u": 0})


def gauged(m, before):
    m.y = pyo.Var(m.t)
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == (10 if before(t) else 1) * m.x[t])
    return m


def read(m, rules=()):
    return ps.Game(m, m.u, m.w, rules).read()


def force_at(problem, t):
    return value_at(problem, problem.outputs["force"], t, x=[1], u=[0], w=[1])[0]


def defining_force(*rules):
    m = plant()
    m.del_component(m.push)
    for place, rule in enumerate(rules):
        m.add_component(f"push{place}", pyo.Constraint(m.t, rule=rule))
    return m
