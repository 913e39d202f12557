"""A variable that no rate reads is proved to have a value, or is named as an assumption."""

from contextlib import nullcontext

import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_stackelberg as ps
from pyomo_stackelberg.solving import verdict

DEFINITIONS = {
    "root": lambda x, y: y == pyo.sqrt(x),
    "logarithm": lambda x, y: y == -pyo.log(x),
    "quotient": lambda x, y: x * y == 1,
    "power": lambda x, y: y == x**1.5,
    "negative power": lambda x, y: y == x**-2,
}


def falling(start, definition, times=()):
    """x(1) lies between start - 2 and start - 1."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1), initialize=times)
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


def chosen_start(low):
    """The follower picks k in [low, 3], which only the start and the scalar s read."""
    m = falling(0, lambda x, y: y == x)
    m.x[0].unfix()
    m.k, m.s = pyo.Var(bounds=(low, 3)), pyo.Var(initialize=1)
    m.start = pyo.Constraint(expr=m.x[0] == m.k)
    return m


@pytest.mark.parametrize(("low", "exists"), [(1, True), (-1, False)])
def test_a_root_of_a_constant_of_the_followers_must_exist(low, exists):
    m = chosen_start(low)
    m.root = pyo.Constraint(expr=m.s**2 == m.k)
    assert ps.solve(ps.Game(m, follower=[m.w, m.k]), nfe=2).certified == exists


@pytest.mark.parametrize(("definition", "named"), [(pyo.sqrt, True), (pyo.exp, False)])
def test_a_scalar_that_the_proof_does_not_see_is_named(definition, named):
    m = chosen_start(-1)
    m.define = pyo.Constraint(expr=m.s == definition(m.k))
    assert len(ps.solve(ps.Game(m, follower=[m.w, m.k]), nfe=2).assumptions) == named


@pytest.mark.parametrize(("definition", "named"), [(pyo.log, True), (pyo.exp, False)])
def test_variables_at_many_sample_times_are_named(definition, named):
    times = [k / 12 for k in range(1, 12)]
    m = falling(0.5, lambda x, y: y == x, times)
    m.r = pyo.Var(times)
    m.residual = pyo.Constraint(times, rule=lambda m, t: m.r[t] == definition(m.x[t]))
    assert len(ps.solve(ps.Game(m, follower=m.w)).assumptions) == named


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(("offset", "defined"), [(0.5, True), (2, False)])
def test_a_definition_at_one_instant_is_proved_or_named(implicit, offset, defined):
    m = falling(3, lambda x, y: y == x)
    m.del_component(m.define_y)
    m.y.set_values(dict.fromkeys(m.t, 1.0))

    @m.Constraint(m.t)
    def define_y(m, t):
        base = m.x[t] - (offset if t == 1 else 0)
        return m.y[t] ** 2 == base if implicit else m.y[t] == pyo.sqrt(base)

    result = ps.solve(ps.Game(m, follower=m.w), nfe=2)
    assert result.certified
    assert defined or "at all times: y." in result.assumptions[0]
    assert implicit or bool(result.assumptions) != defined


@pytest.mark.parametrize(("start", "defined"), [(1, True), (0, False)])
def test_a_constant_that_is_undefined_is_named_or_refused(start, defined):
    m = falling(start, lambda x, y: y == x)
    m.ratio = pyo.Var()
    m.define = pyo.Constraint(expr=m.ratio == m.x[1] / m.x[0])
    assert bool(ps.solve(ps.Game(m, follower=m.w), nfe=2).assumptions) != defined
    m.cost.expr = pyo.log(m.x[0]) + m.x[1]
    with nullcontext() if defined else pytest.raises(ps.ModelError, match="objective is undefined"):
        ps.Game(m, follower=m.w)


def test_a_variable_is_named_if_time_is_up_before_its_proof(monkeypatch):
    m = falling(2.5, DEFINITIONS["root"])
    monkeypatch.setattr(verdict, "_GRACE", -1000)
    result = ps.solve(ps.Game(m, follower=m.w), nfe=2, time_limit=1000)
    assert result.certified and result.converged
    assert "at all times: y, z." in result.assumptions[0]
