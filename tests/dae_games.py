"""Games with implicit algebraic equations."""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps


def model(end, *states):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, end))
    for name in states:
        m.add_component(name, pyo.Var(m.t))
        m.add_component(f"d{name}", dae.DerivativeVar(m.component(name)))
    return m


def row(m, name, rule):
    m.add_component(name, pyo.Constraint(m.t, rule=rule))


def tank(flow=1.0):
    """The leader opens a valve, which costs; the follower feeds the tank."""
    m = model(2, "level", "cost")
    m.opening, m.inflow = pyo.Var(m.t, bounds=(0.2, 1)), pyo.Var(m.t, bounds=(0.3, 0.5))
    m.flow = pyo.Var(m.t, initialize=flow)
    row(m, "valve", lambda m, t: m.flow[t] ** 2 == m.opening[t] ** 2 * m.level[t])
    row(m, "balance", lambda m, t: m.dlevel[t] == m.inflow[t] - m.flow[t])
    row(m, "effort", lambda m, t: m.dcost[t] == 0.5 * m.opening[t] ** 2)
    m.level[0].fix(1)
    m.cost[0].fix(0)
    m.objective = pyo.Objective(expr=m.level[2] + m.cost[2])
    return ps.Game(m, m.opening, m.inflow)


def enthalpy(T):
    """Of a gas with a cubic heat capacity, in J/mol."""
    return sum(
        c * (T ** (k + 1) - 298.15 ** (k + 1)) / (k + 1) for k, c in enumerate(HEAT_CAPACITY)
    )


HEAT_CAPACITY = (19.8, 7.344e-2, -5.602e-5, 1.715e-8)


def heater(hottest=420.0):
    """Energy is the state, the temperature follows from it, and the start is a temperature."""
    m = model(10, "H")
    m.T = pyo.Var(m.t, initialize=350)
    m.duty, m.ambient = pyo.Var(m.t, bounds=(0, 2000)), pyo.Var(m.t, bounds=(280, 300))
    row(m, "caloric", lambda m, t: m.H[t] == enthalpy(m.T[t]))
    row(m, "energy", lambda m, t: m.dH[t] == m.duty[t] - 8 * (m.T[t] - m.ambient[t]))
    row(m, "too_hot", lambda m, t: m.T[t] <= hottest)
    m.T[0].fix(300)
    m.objective = pyo.Objective(expr=m.T[10], sense=pyo.maximize)
    return ps.Game(m, m.duty, m.ambient)


def network():
    """Two pipes in parallel share a pump, whose speed jumps: a coupled block with both inputs."""
    m = model(2, "level")
    m.speed, m.loss = pyo.Var(m.t, bounds=(0.5, 1.5)), pyo.Var(m.t, bounds=(0.9, 1.1))
    m.a, m.b = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1)

    def head(m, t):
        return m.speed[t] + m.level[t] - 0.3 * (m.a[t] + m.b[t]) ** 2

    row(m, "first", lambda m, t: m.a[t] ** 2 * m.loss[t] == head(m, t))
    row(m, "second", lambda m, t: 2 * m.b[t] ** 2 + 0.1 * pyo.sin(t) == head(m, t))
    row(m, "balance", lambda m, t: m.dlevel[t] == 1.2 - m.a[t] - m.b[t])
    m.level[0].fix(1)
    m.objective = pyo.Objective(expr=m.level[2])
    return ps.Game(m, m.speed, m.loss)


def fold(push, guess=2.0, felt=True):
    """z**3 - 3 z = x has a fold at x = -2 on its upper branch, where z would jump from 1 to -2.

    x dips to -`push` at worst, and comes back. Unless z is `felt`, nothing reads it.
    """
    m = model(2, "x", "y")
    m.w, m.z = pyo.Var(m.t, bounds=(0.9, 1)), pyo.Var(m.t, initialize=guess)
    row(m, "motion", lambda m, t: m.dx[t] == -2 * push * (1 - t) + 0.1 * (m.w[t] - 0.9))
    row(m, "cubic", lambda m, t: m.z[t] ** 3 - 3 * m.z[t] == m.x[t])
    row(m, "total", lambda m, t: m.dy[t] == (m.z[t] if felt else m.x[t]))
    m.x[0].fix(0)
    m.y[0].fix(0)
    m.objective = pyo.Objective(expr=m.y[2])
    return ps.Game(m, follower=m.w)


def gust(strength, on_state=True, felt=True):
    """The same cubic, where only the follower can reach the fold: by the state, or at once."""
    m = model(1, "x", "y")
    m.w, m.z = pyo.Var(m.t, bounds=(-strength, strength)), pyo.Var(m.t, initialize=2)
    row(m, "motion", lambda m, t: m.dx[t] == m.w[t])
    row(m, "cubic", lambda m, t: m.z[t] ** 3 - 3 * m.z[t] == (m.x[t] if on_state else m.w[t]))
    row(m, "total", lambda m, t: m.dy[t] == -(m.z[t] if felt else m.x[t]))
    m.x[0].fix(0)
    m.y[0].fix(0)
    m.objective = pyo.Objective(expr=m.y[1])
    return ps.Game(m, follower=m.w)
