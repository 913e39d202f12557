"""A batch reactor, A -> B -> C, whose catalyst is known only to within 10%.

The leader sets the temperature to make the most B. The follower is nature, and picks one number
for the whole batch: a player's variable need not vary in time.
"""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps


def build(uncertainty: float = 0.1) -> ps.Game:
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.a, m.b = pyo.Var(m.t), pyo.Var(m.t)
    m.da, m.db = dae.DerivativeVar(m.a), dae.DerivativeVar(m.b)
    m.temperature = pyo.Var(m.t, bounds=(298, 398))
    m.activity = pyo.Var(bounds=(1 - uncertainty, 1 + uncertainty))

    @m.Expression(m.t)
    def forming(m: pyo.ConcreteModel, t: float) -> object:
        return m.activity * 4e3 * pyo.exp(-2500 / m.temperature[t]) * m.a[t] ** 2

    @m.Expression(m.t)
    def spoiling(m: pyo.ConcreteModel, t: float) -> object:
        return 6.2e5 * pyo.exp(-5000 / m.temperature[t]) * m.b[t]

    m.balance_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.forming[t])
    m.balance_b = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.forming[t] - m.spoiling[t])
    m.a[0].fix(1)
    m.b[0].fix(0)
    m.conversion = pyo.Constraint(expr=m.a[1] <= 0.3)
    m.product = pyo.Objective(expr=m.b[1], sense=pyo.maximize)
    return ps.Game(m, leader=[m.temperature], follower=[m.activity])
