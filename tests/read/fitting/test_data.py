"""Data that vary in time are fitted closely, and narrow features are not missed."""

import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.interpolate import CubicSpline, interp1d

from pyomo_stackelberg.problem.magnitudes import choose_scaling
from tests.read.support.problem_values import conditions_at, random_points, value_at
from tests.read.support.speed_limit_game import play, speed_limit_model
from tests.read.support.wind_spellings import windy

TABLE = np.linspace(0, 2, 7), np.sin(np.arange(7))
LINES, SPLINE = interp1d(*TABLE), CubicSpline(*TABLE)
CENTRE, WIDTH = 1.2345, 1e-6
PULSES = {
    "comparison": lambda t: float(CENTRE - WIDTH < t < CENTRE + WIDTH),
    "numpy_scalars": lambda t: float(np.float64(CENTRE - WIDTH) < t <= np.float64(CENTRE + WIDTH)),
    "abs": lambda t: float(abs(t - CENTRE) < WIDTH),
    "square": lambda t: float((t - CENTRE) ** 2 < WIDTH**2),
    "max": lambda t: max(0, 1 - abs(t - CENTRE) / WIDTH),
    "gaussian": lambda t: math.exp(-(((t - CENTRE) / 1e-4) ** 2)),
    "interp": lambda t: np.interp(t, [CENTRE - WIDTH, CENTRE, CENTRE + WIDTH], [0, 1, 0]),
    "modulo": lambda t: float((t + WIDTH) % (CENTRE / 3) < 2 * WIDTH),
    "floor": lambda t: float(math.floor(50 * t) == 61),
    "untraced": lambda t: float(math.cos(t / CENTRE * 2 * math.pi) > 0.99995),
}
CURVES = {
    "fast": lambda t: math.sin(40 * t),
    "steep": lambda t: math.tanh(500 * (t - 1)),
    "root": math.sqrt,
    "untraced_kinks": lambda t: abs(math.sin(4 * t)),
    "untraced_table": lambda t: float(LINES(t)),
    "spline": lambda t: float(SPLINE(t)),
    "by_type": lambda t: t if isinstance(t, float) else 0,
}


def wind_of(problem, times):
    return [value_at(problem, problem.rate[1], t, [0, 0], [0], [0])[0] / 2 for t in times]


@pytest.mark.parametrize("name", PULSES)
def test_narrow_pulse(name):
    problem = windy(lambda m, t: PULSES[name](t)).read()
    times = [0.3, CENTRE - 0.02, CENTRE - WIDTH / 2, CENTRE + WIDTH / 3, 1.9]
    expected = [PULSES[name](t) for t in times]
    assert max(expected) > 0.5
    np.testing.assert_allclose(wind_of(problem, times), expected, atol=1e-8)


@pytest.mark.parametrize("name", CURVES)
def test_continuous_curve(name):
    problem = windy(lambda m, t: CURVES[name](t)).read()
    times = np.random.default_rng(0).uniform(0, 2, 100)
    np.testing.assert_allclose(wind_of(problem, times), list(map(CURVES[name], times)), atol=1e-10)
    assert list(problem.knots) == [0, 1]
    assert len(problem.data.breaks) < 70


def test_jumps_are_knots_but_kinks_are_not():
    problem = windy(lambda m, t: int(t / 0.5) + abs(t - 0.3)).read()
    assert list(problem.knots) == [0, 0.25, 0.5, 0.75, 1]
    assert problem.data.degree == 1


def test_step_at_either_end_has_no_effect():
    problem = windy(lambda m, t: 1 if 0 < t < 2 else 0).read()
    assert problem.d.numel() == 0
    assert wind_of(problem, [0, 2]) == [1, 1]


def test_impulse_beside_a_point_is_kept():
    problem = windy(lambda m, t: 1e9 if t < 1e-9 else 0).read()
    assert wind_of(problem, [5e-10, 2e-9]) == [1e9, 0]


@pytest.mark.parametrize("point", [1, 2])
@pytest.mark.parametrize("near", [math.isclose, lambda t, point: abs(t - point) < 1e-8])
def test_point_named_within_a_tolerance(near, point):
    m = speed_limit_model(points=(0, 1, 2))
    m.gate = pyo.Constraint(
        m.t, rule=lambda m, t: m.p[t] <= 3 if near(t, point) else pyo.Constraint.Feasible
    )
    m.fence = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= math.exp(t))
    problem = play(m).read()
    assert list(problem.knots) == [0, 0.5, 1]
    limits = conditions_at(problem, problem.limits, t=1.5, x=[1] * problem.x.numel())
    expected = {(f"gate[{point}]", "end"): -2, ("fence", "path"): 1 - math.exp(1.5)}
    assert limits == pytest.approx(expected, rel=1e-10)


def test_branches_with_different_terms():
    def wind(m, t):
        return pyo.log(m.v[t]) if t < 1 else t * m.p[t] * m.v[t] + pyo.sin(2 * m.p[t])

    problem = windy(wind).read()
    rate = [
        value_at(problem, problem.rate[1], t, [3, v], [0], [0]) for t, v in [(0.5, 2), (1.5, -2)]
    ]
    np.testing.assert_allclose(np.ravel(rate) / 2, [math.log(2), -9 + math.sin(6)])


def test_only_what_varies_is_data():
    def wind(m, t):
        return math.cos(t) * (m.p[t] - 2 * m.v[t]) + (math.sin(t) ** 2 + math.cos(t) ** 2)

    problem = windy(wind).read()
    assert problem.d.numel() == 1
    assert ca.jacobian(problem.rate, problem.x).nnz() == 3


def test_rotating_ellipse_stays_quadratic():
    def excess(p, v, t):
        turn = np.array([[math.cos(t), -math.sin(t)], [math.sin(t), math.cos(t)]])
        along, across = (turn[i, 0] * p + turn[i, 1] * v for i in range(2))
        return (along - t) ** 2 / 9 + across**2 - 1

    m = speed_limit_model("speed_limit")
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: excess(m.p[t], m.v[t], t) <= 0)
    problem = play(m).read()
    (rule,) = problem.rules
    assert ca.is_quadratic(rule.expression, problem.x)
    for point in random_points(problem):
        value = value_at(problem, rule.expression, **vars(point))
        np.testing.assert_allclose(value, excess(*point.x, point.t), atol=1e-10)


def test_rounding_noise_is_not_data():
    def disc(m, t):
        turn = np.array([[math.cos(t), -math.sin(t)], [math.sin(t), math.cos(t)]]) / 3
        shape, x = np.linalg.inv(turn @ turn.T), (m.p[t], m.v[t])
        return sum(shape[i, j] * (x[i] * x[j]) for i in range(2) for j in range(2)) <= 1

    m = speed_limit_model("speed_limit")
    m.speed_limit = pyo.Constraint(m.t, rule=disc)
    problem = play(m).read()
    assert problem.d.numel() == 0
    assert value_at(problem, problem.rules[0].expression, x=[1, 1]) == pytest.approx(17)


def test_condition_on_an_interval():
    m = speed_limit_model()
    m.gate = pyo.Constraint(
        m.t, rule=lambda m, t: pyo.sqrt(m.p[t]) <= 2 if 0.5 <= t <= 1 else pyo.Constraint.Skip
    )
    problem = play(m).read()
    assert list(problem.knots) == [0, 0.25, 0.5, 1]
    assert conditions_at(problem, problem.limits, t=0.7, x=[25, 0]) == {("gate", "path"): 3}
    assert problem.limits[0].windows == ((0.25, 0.5),)
    assert np.isfinite(value_at(problem, problem.limits[0].expression, t=1.5, x=[-4, 0]))
    scaled = choose_scaling(problem).apply(problem)
    assert scaled.limits[0].windows == ((0.25, 0.5),)
    assert conditions_at(scaled, scaled.limits, t=1.5, x=[-4, 0]) == {("gate", "path"): -1}


TRIGONOMETRIC = [
    f"{a}{name}{h}" for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")
]


@pytest.mark.parametrize("name", ["sqrt", "exp", "log", "log10", *TRIGONOMETRIC])
def test_smooth_function(name):
    point = 1.5 if name == "acosh" else 0.4
    problem = windy(lambda m, t: getattr(pyo, name)(m.p[t])).read()
    rate = value_at(problem, problem.rate[1], x=[point, 0], u=[0], w=[0])
    assert rate / 2 == pytest.approx(getattr(math, name)(point))


def test_powers_and_quotients():
    def formula(p, v, t):
        return p**2.5 + v**-2 + 2**p + p**v + p ** (1 + t) + 1 / (1 + p) + p / v

    problem = windy(lambda m, t: formula(m.p[t], m.v[t], t)).read()
    for point in random_points(problem):
        rate = value_at(problem, problem.rate[1], point.t, point.x, [0], [0])
        assert rate / 2 == pytest.approx(formula(*point.x, point.t))
