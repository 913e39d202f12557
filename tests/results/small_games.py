"""Small games that the tests of results, workflows and the command line share."""

import math

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps
from tests.games import make

QUICK = {"method": "alternating", "nfe": 4, "starts": 1}


def cart(
    drag=0.1, wind=0.2, top_speed=0.6, wall=2.0, start=0.0, push=0.5, brake=0.3, end=1.0, weight=1.0
):
    """It has a rule, a path limit, data that vary in time, and a nonlinear term.

    The file format_1.json holds a result for the defaults, so they must stay as they are.
    """
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, end))
    m.p, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.dp, m.dv = dae.DerivativeVar(m.p), dae.DerivativeVar(m.v)
    m.brake = pyo.Var(m.t, bounds=(-brake, brake))
    m.push = pyo.Var(m.t, bounds=(-push, push))
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t])
    m.speed = pyo.Constraint(
        m.t,
        rule=lambda m, t: (
            m.dv[t] == m.brake[t] + m.push[t] + wind * math.cos(2 * t) - drag * pyo.sin(m.v[t])
        ),
    )
    m.top_speed = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= top_speed)
    m.wall = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= wall)
    m.p[0].fix(start)
    m.v[0].fix(0.4)
    m.distance = pyo.Objective(expr=weight * m.p[end])
    return ps.Game(m, leader=[m.brake], follower=[m.push], follower_constraints=[m.top_speed])


def drift_model(push=1.0, ceiling=None, sense=pyo.minimize, name="x"):
    """x' = u + w with |u| <= 0.5 and |w| <= push. The value is push - 0.5, or its negative."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    x = pyo.Var(m.t, bounds=(None, ceiling))
    m.add_component(name, x)
    m.rate = dae.DerivativeVar(x)
    m.u, m.w = pyo.Var(m.t, bounds=(-0.5, 0.5)), pyo.Var(m.t, bounds=(-push, push))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.u[t] + m.w[t])
    x[0].fix(0)
    if sense is not None:
        m.goal = pyo.Objective(expr=x[1], sense=sense)
    return m


def drift(push=1.0, **settings):
    m = drift_model(push, **settings)
    return ps.Game(m, leader=[m.u], follower=[m.w])


def funnel():
    """No leader input. Its limits vary in time, or hold only at the end."""
    m = drift_model()
    m.u.fix(0)
    m.funnel = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 2 <= (0.2 + 3 * (1 - t)) ** 2)
    m.roof = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0.9 - 0.2 * t)
    m.landing = pyo.Constraint(expr=m.x[1] >= -0.4)
    return ps.Game(m, follower=[m.w], follower_constraints=[m.funnel])


def constants():
    """Both players choose a number, and nothing that varies."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(2, 3))
    m.x = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.gain, m.bias = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(-0.25, 0.25))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.gain + m.bias)
    m.x[2].fix(0)
    m.goal = pyo.Objective(expr=m.x[3])
    return ps.Game(m, leader=[m.gain], follower=[m.bias])


def blow_up():
    """The follower can drive the state to infinity."""
    m = drift_model(push=4.0)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.x[t] ** 2 + m.u[t] + m.w[t])
    return ps.Game(m, leader=[m.u], follower=[m.w])


def alone():
    m = drift_model()
    m.w.fix(0)
    return ps.Game(m, leader=[m.u])


def uncertain_decay():
    """x(2) = 1 / (1 + 2 k) is at most 1 / 1.4. The file format_2_cells.json is for this game."""
    odes, rate = {"x": lambda s: -s.k * s.x**2}, {"k": (0.2, 5)}
    return make(2, odes, [1], follower=rate, constants=["k"], payoff=lambda s: s.x)


def spender():
    """Its worst case is 4 / pi**2. The file format_2_integrals.json is for this game."""
    odes, rules = {"x": lambda s: s.w, "e": lambda s: s.w**2}, {"budget": lambda s: s.e <= 1}
    cost, push = lambda s: s.x**2, {"w": (-3, 3)}
    return make(1, odes, [0, 0], follower=push, running_cost=cost, final_rules=rules)
