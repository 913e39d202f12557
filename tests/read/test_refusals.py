"""Each model that cannot be read is refused by name, with a remedy, and is left as it was."""

from types import SimpleNamespace

import casadi as ca
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.network import Arc, Port

from pyomo_stackelberg.errors import ModelError
from pyomo_stackelberg.read import Game
from tests.read.support.model_snapshot import describe
from tests.read.support.refused_models import REFUSALS
from tests.read.support.speed_limit_game import play, speed_limit_model


@pytest.mark.parametrize("name", REFUSALS)
def test_refusal(name):
    edit, message, without, points = REFUSALS[name]
    m = speed_limit_model(*without, points=points)
    arguments = {"leader": m.brake, "follower": m.throttle, "follower_constraints": m.speed_limit}
    arguments |= edit(m) or {}
    before = describe(m)
    with pytest.raises(ModelError, match=message):
        Game(m, **arguments)
    assert describe(m) == before


def test_clone_whose_rules_reach_the_original_through_an_object():
    model = speed_limit_model()
    parts = SimpleNamespace(p=model.p)
    model.row = pyo.Constraint(model.t, rule=lambda _, t: parts.p[t] <= 1)
    with pytest.raises(ModelError, match=r"row uses p\S* of another model.*original"):
        play(model.clone())


def test_expressions_that_double_with_each_level():
    m = speed_limit_model()
    m.level = pyo.Expression(range(40), rule=lambda m, i: 1)
    m.level[0] = m.p[2]
    for i in range(1, 40):
        m.level[i] = m.level[i - 1] * m.level[i - 1]
    m.distance.expr = m.level[39]
    with pytest.raises(ModelError, match="distance has more than 200,000 operations"):
        play(m)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (pyo.AbstractModel(), "create_instance"),
        (pyo.ConcreteModel(), "no ContinuousSet"),
        ("model.py", "not a str"),
    ],
)
def test_not_a_dynamic_model(model, message):
    with pytest.raises(ModelError, match=message):
        Game(model)


def test_an_interrupt_leaves_the_model_as_it_was():
    def rule(m, t):
        if t not in (0, 2):
            raise KeyboardInterrupt
        return m.p[t] <= 1

    m = speed_limit_model()
    m.row = pyo.Constraint(m.t, rule=rule)
    before = describe(m)
    with pytest.raises(KeyboardInterrupt):
        play(m)
    assert describe(m) == before
    assert 0.3 not in m.t


def test_every_state_without_a_start_is_named_with_the_line_that_mends_it():
    m = speed_limit_model("start")
    m.tank = pyo.Block(["a"])
    tank = m.tank["a"]
    tank.c = pyo.Var(range(9), m.t, initialize=2)
    tank.dc = dae.DerivativeVar(tank.c)
    tank.ode = pyo.Constraint(range(9), m.t, rule=lambda b, i, t: b.dc[i, t] == 1)
    m.p[0].value, m.v[0].value = 0, 0.25
    with pytest.raises(ModelError, match=r"p\[0\], v\[0\], tank\[a\].c\[0,0\].*6 more of") as error:
        play(m)
    exec(str(error.value).split("`")[1], {"m": m})
    assert ca.evalf(play(m).read().start).elements() == [0, 0.25, *[2] * 9]


def test_every_stray_variable_is_named_with_the_argument_that_mends_it():
    m = speed_limit_model()
    m.gain, m.push = pyo.Var(range(12)), pyo.Var(["a", "b"], m.t)
    m.push["b", :].fix(0)
    m.row = pyo.Constraint(m.t, rule=lambda m, t: m.push["a", t] <= sum(m.gain.values()))
    with pytest.raises(ModelError, match=r"brake, throttle, push\[a,:\] are neither") as error:
        Game(m)
    leader = eval(str(error.value).split("`")[1].removeprefix("leader="))
    with pytest.raises(ModelError, match=r"9 more of gain are neither.*leader=\[m.gain\]"):
        Game(m, leader)
    with pytest.raises(ModelError, match=r"push\[a,:\], gain\[0\].* have no upper bound"):
        Game(m, m.brake, [m.throttle, m.push["a", :], m.gain])


def test_every_arc_is_named_with_the_line_that_mends_it():
    m = speed_limit_model()
    m.ends = Port(range(3))
    m.first, m.second = (Arc(source=m.ends[k], destination=m.ends[k + 1]) for k in range(2))
    with pytest.raises(ModelError, match=r"first, second are of type Arc.*network.expand_arcs"):
        play(m)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda m, t: abs(m.v[t]) <= 1, "applies abs"),
        (lambda m, t: m.v[t] <= {0: 1, 2: 3}[t], "cannot be evaluated"),
        (lambda m, t: m.v[t] == 1 if t == 2 else pyo.Constraint.Skip, "holds v"),
        (lambda m, t: m.brake[t] <= 0 if t == 2 else pyo.Constraint.Skip, "depends on the input"),
        (lambda m, t: m.v[t] <= 1 if t in (0, 2) else pyo.Constraint.Skip, "has a row on v"),
    ],
)
def test_every_constraint_with_a_fault_is_named(rule, message):
    m = speed_limit_model()
    m.first, m.second = pyo.Constraint(m.t, rule=rule), pyo.Constraint(m.t, rule=rule)
    with pytest.raises(ModelError, match=rf"first\S* {message}.*\n.*second\S* {message}"):
        play(m)
