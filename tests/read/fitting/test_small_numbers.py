"""No number is dropped for being small beside another, in its row or at another time."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_stackelberg.errors import ModelError
from pyomo_stackelberg.read import Game
from tests.read.support.problem_values import box_of, conditions_at, value_at
from tests.read.support.speed_limit_game import play, push, speed_limit_model, with_speed
from tests.read.support.wind_spellings import windy

TIMES = [1e-7, 1e-3, *np.random.default_rng(2).uniform(0, 2, 40), 2 - 1e-6]
FACTORS = {
    "tiny_wave": lambda f, t: 3e-19 * (2 + f.sin(25 * t)),
    "decay": lambda f, t: f.exp(-45 * t),
    "growth": lambda f, t: 1e-15 * f.exp(31 * t),
    "heating": lambda f, t: 1e9 * f.exp(-9000 / (120 + 200 * t)),
    "far_side_of_a_bell": lambda f, t: f.exp(-((t / 0.25) ** 2)),
    "tiny_after_a_step": lambda f, t: 1e12 if t < 0.4 else 1e-15 * (2 + f.cos(9 * t)),
    "tiny_steps": lambda f, t: 1 if t < 0.4 else 1e-16 if f.cos(t) > 0.3 else 2e-16,
    "ramp_from_nearly_zero": lambda f, t: 1e-9 + t,
    "high_power": lambda f, t: (t + 1e-3) ** 9,
}


@pytest.mark.parametrize("library", [math, pyo])
@pytest.mark.parametrize("name", FACTORS)
def test_coefficient_is_right_at_each_time(name, library):
    problem = windy(lambda m, t: FACTORS[name](library, t) * m.p[t] ** 2).read()
    read = [value_at(problem, problem.rate[1], t, [1, 0], [0], [0])[0] / 2 for t in TIMES]
    np.testing.assert_allclose(read, [FACTORS[name](math, t) for t in TIMES], rtol=1e-8)


@pytest.mark.parametrize("library", [math, pyo])
def test_cancellation_is_not_chased(library):
    problem = windy(lambda m, t: (1 + library.tanh(40 * (t - 1))) * m.p[t]).read()
    assert len(problem.data.breaks) < 30


def test_series_that_differ_only_where_they_are_small():
    def wind(m, t):
        return (1 if t < 1 else 1e-15) * m.p[t] + (1 if t < 1 else 3e-15) * m.v[t]

    problem = windy(wind).read()
    assert value_at(problem, problem.rate[1], 1.5, [0, 1e15], [0], [0]) == pytest.approx(6)


def test_fading_mass_is_not_singular():
    problem = with_speed(lambda m, t: pyo.exp(-20 * t) * m.dv[t] == push(m, t)).read()
    rate = value_at(problem, problem.rate[1], 1.9, [0, 0], [0], [1])
    assert rate == pytest.approx(2 * math.exp(38), rel=1e-8)


def test_faded_coefficient_at_a_point():
    m = speed_limit_model("distance")
    m.y = pyo.Var(m.t)
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == pyo.exp(-20 * t) * m.p[t])
    m.distance = pyo.Objective(expr=m.y[2])
    problem = play(m).read()
    assert value_at(problem, problem.payoff, x=[math.exp(40), 0]) == pytest.approx(1)


@pytest.mark.parametrize("wave", [lambda t: 1, lambda t: 2 + pyo.sin(t), lambda t: 2 + math.sin(t)])
@pytest.mark.parametrize(("level", "change"), [(1e-15, 0.5), (1e12, 1e-11), (1, 0)])
def test_limit_that_tightens_slightly_at_the_end(wave, level, change):
    m = speed_limit_model()
    m.cap = pyo.Constraint(
        m.t, rule=lambda m, t: m.p[t] <= level * wave(t) * (1 - change * (t == 2))
    )
    assert [limit.when for limit in play(m).read().limits] == ["path"] + ["end"] * (change > 0)


@pytest.mark.parametrize("extra", [lambda p: 1e-25 * p**2, lambda p: pyo.exp(-1e8 * (p - 7) ** 2)])
def test_equality_that_nearly_repeats_another_is_not_dropped(extra):
    m = speed_limit_model()
    m.again = pyo.Constraint(m.t, rule=lambda m, t: 0.3 * m.dp[t] == 0.1 * 3 * m.v[t])
    assert play(m).read().limits == ()
    m.nearly = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t] + extra(m.p[t]))
    with pytest.raises(ModelError, match="nearly defines no variable"):
        play(m)


@pytest.mark.parametrize(
    ("value", "tight"), [(lambda t: 1e12, 1e12 - 1), (lambda t: pyo.sin(t), 1 - 1e-9)]
)
def test_settled_limit_that_is_barely_broken(value, tight):
    m = speed_limit_model()
    m.level, m.top = pyo.Var(m.t), pyo.Param(initialize=math.floor(tight) + 1, mutable=True)
    m.given = pyo.Constraint(m.t, rule=lambda m, t: m.level[t] == value(t))
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.level[t] <= m.top)
    assert play(m).read().limits == ()
    m.top = tight
    with pytest.raises(ModelError, match="cap cannot hold"):
        play(m)


def _with_throttle(*rules):
    m = speed_limit_model("bounds")
    m.set = pyo.Constraint(range(len(rules)), m.t, rule=lambda m, i, t: rules[i](m.throttle[t], t))
    return Game(m, m.brake, m.throttle).read()


def test_narrow_band_far_from_zero_is_not_a_point():
    problem = _with_throttle(lambda w, t: (1e12 + t, w, 1e12 + t + 1))
    assert np.ptp(box_of(problem, problem.follower, 1)) == pytest.approx(1, abs=1e-2)
    assert _with_throttle(lambda w, t: (1e12 + t, w, t + 1e12)).w.numel() == 0


def _dip(t):
    return 1e-5 + (t - 0.7123) ** 2


@pytest.mark.parametrize(
    ("rules", "reach"),
    [
        ([lambda w, t: _dip(t) * w**2 <= 1], 1e-5**-0.5),
        ([lambda w, t: (-1, _dip(t) * w, 1)], 1e5),
        ([lambda w, t: (w - 1e9) ** 2 <= 1e6], 1e9 + 1e3),
        ([lambda w, t: (w - 50 * pyo.sin(t)) ** 2 <= 1], 51),
    ],
)
def test_box_holds_the_set_between_samples(rules, reach):
    problem = _with_throttle(*rules)
    assert reach <= box_of(problem, problem.follower)[0, 1] < 1.05 * reach


def test_bound_with_a_sharp_dip_is_not_absorbed():
    m = speed_limit_model()
    m.room = pyo.Var(m.t)
    m.given = pyo.Constraint(m.t, rule=lambda m, t: _dip(t) * (2 - m.room[t]) == 1.9e-5)
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.brake[t] <= m.room[t])
    problem = play(m).read()
    assert conditions_at(problem, problem.limits, t=0.7123, u=[0.5]) == pytest.approx(
        {("cap", "path"): 0.4}
    )
