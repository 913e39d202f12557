"""The search by scenarios: starts, units, the leader's pieces, equalities and stiff modes."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import pyomo_stackelberg as ps
from pyomo_stackelberg import deadline
from pyomo_stackelberg.models import pendulum
from tests import games


def simulated(rate, start, signal, method="DOP853"):
    """The final state under a piecewise constant input."""
    for a, b in zip(signal.breaks, signal.breaks[1:], strict=False):
        u = signal((a + b) / 2)
        run = solve_ivp(lambda t, x, u=u: rate(x, u), (a, b), start, method, rtol=1e-12, atol=1e-14)
        start = run.y[:, -1]
    return start


def set_point():
    """Full speed for one of a hundred units of time, and then rest, which costs 1/3."""
    return games.make(
        100,
        {"x": lambda s: s.u},
        [0],
        {"u": (0, 1)},
        running_cost=lambda s: (s.x - 1) ** 2,
    )


def test_the_leaders_pieces_are_split_where_that_pays():
    result = ps.solve(set_point())
    assert 1 / 3 <= result.value <= 1.01 / 3
    assert len(result.mesh) < 60 and np.diff(result.mesh).max() == pytest.approx(5)
    assert "More pieces" not in result.message


def test_they_are_split_against_a_follower_with_state_constraints_too():
    odes = {"x": lambda s: s.u, "y": lambda s: s.w + s.u / 100}
    game = games.make(
        100,
        odes,
        [0, 0],
        {"u": (0, 1)},
        {"w": (-1, 1)},
        lambda s: s.y,
        running_cost=lambda s: (s.x - 1) ** 2,
        rules={"fence": lambda s: s.y**2 <= 0.01},
    )
    assert 1 / 3 + 0.1 <= ps.solve(game).value <= 1.03 * (1 / 3 + 0.1)


@pytest.mark.parametrize(("option", "count"), [("nfe", 20), ("leader_pieces", 10)])
def test_pieces_that_the_user_chose_stay_and_the_message_says_that_more_would_help(option, count):
    result = ps.solve(set_point(), **{option: count})
    assert result.value > 1.5 and len(result.strategy["u"].breaks) == count + 1
    assert f"Try a larger {option}." in result.message


def test_the_search_starts_from_the_users_discretisation():
    game = set_point()
    pyo.TransformationFactory("dae.finite_difference").apply_to(game.model, nfe=200)
    result = ps.solve(ps.Game(game.model, game.model.u))
    assert np.isin(np.arange(201) / 2, result.mesh.round(9)).all()
    assert result.value == pytest.approx(1 / 3, rel=1e-4)


def test_an_obstacle_dead_ahead_is_passed():
    odes = {
        "x": lambda s: pyo.cos(s.heading),
        "y": lambda s: pyo.sin(s.heading) + s.w,
        "heading": lambda s: s.u,
    }
    game = games.make(
        7,
        odes,
        [0, 0, 0],
        {"u": (-1, 1)},
        {"w": (-0.02, 0.02)},
        lambda s: s.x,
        limits={"outside": lambda s: (s.x - 3) ** 2 + s.y**2 >= 1},
        sense=pyo.maximize,
    )
    # The shortest way to the disc's edge alone costs 3 - sqrt(8) of the 7.
    assert 6.7 <= ps.solve(game, starts=1).value <= 7 - (math.sqrt(10) - 3)


def test_a_temperature_without_an_upper_bound():
    def rate(c, temp):
        first, second = pyo.exp(42 - 16000 / temp) * c[0] ** 2, pyo.exp(28 - 11500 / temp) * c[1]
        return -first, first - second

    def least_yield(temp):
        run = solve_ivp(lambda t, c: rate(c, temp), (0, 2000), [0.9, 0], rtol=1e-10, atol=1e-12)
        return run.y[1, -1]

    game = games.make(
        2000,
        {name: lambda s, k=k: rate((s.a, s.b), s.temp)[k] for k, name in enumerate("ab")},
        [lambda s: s.charge, 0],
        {"temp": (0, None)},
        {"charge": (0.9, 1.1)},
        lambda s: s.b,
        constants=["temp", "charge"],
        sense=pyo.maximize,
    )
    game.model.temp.value = 340
    best = -minimize_scalar(lambda temp: -least_yield(temp), bounds=(300, 340)).fun
    assert 0.99 * best <= ps.solve(game).value <= best + 1e-8


def test_a_free_final_time_needs_no_bounds_and_may_end_on_a_states_bound():
    game = games.make(
        1,
        {"p": lambda s: s.span * s.v, "v": lambda s: s.span * s.u},
        [0, 0],
        {"u": (-1, 1), "span": (None, None)},
        payoff=lambda s: s.span,
        constants=["span"],
        limits={"forwards": lambda s: s.v >= 0, "short": lambda s: (0, s.p, 50)},
        final_limits={"there": lambda s: s.p == 50, "still": lambda s: s.v == 0},
    )
    assert ps.solve(game).value == pytest.approx(2 * math.sqrt(50), rel=1e-5)


def latch(strength, target=1):
    return games.make(
        2,
        {"p": lambda s: s.v, "v": lambda s: s.u + 20 * (s.p - s.p**3)},
        [-1, 0],
        {"u": (-strength, strength)},
        running_cost=lambda s: s.u**2,
        final_limits={"there": lambda s: s.p == target, "still": lambda s: s.v == 0},
    )


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"])
def test_a_terminal_equality_is_met_in_sensitive_dynamics(scheme):
    result = ps.solve(latch(20), scheme=scheme, nfe=20)
    assert result.value <= 61.42
    end = simulated(lambda x, u: (x[1], u + 20 * (x[0] - x[0] ** 3)), [-1, 0], result.strategy["u"])
    assert end == pytest.approx([1, 0], abs=1e-7)
    assert "follower" not in result.message and "reply" not in result.message


def test_a_target_out_of_reach_blames_no_follower():
    result = ps.solve(latch(0.1), starts=1)
    assert result.status is ps.Status.CONSTRAINT_NOT_MET and "there" in result.message
    assert "follower" not in result.message and "feedback" not in result.message


def test_an_unstable_plant_is_kept_within_its_limits_without_a_follower():
    """An error of 1e-7 in the collocation would grow to a tenth of the limit."""
    game = games.make(
        3,
        {"x": lambda s: 4 * pyo.sin(s.x) + s.u},
        [0.1],
        {"u": (-2, 2)},
        payoff=lambda s: s.x,
        running_cost=lambda s: s.u**2 / 100,
        limits={"upright": lambda s: (-0.2, s.x, 0.2)},
    )
    result = ps.solve(game)
    (end,) = simulated(lambda x, u: 4 * np.sin(x) + u, [0.1], result.strategy["u"])
    assert result.value < -0.199 and end == pytest.approx(-0.2, abs=1e-3)


@pytest.mark.parametrize("speed", [1e4, 1e7])
def test_a_fast_actuator_costs_no_more_elements(speed):
    odes = {"a": lambda s: speed * (s.u + s.w - s.a), "x": lambda s: s.a - s.x}
    game = games.make(1, odes, [0, 0], {"u": (-2, 2)}, games.UNIT, lambda s: s.x)
    result = ps.solve(game)
    exact = speed / (speed - 1) * math.exp(-1) - 1
    assert exact <= result.value <= exact + 2e-3
    assert len(result.mesh) < 40


def test_the_rows_between_element_ends_come_back_when_a_limit_needs_them():
    """With so many limits, each starts with a row only where an element ends."""
    far = {f"far{k}": lambda s, k=k: s.p <= 50 + k for k in range(12)}
    game = games.make(
        1,
        {"p": lambda s: s.v, "v": lambda s: s.u},
        [0, 1],
        {"u": (None, None)},
        running_cost=lambda s: s.u**2 / 2,
        limits={"wall": lambda s: s.p <= 0.2, **far},
        final_limits={"back": lambda s: s.p == 0, "turned": lambda s: s.v == -1},
    )
    # Bryson and Denham's problem, whose trajectory touches the wall at one time.
    exact = 2 + 6 * (1 - 4 * 0.2) ** 2
    assert exact <= ps.solve(game, nfe=21).value <= 1.005 * exact


def test_the_alternation_goes_on_where_ipopt_fails_on_the_nominal_problem():
    """The best input is zero, where the root has no slope."""
    odes = {"h": lambda s: pyo.sqrt(s.u) + s.w - s.h}
    game = games.make(2, odes, [1], {"u": (0, 1)}, {"w": (-0.1, 0.1)}, lambda s: (s.h - 0.1) ** 2)
    exact = (0.9 * math.exp(-2)) ** 2
    assert exact <= ps.solve(game, starts=1).value <= 1.02 * exact


def test_a_game_with_nothing_to_optimise_keeps_its_first_guess(caplog):
    caplog.set_level("INFO")
    game = games.make(1, {"x": lambda s: s.u - s.x}, [0], {"u": (0, 2)}, None, lambda s: 1)
    result = ps.solve(game)
    assert result.certified and "nominal" not in caplog.text
    assert result.response[game.model.x](1) == pytest.approx(1 - math.exp(-1))


def test_a_first_guess_that_escapes_gives_way_to_the_search():
    """With u = 1, x is tan(t), which escapes at t = 1.57. With u <= 0 it stays finite."""
    game = games.make(2, {"x": lambda s: s.u + s.x**2}, [0], {"u": (-1, 3)}, None, lambda s: 1)
    assert ps.solve(game).certified


def test_a_payoff_far_below_its_range_still_gets_its_pieces():
    """x can follow the ramp exactly, so all of the cost comes from the pieces.

    On n equal pieces with exact ends it is 1 / (120 n**4), which is 5e-8 for the first mesh.
    """
    odes = {"x": lambda s: s.u, "clock": lambda s: 1}
    error = lambda s: (s.x - s.clock**2 / 2) ** 2  # noqa: E731
    game = games.make(1, odes, [0, 0], {"u": (0, 1)}, running_cost=error)
    assert 0 <= ps.solve(game).value < ps.solve(game, nfe=20).value / 2


def test_a_search_that_is_cut_short_is_not_converged(monkeypatch):
    """The clock stands still, but for a jump past the time to stop improving."""
    readings = iter(range(10**9))
    clock = deadline.time.monotonic()
    monkeypatch.setattr(deadline.time, "monotonic", lambda: clock + 700 * (next(readings) > 900))
    result = ps.solve(pendulum.build(), time_limit=1000)
    assert result.certified and not result.converged
    assert "cut short" in result.message
    monkeypatch.undo()
    assert ps.solve(pendulum.build(), time_limit=1000).converged
