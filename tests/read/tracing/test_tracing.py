"""What can be traced is read exactly and on no assumption; what cannot is named."""

import bisect
import functools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.interpolate import CubicSpline

from pyomo_stackelberg.errors import ModelError
from pyomo_stackelberg.problem import Piecewise
from pyomo_stackelberg.read import read_strategy, strategy_assumptions
from tests.read.support.problem_values import value_at
from tests.read.support.speed_limit_game import play, speed_limit_model
from tests.read.support.wind_spellings import windy

AT, HALF = 1.3779, 1e-8


def around(function):
    """A pulse of height 1 between the values that a monotone function has just beside AT."""
    low, high = sorted(function(AT + side * HALF) for side in (-1, 1))
    return lambda t: 1 if low < function(t) < high else 0


PULSES = {
    "square": around(lambda t: t**2),
    "product": around(lambda t: t * (t + 1) * t),
    "quotient": around(lambda t: 3 / (1 + t)),
    "root": around(lambda t: t**0.5),
    "exponent": around(lambda t: 2**t),
    "own_power": around(lambda t: t**t),
    "modulo_of_a_square": around(lambda t: t * t % 5),
    "pyomo_log": around(lambda t: pyo.log(1 + t)),
    "pyomo_atan": around(pyo.atan),
    "numpy_tanh": around(np.tanh),
    "numpy_log10": around(lambda t: np.log10(1 + t)),
    "numpy_polynomial": around(lambda t: np.polyval([1, 2, 3], t)),
    "numpy_array": around(lambda t: np.exp(t * np.array([1.0, 2.0])).sum()),
    "numpy_clip": around(lambda t: np.clip(t**3, 1, 5)),
    "table_of_a_square": lambda t: [0, 1, 0][
        bisect.bisect([(AT - HALF) ** 2, (AT + HALF) ** 2], t * t)
    ],
    "search_of_a_square": lambda t: (
        np.searchsorted([(AT - HALF) ** 2, (AT + HALF) ** 2], t * t) % 2
    ),
    "interp_of_a_square": lambda t: np.interp(t * t, AT**2 + np.array([-1e-5, 0, 1e-5]), [0, 1, 0]),
    "for_floats_only": lambda t: around(lambda t: t**3)(t) if isinstance(t, float) else 0,
    "nested": lambda t: (1 if pyo.sqrt(t - 1.3778) < 0.0101 else 0) if t**3 > 1.3778**3 else 0,
    "expanded_square": lambda t: 1 if t * t - 2 * AT * t + AT * AT < 1e-11 else 0,
    "crest": lambda t: 1 if pyo.sin(t * math.pi / 2 / AT) > 1 - 1e-11 else 0,
    "bell": lambda t: pyo.exp(-(((t * t - AT * AT) / 1e-5) ** 2)),
    "numpy_bell": lambda t: np.exp(-(((np.log(t + 1) - math.log(AT + 1)) / 1e-6) ** 2)),
    "two_steps": lambda t: (
        (pyo.tanh(1e6 * (t * t - 1.8986)) - pyo.tanh(1e6 * (t * t - 1.8987))) / 2
    ),
    "resonance": lambda t: 1 / (1 + 1e12 * (t**3 - AT**3) ** 2),
}


def wind_at(problem, times):
    return np.array([value_at(problem, problem.rate[1], t, [0, 0], [0], [0])[0] / 2 for t in times])


@pytest.mark.parametrize("name", PULSES)
def test_traced_pulse_on_a_wave(name):
    def wind(t):
        return PULSES[name](t) + pyo.cos(t)

    problem = windy(lambda m, t: wind(t)).read()
    times = [0.2, 1.9, *(AT + side * 10.0**-k for k in (2, 4.3, 5.2, 6.4, 9) for side in (-1, 1))]
    assert PULSES[name](AT) > 0.9
    np.testing.assert_allclose(wind_at(problem, times), list(map(wind, times)), atol=1e-8)
    assert problem.assumptions == ()


def test_branch_that_is_never_taken_leaves_nothing():
    problem = windy(lambda m, t: 1e9 if pyo.sin(t) > 1 + 1e-11 else 0).read()
    assert (problem.d.numel(), problem.assumptions, list(wind_at(problem, [1.57]))) == (0, (), [0])


def test_branch_behind_a_test_of_type():
    problem = windy(lambda m, t: PULSES["for_floats_only"](t)).read()
    assert (list(wind_at(problem, [1, AT])), problem.assumptions) == ([0, 1], ())


def test_traced_pulse_beside_sampled_data():
    problem = windy(lambda m, t: math.cos(t) + PULSES["square"](t) + PULSES["bell"](t + 1)).read()
    expected = [math.cos(t) + 1 for t in (AT, AT - 1)]
    np.testing.assert_allclose(wind_at(problem, [AT, AT - 1]), expected, atol=1e-8)


def _bell(m, t):
    return pyo.exp(-(((t * t - m.centre**2) / 1e-5) ** 2))


def _in_block(b, t):
    b.wind = pyo.Var()
    b.wind.fix(pyo.value(PULSES["bell"](t)))


CARRIERS = {
    "mutable_param": (lambda m: None, _bell),
    "param": (lambda m: pyo.Param(m.t, initialize=lambda m, t: PULSES["bell"](t)), None),
    "mutable_default": (
        lambda m: pyo.Param(m.t, default=lambda m, t: PULSES["bell"](t), mutable=True),
        None,
    ),
    "param_with_a_domain": (
        lambda m: pyo.Param(m.t, default=lambda m, t: PULSES["bell"](t), within=pyo.Reals),
        None,
    ),
    "expression": (lambda m: pyo.Expression(m.t, rule=_bell), None),
    "block": (lambda m: pyo.Block(m.t, rule=_in_block), lambda m, t: m.gust[t].wind),
    "fixed": (lambda m: pyo.Var(m.t, initialize=lambda m, t: PULSES["bell"](t)), None),
}


@pytest.mark.parametrize("name", CARRIERS)
def test_trace_passes_through_components(name):
    build, use = CARRIERS[name]

    def declare(m):
        m.centre = pyo.Param(initialize=AT, mutable=True)
        m.gust = build(m)
        if name == "fixed":
            m.gust.fix()

    problem = windy(use or (lambda m, t: m.gust[t]), declare).read()
    np.testing.assert_allclose(wind_at(problem, [AT, 1]), [1, 0], atol=1e-9)
    assert problem.assumptions == ()


def test_trace_passes_through_bounds_and_integrals():
    m = speed_limit_model("bounds", "throttle", "speed", "distance")
    m.centre = pyo.Param(initialize=AT, mutable=True)
    m.throttle = pyo.Var(
        m.t, bounds=lambda m, t: (-1, 1 + _bell(m, t)), within=pyo.NonNegativeReals
    )
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.brake[t] + m.throttle[t])
    m.toll = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: _bell(m, t) * m.v[t] ** 2)
    m.cost = pyo.Objective(expr=m.toll)
    problem = play(m).read()
    assert value_at(problem, problem.follower.upper, AT) == pytest.approx(2)
    assert value_at(problem, problem.rate[2], AT, x=[0, 3, 0]) == pytest.approx(18)
    assert problem.assumptions == ()


def _catching(t):
    try:
        return t.hex() and 1.0
    except AttributeError:
        return 0.0


SAMPLED = {
    "math": math.cos,
    "float": lambda t: float(t) ** 2,
    "spline": lambda t: float(CubicSpline([0, 1, 2], [0, 1, 0])(t)),
    "text": lambda t: float(f"{t:.0f}"),
    "constant_as_far_as_seen": lambda t: 0 * math.exp(t),
    "by_type": lambda t: t if type(t) is float else 0,
    "caught_error": lambda t: _catching(t * 1.0),
    "cached": functools.cache(lambda t: 2 * t),
}


@pytest.mark.parametrize("name", SAMPLED)
def test_sampled_rule_is_named(name):
    game = windy(lambda m, t: SAMPLED[name](t))
    problem = game.read()
    (sentence,) = problem.assumptions
    assert sentence.startswith("speed ") and sentence in str(game)
    np.testing.assert_allclose(wind_at(problem, [0.7]), SAMPLED[name](0.7), atol=1e-10)


def test_sampled_param_is_named_with_its_user():
    def declare(m):
        m.gust = pyo.Param(m.t, default=lambda m, t: math.sin(t))

    (sentence,) = windy(lambda m, t: m.gust[t], declare).read().assumptions
    assert sentence.startswith("speed (through gust)")
    assert "trust" not in str(play(speed_limit_model()))


@pytest.mark.parametrize(
    "wind",
    [
        lambda t: 1e14 if 1 < t < 1 + 1e-14 else 0,
        lambda t: 1e20 if t < 1e-20 else 0,
        lambda t: 1e20 * pyo.exp(-1e20 * t),
        lambda t: 1e14 * pyo.exp(-(((t * t - 2) / 1e-14) ** 2)),
    ],
)
def test_impulse_too_short_for_time_is_refused(wind):
    with pytest.raises(ModelError, match=r"speed .*near t"):
        windy(lambda m, t: wind(t))


@pytest.mark.parametrize(
    "wind",
    [
        lambda t: 0 if t < 1e-15 else pyo.sin(t) / t,
        lambda t: 7 if t == 0.75 else pyo.sin(t - 0.75) / (t - 0.75),
        lambda t: (t <= 0.3) + (t >= 0.1 * 3),
        lambda t: 1 / (1 + np.exp(800 * (t - 0.9))),
        lambda t: 1 + pyo.tanh(300 * (t - 1)),
        lambda t: pyo.sqrt(t * (2 - t)),
        lambda t: max(0, pyo.sin(9 * t)) ** 1.5,
        lambda t: abs(pyo.exp(-1e3 * (t - 1) ** 2)),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_harmless_edge_is_read(wind):
    problem = windy(lambda m, t: wind(t)).read()
    times = np.random.default_rng(1).uniform(0, 2, 30)
    np.testing.assert_allclose(wind_at(problem, times), list(map(wind, times)), atol=1e-10)
    assert problem.assumptions == ()


def test_strategy_is_named_only_where_it_is_sampled():
    m = speed_limit_model()
    problem = play(m).read()

    def signal(t):
        raise AssertionError("A series needs no samples.")

    signal.series = Piecewise(np.array([0, 1e-14, 1]), np.array([[[0.5], [0]], [[0], [0.25]]]))
    signal.horizon = (0, 2)
    assert strategy_assumptions(problem, [(m.brake, 0.1)]) == ()
    assert strategy_assumptions(problem, [(m.brake, signal)]) == ()
    taken = read_strategy(problem, [(m.brake, signal)])
    np.testing.assert_array_equal(taken.coefficients, signal.series.coefficients)
    (sentence,) = strategy_assumptions(problem, [(m.brake, PULSES["square"])])
    assert "brake" in sentence
    assert read_strategy(problem, [(m.brake, PULSES["square"])])(AT / 2) == 1
