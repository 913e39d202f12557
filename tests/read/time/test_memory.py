"""Rules that keep Python state between their calls."""

import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_stackelberg as ps


def driven(gain, through_param=False):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=[0, 0.5, 1])
    m.x, m.w = pyo.Var(m.t), pyo.Var(m.t, bounds=(-1, 1))
    m.dx = dae.DerivativeVar(m.x)
    m.x[0].fix(0)
    if through_param:
        m.gain = pyo.Param(m.t, default=lambda m, t: gain(t))
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == (m.gain[t] if through_param else gain(t)) * m.w[t]
    )
    m.cost = pyo.Objective(expr=m.x[1])
    return ps.Game(m, follower=m.w)


def switch(falls, resets=True):
    kept = {"gain": 3}

    def gain(t):
        if resets and t == 0:
            kept["gain"] = 3
        elif falls(t):
            kept["gain"] = 1
        return kept["gain"]

    return gain


@pytest.mark.parametrize("through_param", [False, True])
@pytest.mark.parametrize("falls", [lambda t: t >= 0.5, lambda t: t == 0.5])
def test_a_rule_that_remembers_is_refused(falls, through_param):
    with pytest.raises(ps.ModelError, match="depends on the order in which rules are called"):
        driven(switch(falls), through_param)


def test_a_switch_that_stays_set_is_named():
    (line,) = driven(switch(lambda t: t >= 0.5, resets=False)).read().assumptions
    assert "ode at t = 0 is not what its rule gives now" in line


def test_a_rule_that_sets_its_state_in_every_call_is_read():
    kept = {}

    def gain(t):
        kept["gain"] = 1 if t >= 0.5 else 3
        return kept["gain"]

    result = ps.solve(driven(gain), nfe=2, method="alternating")
    assert result.value == pytest.approx(2, abs=1e-3) and not result.assumptions
