"""Each model that cannot be read is refused by name, with a remedy, and is left as it was."""

from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from model_snapshot import describe
from refused_models import REFUSALS
from speed_limit_game import play, speed_limit_model

from pyomo_stackelberg.errors import ModelError
from pyomo_stackelberg.read import Game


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
    with pytest.raises(ModelError, match=r"row uses p of another model.*original"):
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
