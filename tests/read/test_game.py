"""The Game itself: its keys, its summary, strategies, and what happens to the user's model."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.common.collections import ComponentMap

from pyomo_stackelberg.errors import ModelError
from pyomo_stackelberg.read import Game, load_values, name_of, read_strategy
from tests.read.support.model_snapshot import describe
from tests.read.support.problem_values import (
    assert_speed_limit_game,
    box_of,
    conditions_at,
    value_at,
)
from tests.read.support.speed_limit_game import play, push, speed_limit_model, with_speed
from tests.read.support.spellings import RESTATEMENTS, SPELLINGS
from tests.read.support.wind_spellings import WINDS


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("clean", ["p", "v"]),
        ("second_derivative", ["p", "dp"]),
        ("index_then_time", ["x[1,:]", "x[2,:]"]),
        ("time_then_index", ["x[:,1]", "x[:,2]"]),
        ("string_indices", ["x['far, away',:]", "x[fast,:]"]),
        ("time_after_tuples", ["x[car,1,:]", "x[car,2,:]"]),
        ("sub_blocks", ["integrator[1].x", "integrator[2].x"]),
        ("blocks_indexed_by_time", ["car[:].p", "car[:].v"]),
    ],
)
def test_states_are_named_keys(name, states):
    game = SPELLINGS[name]()
    assert list(game.read().state_names) == states
    assert [state.name for state in game.states] == states
    assert [name_of(state) for state in game.states] == states
    assert [name_of(state) for state in states] == states
    assert all(state[0].fixed for state in game.states)


def test_name_of_other_keys():
    m = SPELLINGS["index_then_time"]().model
    m.k = pyo.Var([1])
    keys = [m.x[1, :], pyo.Reference(m.x[1, :]), "x[1, :]", m.x[1, 0], m.k[1], "v[:]"]
    assert list(map(name_of, keys)) == ["x[1,:]", "x[1,:]", "x[1,:]", "x[1,0]", "k[1]", "v"]
    with pytest.raises(KeyError, match=r"covers 2 variables.*x\[1,:\]"):
        name_of(m.x)
    for key in (m.speed, 3):
        with pytest.raises(TypeError, match="is not a"):
            name_of(key)


@pytest.mark.parametrize(
    "build",
    [SPELLINGS["blocks_indexed_by_time"], SPELLINGS["expressions"], WINDS["mutable_default"][0]],
)
def test_reading_leaves_the_model_as_it_was(build):
    game = build()
    before = describe(game.model)
    game.read()
    assert describe(game.model) == before


def test_rule_that_uses_inert_components_leaves_them_as_they_were():
    m = speed_limit_model()
    m.walls = pyo.Set(m.t, initialize=lambda m, t: [1, 2])
    m.old = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= 1)
    m.old.deactivate()
    m.new = pyo.Constraint(m.t, rule=lambda m, t: m.old[t].body <= sum(m.walls[t]))
    problem = play(m).read()
    assert conditions_at(problem, problem.limits, x=[1, 0]) == {("new", "path"): -2}
    assert (len(m.walls), len(m.old)) == (2, 2)


def test_changes_count_at_the_next_reading():
    m = speed_limit_model("speed")
    m.gain = pyo.Param(initialize=0, mutable=True)
    game = with_speed(lambda m, t: m.dv[t] == push(m, t) + m.gain * pyo.cos(m.gain * t), m)
    assert_speed_limit_game(game.read())
    m.gain = 2
    assert_speed_limit_game(game.read(), lambda t: 2 * math.cos(2 * t))
    m.p[0].fix(3)
    m.throttle.setub(0.5)
    m.speed_limit.deactivate()
    problem = game.read()
    assert list(value_at(problem, problem.start)) == [3, 0]
    assert box_of(problem, problem.follower).tolist() == [[-1, 0.5]]
    assert problem.rules == ()


def test_point_added_after_construction():
    m = speed_limit_model()
    m.t.add(0.5)
    m.gate = pyo.Constraint(expr=m.p[0.5] <= 1)
    problem = play(m).read()
    assert list(problem.knots) == [0, 0.25, 1]
    assert conditions_at(problem, problem.limits, x=[0, 0, 3]) == {("gate", "end"): 2}


def test_threads_may_share_a_model():
    build, wind = WINDS["param_default"]
    game = build()
    with ThreadPoolExecutor(4) as pool:
        for problem in pool.map(Game.read, [game] * 4):
            assert_speed_limit_game(problem, wind)


def test_game_can_be_copied():
    game = SPELLINGS["clean"]()
    twin = copy.deepcopy(game)
    assert [state.name for state in twin.states] == ["p", "v"]
    game.model.p[0].fix(1)
    assert_speed_limit_game(twin.read())


def test_rules_of_steady_rows_run_a_fixed_number_of_times():
    calls = []
    m = speed_limit_model("speed")
    with_speed(lambda m, t: calls.append(t) or m.dv[t] == push(m, t), m)
    assert len(calls) <= 8


def test_reading_logs_nothing(caplog):
    m = speed_limit_model()
    m.row = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= pyo.value(t) + 1)
    play(m)
    assert not caplog.records


def test_summary():
    m = RESTATEMENTS["free_final_time"]().model
    m.fence = pyo.Constraint(expr=pyo.exp(m.p[2]) <= 9)
    assert str(Game(m, [m.brake, m.stretch], m.throttle, m.speed_limit)).splitlines() == [
        "Stackelberg game from t = 0 to 2",
        "Objective: linear; the leader minimises it and the follower maximises it",
        "States:",
        "  p: starts at 0, nonlinear (quadratic) dynamics",
        "  v: starts at 0, nonlinear (quadratic) dynamics",
        "Leader chooses:",
        "  brake in [-0.5, 0.5], varies in time",
        "  stretch in [1, 1.2], constant",
        "Follower chooses:",
        "  throttle in [-1, 1], varies in time",
        "Leader must ensure:",
        "  fence: nonlinear, at the end",
        "Follower must keep:",
        "  speed_limit: linear, along the path",
    ]


@pytest.fixture(scope="module")
def designed():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(1, 3))
    m.x, m.u, m.k = pyo.Var(m.t), pyo.Var([1, 2], m.t), pyo.Var()
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * sum(m.u[:, t]))
    return m, Game(m, [m.u, m.k, m.x[1]]).read()


def test_strategy_of_numbers(designed):
    m, problem = designed
    for strategy in (
        [(m.x[1], 4), (m.k, 3), (m.u, 2)],
        ComponentMap([(m.x[1], 4), (m.k, lambda t: 3), (m.u, np.float32(2))]),
        {"u[1, :]": 2, "u[2,:]": 2, "k": 3, "x[1]": 4},
    ):
        assert read_strategy(problem, strategy).coefficients.tolist() == [[[2, 2, 3, 4]]]


def test_strategy_of_functions(designed):
    m, problem = designed

    def blip(t):
        return float(2 <= float(t) < 2.000001)

    blip.breaks = np.array([1, 2, 2.000001, 3])
    pairs = [(m.u[1, :], math.sin), (m.u[2, :], blip), (m.k, 3), (m.x[1], 4)]
    series = read_strategy(problem, pairs)
    expected = [[math.sin(t), blip(t), 3, 4] for t in (1.4, 2.0000004)]
    np.testing.assert_allclose(series([0.2, 0.5000002]), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (lambda m: [(m.u, 0)], "leaves out k"),
        (lambda m: [(m.u, 0), (m.k, 0), (m.x, 0)], "sets x, which is not the leader's"),
        (lambda m: [(m.u, 0), (m.k, 0), (m.u[2, :], 0)], r"sets u\[2,:\] twice"),
        (lambda m: [(m.u, 0), (m.k, math.inf)], "for k is inf"),
        (lambda m: [(m.u, 0), (m.k, "high")], "for k gives no number"),
        (lambda m: [(m.u, 0), (m.k, lambda t: t)], "k is constant in time"),
        (lambda m: [(m.u, 0), (m.k, lambda t: math.log(2 - t))], "for k gives no number at t"),
        (lambda m: [(m.u, math.sin), (m.k, 0)], "key u covers 2 variables"),
        (lambda m: [(m.ode, 0)], "is not a variable"),
        (lambda m: [m.k, 0], "pairs"),
    ],
)
def test_bad_strategy(designed, strategy, message):
    m, problem = designed
    with pytest.raises(ModelError, match=message):
        read_strategy(problem, [(m.x[1], 0), *strategy(m)])


def test_load_values():
    m = speed_limit_model(points=(0, 1, 2))
    m.drag = pyo.Var(bounds=(0, 1))
    load_values(Game(m, m.brake, [m.throttle, m.drag]), lambda name, times: len(name) + times)
    assert [m.p[t].value for t in m.t] == [0, 2, 3]
    assert [m.dv[t].value for t in m.t] == [2, 3, 4]
    assert (m.throttle[1].value, m.drag.value) == (9, 6)
