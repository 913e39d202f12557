"""A variable that no rate reads is proved to have a value, or is named as an assumption."""

import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_stackelberg as ps

DEFINITIONS = {
    "root": lambda x, y: y == pyo.sqrt(x),
    "logarithm": lambda x, y: y == -pyo.log(x),
    "quotient": lambda x, y: x * y == 1,
    "power": lambda x, y: y == x**1.5,
    "negative power": lambda x, y: y == x**-2,
}


def falling(start, definition):
    """x(1) lies between start - 2 and start - 1."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.y, m.z, m.w = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(-2, -1))
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.w[t])
    m.define_y = pyo.Constraint(m.t, rule=lambda m, t: definition(m.x[t], m.y[t]))
    m.define_z = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == pyo.log(m.x[t] + 10))
    m.x[0].fix(start)
    m.cost = pyo.Objective(expr=m.x[1])
    return m


@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize(("start", "defined"), [(2.5, True), (1.9, False)])
def test_a_variable_is_named_if_some_reply_leaves_it_no_value(name, start, defined):
    m = falling(start, DEFINITIONS[name])
    result = ps.solve(ps.Game(m, follower=m.w), nfe=2)
    assert result.value == pytest.approx(start - 1, abs=1e-3)
    assert len(result.assumptions) == (not defined)
    assert defined or "at all times: y." in result.assumptions[0]


def test_a_limit_on_the_square_of_a_root_does_not_hide_it():
    m = falling(0.5, DEFINITIONS["root"])
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] ** 2 <= 1)
    game = ps.Game(m, follower=m.w)
    result = ps.solve(game, nfe=2)
    assert "at all times: y." in result.assumptions[0]
    assert ps.verify(game, result).assumptions == result.assumptions
