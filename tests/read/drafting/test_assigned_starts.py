"""A start that is only assigned counts in a simulation, as for dae.Simulator, and nowhere else.

The model is the oscillator p' = v, v' = -p over [0, 1].
"""

import math

import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_stackelberg as ps
from pyomo_stackelberg.errors import ModelError
from tests.read.support.model_snapshot import describe
from tests.read.support.problem_values import value_at


def oscillator(**declaration):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.p, m.v = pyo.Var(m.t, **declaration), pyo.Var(m.t)
    m.dp, m.dv = dae.DerivativeVar(m.p), dae.DerivativeVar(m.v)
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t])
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == -m.p[t])
    m.p[0], m.v[0] = 2, 0
    return m


def test_simulation_starts_from_the_assigned_values_and_says_so(caplog):
    m = oscillator()
    before = describe(m)
    result = ps.solve(game := ps.Game(m))
    low, high = result.bounds(m.p, 1)
    assert result.certified and low <= 2 * math.cos(1) <= high < low + 1e-4
    (line,) = result.assumptions
    assert "assigned values p[0] = 2, v[0] = 0" in line
    assert line in str(game) and caplog.text.count(line) == 1
    assert describe(m) == before


@pytest.mark.parametrize(("floor", "holds"), [(1.08, True), (1.081, False)])
def test_limits_are_checked_from_that_start(floor, holds):
    assert ps.solve(ps.Game(oscillator(bounds=(floor, None)))).certified == holds


def test_an_initial_condition_comes_before_the_assigned_value():
    m = oscillator()
    m.start = pyo.Constraint(expr=m.v[0] == 3)
    problem = ps.Game(m).read()
    assert value_at(problem, problem.start).tolist() == [2, 3]
    assert "v[0]" not in problem.assumptions[0]


@pytest.mark.parametrize(
    "addition",
    [
        lambda m: pyo.Objective(expr=m.p[1]),
        lambda m: pyo.Constraint(expr=m.p[1] == 1),
        lambda m: pyo.Constraint(expr=m.p[0] + m.v[0] == 2),
        lambda m: pyo.Constraint(expr=pyo.inequality(1, m.p[0], 3)),
    ],
    ids=["objective", "terminal condition", "line of starts", "range of starts"],
)
def test_a_start_that_may_be_an_unknown_is_refused(addition):
    m = oscillator()
    m.addition = addition(m)
    with pytest.raises(ModelError, match=r"nothing determines p\[0\], v\[0\].*only a guess"):
        ps.Game(m)


@pytest.mark.parametrize("player", ["leader", "follower"])
def test_a_game_with_a_player_is_refused(player):
    m = oscillator(bounds=(-3, 3))
    with pytest.raises(ModelError, match=r"nothing determines v\[0\].*only a guess"):
        ps.Game(m, **{player: m.p[0]})


def test_a_guess_or_a_missing_value_is_refused():
    unset = oscillator()
    unset.v[0].value = None
    for m in (oscillator(initialize=2), unset):
        with pytest.raises(ModelError, match=r"nothing determines p\[0\], v\[0\]"):
            ps.Game(m)
