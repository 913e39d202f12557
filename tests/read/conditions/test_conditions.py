"""Whose each condition is, and the states that reading adds."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

from pyomo_stackelberg.read import Game
from tests.read.support.problem_values import box_of, conditions_at, value_at
from tests.read.support.speed_limit_game import play, push, speed_limit_model, with_speed

Skip = pyo.Constraint.Skip


def test_names_and_timing_of_limits():
    m = speed_limit_model()
    m.box = pyo.Constraint([2], m.t, rule=lambda m, i, t: (-i, m.p[t], i + t))
    m.last = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= 0 if t == 2 else Skip)
    m.mixed = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] <= 1)
    m.p.setlb(0)
    m.p[2].setub(7)
    problem = play(m).read()
    assert conditions_at(problem, problem.limits, t=1, x=[1, 2], u=[3], w=[4]) == pytest.approx(
        {
            ("box[2,:] (lower)", "path"): -3,
            ("box[2,:] (upper)", "path"): -2,
            ("mixed", "path"): 6,
            ("lower bound of p", "path"): -1,
            ("upper bound of p[2]", "end"): -6,
            ("last[2]", "end"): 2,
        }
    )


def test_rule_that_tightens_at_the_end():
    m = speed_limit_model("speed_limit")
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= (0.5 if t < 2 else 0))
    problem = play(m).read()
    expected = {("speed_limit", "path"): 0.5, ("speed_limit[2]", "end"): 1}
    assert conditions_at(problem, problem.rules, x=[0, 1]) == expected


def test_bound_on_a_derivative_is_the_leaders():
    m = speed_limit_model("speed")
    m.dv[:].setub(0.3)
    problem = with_speed(lambda m, t: m.dv[t] == m.throttle[t], m).read()
    assert [limit.name for limit in problem.limits] == ["upper bound of dv"]
    assert box_of(problem, problem.follower).tolist() == [[-1, 1]]


def test_state_at_an_interior_time():
    m = speed_limit_model("distance", points=(0, 0.5, 2))
    m.gate = pyo.Constraint(expr=m.dp[0.5] <= 0.1)
    m.distance = pyo.Objective(expr=m.p[2] - 3 * m.v[0.5])
    problem = play(m).read()
    assert problem.state_names == ("p", "v", "v at t = 0.5")
    point = {"x": [1, 2, 3], "u": [4], "w": [5]}
    assert list(value_at(problem, problem.rate, t=0.4, **point)) == [4, 18, 18]
    assert list(value_at(problem, problem.rate, t=0.6, **point)) == [4, 18, 0]
    assert value_at(problem, problem.payoff, x=[1, 2, 3]) == -8
    assert conditions_at(problem, problem.limits, x=[1, 2, 3]) == {("gate", "end"): 2.9}


def test_defined_variable_with_its_own_value_at_the_end():
    m = speed_limit_model("distance")
    m.y = pyo.Var(m.t)
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == (t if t < 2 else 7) * m.p[t])
    m.distance = pyo.Objective(expr=m.y[2])
    problem = play(m).read()
    assert value_at(problem, problem.payoff, x=[2, 0]) == 14
    assert value_at(problem, problem.outputs["y"], t=1.5, x=[2, 0]) == pytest.approx(3)


def test_start_given_through_a_defined_variable():
    m = speed_limit_model("start")
    m.y = pyo.Var(m.t)
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.p[t] + math.cos(t))
    m.y[0].fix(7)
    m.dp[0].fix(0.25)
    problem = play(m).read()
    np.testing.assert_allclose(value_at(problem, problem.start), [3, 0.25])


def test_indexed_integrals_in_a_budget():
    m = speed_limit_model()
    m.effort = dae.Integral(m.t, [1, 2], wrt=m.t, rule=lambda m, t, i: t * m.brake[t] ** i)
    m.budget = pyo.Constraint(expr=m.effort[2] <= 3)
    problem = play(m).read()
    assert problem.state_names == ("p", "v", "effort[2]")
    assert value_at(problem, problem.rate[2], t=0.5, u=[3]) == pytest.approx(9)
    assert conditions_at(problem, problem.limits, x=[0, 0, 1]) == {("budget", "end"): -2}


def test_initial_values_of_both_players():
    m = speed_limit_model("start")
    m.p.setlb(-1)
    m.p[0].setub(0.2)
    m.v.setlb(-4)
    problem = Game(m, [m.brake, m.v[0]], [m.throttle, m.p[0]], m.speed_limit).read()
    assert (problem.leader.names, problem.follower_constants.names) == (
        ("brake", "v[0]"),
        ("p[0]",),
    )
    assert (problem.leader.lower[1], problem.leader.upper[1]) == (-4, math.inf)
    assert box_of(problem, problem.follower_constants).tolist() == [[-1, 0.2]]
    assert list(value_at(problem, problem.start, u=[0, 3], v=[4])) == [4, 3]
    assert problem.state_names == ("p", "v")
    assert [limit.name for limit in problem.limits] == ["lower bound of p", "lower bound of v"]


def test_disc_of_initial_states_and_a_limit_on_the_distance_from_it():
    m = speed_limit_model("start")
    m.disc = pyo.Constraint(expr=(m.p[0] - 1) ** 2 + 4 * m.v[0] ** 2 <= 1)
    m.near = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= m.p[0] + 3)
    problem = Game(m, m.brake, [m.throttle, m.p[0], m.v[0]]).read()
    np.testing.assert_allclose(box_of(problem, problem.follower_constants), [[0, 2], [-0.5, 0.5]])
    assert conditions_at(problem, problem.rules, v=[1, 1]) == {("disc", "start"): 3}
    assert problem.state_names == ("p", "v", "p[0] (constant)")
    assert conditions_at(problem, problem.limits, x=[9, 0, 1])["near", "path"] == 5


def test_followers_constant_is_carried_by_a_state():
    m = speed_limit_model("speed")
    m.drag = pyo.Var(bounds=(1, 2))
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == push(m, t) - m.drag * m.v[t])
    problem = Game(m, m.brake, [m.throttle, m.drag]).read()
    assert list(value_at(problem, problem.start, v=[1.5])) == [0, 0, 1.5]
    assert list(value_at(problem, problem.rate, x=[0, 2, 3], u=[0], w=[1])) == [4, -10, 0]
    assert "drag" not in problem.outputs


def test_powerless_follower_allows_terminal_equalities():
    m = speed_limit_model()
    m.throttle.setlb(1)
    m.p[2].fix(3)
    problem = play(m).read()
    assert problem.w.numel() == 0
    assert value_at(problem, problem.outputs["throttle"]) == 1
    assert [(limit.when, limit.equality) for limit in problem.limits] == [("end", True)] * 2
    assert sorted(value_at(problem, c.expression, x=[5, 0])[0] for c in problem.limits) == [-2, 2]


def test_fixed_input_is_a_number(caplog):
    m = speed_limit_model()
    m.dbrake = dae.DerivativeVar(m.brake)
    m.brake.fix(0.25)
    problem = play(m).read()
    assert problem.leader.names == ()
    assert list(value_at(problem, problem.rate, x=[0, 0], w=[1])) == [0, 2.5]
    assert "brake is fixed, so the leader does not choose it" in caplog.text


def test_feedback_law_turns_bounds_into_limits():
    m = speed_limit_model()
    m.gain, m.offset = pyo.Var(initialize=-2), pyo.Var(m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.brake[t] == m.gain * m.v[t] + m.offset[t])
    problem = Game(m, [m.gain, m.offset], m.throttle, m.speed_limit).read()
    np.testing.assert_equal(problem.leader.guess, [-2, np.nan])
    assert conditions_at(problem, problem.limits, x=[0, 2], u=[3, 1]) == {
        ("lower bound of brake", "path"): -7.5,
        ("upper bound of brake", "path"): 6.5,
    }


def test_bounds_that_vary_in_time():
    m = speed_limit_model("bounds")
    m.power = pyo.Constraint(m.t, rule=lambda m, t: (-1, m.throttle[t], 1 + t))
    m.fade = pyo.Constraint(m.t, rule=lambda m, t: m.brake[t] >= -0.1 * t)
    problem = play(m).read()
    np.testing.assert_allclose(box_of(problem, problem.follower, t=0.5), [[-1, 1.5]])
    assert -0.21 < problem.leader.lower[0] <= -0.2
    limits = conditions_at(problem, problem.limits, t=1, u=[0])
    assert limits == pytest.approx({("fade", "path"): -0.1})


def test_bound_that_stops_and_bounds_that_cross():
    m = speed_limit_model()
    m.early = pyo.Constraint(m.t, rule=lambda m, t: m.throttle[t] >= 0 if t < 1 else Skip)
    m.fade = pyo.Constraint(m.t, rule=lambda m, t: m.throttle[t] <= 3 - 1.4 * t)
    problem = Game(m, m.brake, m.throttle).read()
    assert box_of(problem, problem.follower).tolist() == [[-1, 1]]
    rules = conditions_at(problem, problem.rules, t=1.5, w=[-0.5])
    assert rules["fade", "path"] == pytest.approx(-1.4)
    assert {rule.name: rule.windows for rule in problem.rules} == {
        "early": ((0, 0.5),),
        "fade": None,
    }


def _two_inputs(rules):
    m = speed_limit_model("bounds")
    m.gust = pyo.Var(m.t)
    m.rules = pyo.Constraint(
        range(len(rules)), m.t, rule=lambda m, i, t: rules[i](m.throttle[t], m.gust[t], t)
    )
    return Game(m, m.brake, [m.throttle, m.gust]).read()


def _turning_ellipse(a, b, t):
    cos, sin = math.cos(2 * t), math.sin(2 * t)
    return (cos * a + sin * b) ** 2 / 9 + (cos * b - sin * a) ** 2 <= 1


def _diamond(size):
    return [lambda a, b, t, i=i, j=j: i * a + j * b / 2 <= size for i in (1, -1) for j in (1, -1)]


@pytest.mark.parametrize(
    ("rules", "reach"),
    [
        ([lambda a, b, t: a**2 + a * b + b**2 <= 3], [2, 2]),
        ([_turning_ellipse], [3, 3]),
        (_diamond(1), [1, 2]),
        (_diamond(1e-9), [1e-9, 2e-9]),
        ([lambda a, b, t: a**2 <= 4, lambda a, b, t: (-1, a - b, 1)], [2, 3]),
    ],
)
def test_outer_box_from_constraints(rules, reach):
    problem = _two_inputs(rules)
    ratios = box_of(problem, problem.follower) / np.outer(reach, [-1, 1])
    assert ((ratios >= 1) & (ratios < 1.03)).all()
    assert len(problem.rules) >= len(rules)


def test_equality_among_the_followers_inputs_on_an_interval():
    problem = _two_inputs(
        [lambda a, b, t: a**2 + b**2 <= 1, lambda a, b, t: a == b if t < 1 else Skip]
    )
    halves = [rule.expression for rule in problem.rules if rule.equality]
    assert sorted(value_at(problem, half, 0.5, w=[3, 1])[0] for half in halves) == [-2, 2]
    assert [rule.windows for rule in problem.rules if rule.equality] == [((0, 0.5),)] * 2


def test_start_on_a_bound_up_to_rounding():
    m = speed_limit_model()
    m.p[0].fix(0.1 + 0.2)
    m.p.setub(0.3)
    m.funnel = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] >= -math.sin(t))
    assert [limit.name for limit in play(m).read().limits] == ["funnel", "upper bound of p"]


def test_no_players_and_no_objective():
    m = speed_limit_model("distance")
    m.brake.fix(0)
    m.throttle.fix(1)
    problem = Game(m).read()
    assert (problem.sense, problem.u.numel(), problem.w.numel()) == (0, 0, 0)
    assert value_at(problem, problem.payoff) == 0
