import math
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pyomo_stackelberg as ps
from pyomo_stackelberg.models import paper, pendulum
from tests import games

METHODS = ["alternating", "simultaneous"]


@pytest.fixture(scope="module")
def solved():
    game = paper.build()
    return game.model, ps.solve(game)


def failure_time(result):
    return float(re.search(r"at t = ([\d.]*\d)", result.message)[1])


def test_the_papers_game(solved):
    m, result = solved
    assert result.certified
    assert -3.4851 <= result.value <= -3.475
    assert result.response.value == pytest.approx(-3.485, abs=2e-4)
    assert result.gap == pytest.approx(result.value - result.response.value)
    assert result.strategy[m.u1](np.linspace(0, 1.5, 7)) == pytest.approx(-1.4, abs=1e-4)
    assert "simultaneous" not in result.timings


def test_the_response_is_a_legal_solution_of_the_ode(solved):
    m, result = solved
    u1, u2 = result.strategy[m.u1], result.response[m.u2]

    def rate(t, x):
        return [x[0] + x[1] / 2 + u1(t), 1.5 * x[0] + x[1] + u2(t)]

    end = solve_ivp(rate, (0, 1.5), [0, 0], rtol=1e-8, atol=1e-9).y[:, -1]
    assert end[0] - end[1] == pytest.approx(result.response.value, abs=1e-4)
    times = np.linspace(0, 1.5, 2001)
    assert ellipse_level(times, result.response.states(times)).max() <= 1 + 1e-7


def ellipse_level(times, states):
    cos, sin = np.cos(np.pi * times / 2), np.sin(np.pi * times / 2)
    R = np.array([[1.05 * cos, -0.95 * sin], [1.05 * sin, 0.95 * cos]]).transpose(2, 0, 1)
    offset = np.linalg.solve(R, states[..., None])[..., 0] - paper.CENTRE
    return (offset @ np.linalg.inv(paper.SHAPE) * offset).sum(-1)


def test_ten_thousand_legal_trajectories_lie_in_both_tubes(solved):
    m, result = solved
    times = np.linspace(0, 1.5, 16)
    states = np.array([sample.states(times) for sample in result.sample(10_000)])
    assert ellipse_level(times, states).max() <= 1 + 1e-7
    assert len(np.unique(states[:, -1, 1].round(9))) > 7000
    low, high = result.bounds(m.x2, times)
    assert ((low <= states[..., 1]) & (states[..., 1] <= high)).all()
    for k, time in enumerate(times):
        assert result.forward(time).contains(states[:, k]).all()
        assert result.backward(time).contains(states[:, k]).all()
    assert not result.backward(1.5).contains([-6, -6])
    assert not result.forward(0).contains([0, 1e-3])


def test_bounds_at_one_time_are_tight(solved):
    m, result = solved
    for variable, (least, most) in ((m.x1, (-3.755, -3.136)), (m.x2, (0.025, 1.919))):
        low, high = result.bounds(variable, 1.5)
        assert least - 0.02 <= low <= least + 1e-3
        assert most - 1e-3 <= high <= most + 0.02


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"])
def test_problem_26_converges_and_its_own_tubes_certify(scheme):
    result = ps.solve(paper.build(), method="simultaneous", nfe=20, ncp=3, scheme=scheme)
    assert (result.certified, result.method, result.converged) == (True, "simultaneous", True)
    assert -3.4851 <= result.value <= -3.40
    (plan,) = result._record.proposal.tubes
    assert plan.backward and plan.clip


def test_a_gap_tolerance_is_met():
    result = ps.solve(paper.build(), gap_tolerance=0.002, method="alternating")
    assert result.gap <= 0.002
    assert result.value >= -3.4851


def test_the_papers_game_without_the_followers_constraint():
    assert -0.1715 <= ps.solve(paper.build(False)).value <= -0.1714 + 0.002


def test_an_idle_leader_breaks_the_papers_box():
    game = paper.build()
    result = ps.evaluate(game, [(game.model.u1, 0)])
    assert (result.status, result.value, result.gap) == (
        ps.Status.CONSTRAINT_NOT_MET,
        math.inf,
        math.inf,
    )
    assert "upper bound of x2" in result.message
    assert result.counterexample[game.model.x2](failure_time(result)) == pytest.approx(
        7.241, abs=0.05
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (games.speed_limit, 0.75),
        (lambda: games.speed_limit(False), 1),
        (games.trap, -1),
        (games.funnel, 0.2),
    ],
)
def test_exact_values_are_approached_and_never_passed(build, exact, method):
    result = ps.solve(build(), method=method)
    assert exact - 1e-6 <= result.value <= exact + 0.02
    assert (result.method, result.converged) == (method, True)


@pytest.mark.parametrize(("ceiling", "holds"), [(0.5, True), (0.49, False)])
def test_the_leader_may_rely_on_the_followers_rule(ceiling, holds):
    game = games.speed_limit(limits={"ceiling": lambda s: s.v <= ceiling})
    result = ps.evaluate(game, {"u": -0.5}, method="alternating")
    assert result.certified == holds
    assert holds or ("ceiling" in result.message and 0.98 <= failure_time(result) <= 2)


@pytest.mark.parametrize(("push", "legal"), [(-1.99, True), (-2.001, False), (-3, False)])
def test_the_leader_must_leave_a_legal_reply(push, legal):
    result = ps.evaluate(games.trap(), {"u": push}, method="alternating")
    assert result.status is (ps.Status.CERTIFIED if legal else ps.Status.NO_LEGAL_REPLY)
    assert legal or (
        "pen" in result.message and 0.5 <= failure_time(result) <= 1 and result.response is None
    )


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_the_funnel_needs_the_backward_tube(method, squared):
    assert ps.solve(games.funnel(0.65, squared), method=method).certified
    result = ps.solve(games.funnel(0.58, squared), method=method)
    assert result.status is ps.Status.CONSTRAINT_NOT_MET
    assert "corridor" in result.message
    assert 0.58 <= failure_time(result) <= 0.62
    assert abs(result.counterexample["x"](failure_time(result))) > 0.58


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("build", "reached", "goal"),
    [
        (pendulum.build, -1.4557, -1.44),
        (lambda: pendulum.build(0.2), -1.2484, -1.2),
        (games.fishery, 1.2621, 1.268),
    ],
)
def test_nonlinear_games_beat_global_hessian_bounds(build, reached, goal, method):
    result = ps.solve(build(), method=method)
    assert reached <= result.value <= goal
    assert result.response.value == pytest.approx(reached, abs=1e-3)
    assert (result.method, result.converged) == (method, True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("follower", [True, False])
def test_a_powerless_follower_leaves_optimal_control(follower, method):
    result = ps.solve(games.powerless(follower), method=method)
    assert math.tanh(1) <= result.value <= math.tanh(1) + 2e-4
    assert result.gap < 1e-6
