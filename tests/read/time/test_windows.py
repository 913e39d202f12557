"""Constraints that hold on short spans, at instants that are not listed, or never."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_stackelberg.errors import ModelError
from tests.read.support.problem_values import conditions_at, value_at
from tests.read.support.speed_limit_game import play, rescaled, speed_limit_model

Skip = pyo.Constraint.Skip
GATES = {0.75, 2}


def gated(applies, m=None):
    m = speed_limit_model() if m is None else m
    m.stops = pyo.Set(initialize=[0.75])
    m.gate = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= 3 if applies(m, t) else Skip)
    return play(m)


@pytest.mark.parametrize(
    ("duration", "begin", "end"),
    [(2e7, 0, 1), (2e7, 4e7 - 1, 4e7), (2e7, 1234, 1235), (1, 0, 1e-9), (1e-9, 1e-9, 1.0001e-9)],
)
def test_short_window(duration, begin, end):
    problem = gated(lambda m, t: begin <= t <= end, rescaled(duration).model).read()
    (limit,) = problem.limits
    np.testing.assert_allclose(problem.user_time(limit.windows), [[begin, end]], rtol=1e-12)
    assert set(np.ravel(limit.windows)) <= set(problem.data.breaks)
    assert value_at(problem, limit.expression, (begin + end) / 2, x=[5, 0]) == 2
    assert problem.assumptions == ()


def test_several_windows_and_none():
    problem = gated(lambda m, t: t % 1 < 0.5).read()
    assert problem.limits[0].windows == ((0, 0.25), (0.5, 0.75))
    assert gated(lambda m, t: t >= 0).read().limits[0].windows is None


INSTANTS = {
    "equal": (lambda m, t: t == 0.75, True),
    "in_a_tuple": (lambda m, t: t in (0.75, 2), True),
    "closed_span": (lambda m, t: 0.75 <= t <= 0.75, True),
    "after_arithmetic": (lambda m, t: 4 * t - 1 == 2, True),
    "square": (lambda m, t: t * t == 0.5625, True),
    "touching": (lambda m, t: (t - 0.75) ** 2 <= 0, True),
    "modulo": (lambda m, t: (t + 1.25) % 2 == 0, True),
    "falsy": (lambda m, t: not t - 0.75, True),
    "within_rounding": (lambda m, t: abs(t - 0.75) < 1e-14, True),
    "in_a_set": (lambda m, t: t in GATES, False),
    "in_a_pyomo_set": (lambda m, t: t in m.stops, True),
    "as_float": (lambda m, t: float(t) == 0.75, False),
}


@pytest.mark.parametrize("name", INSTANTS)
def test_row_at_an_unlisted_time(name):
    applies, traced = INSTANTS[name]
    problem = gated(applies).read()
    assert problem.state_names == ("p", "v", "p at t = 0.75")
    assert conditions_at(problem, problem.limits, x=[0, 0, 5])["gate at t = 0.75", "end"] == 2
    assert [value_at(problem, problem.rate[2], t, x=[0, 1, 0]) for t in (0.74, 0.76)] == [2, 0]
    assert (problem.assumptions == ()) == traced


@pytest.mark.parametrize("near", [math.isclose, lambda t, time: round(t, 6) == time])
def test_unlisted_time_named_out_of_sight(near):
    problem = gated(lambda m, t: near(t, 0.75)).read()
    (limit,) = problem.limits
    assert limit.when == "end" or limit.applies(0.375)
    assert "gate" in problem.assumptions[0]


@pytest.mark.parametrize(("bound", "count"), [(0.5, 2), (3, 1)])
def test_bound_that_tightens_at_an_unlisted_time(bound, count):
    m = speed_limit_model()
    m.y = pyo.Var(m.t, bounds=lambda m, t: (None, bound if t == 0.75 else 3))
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.p[t])
    assert len(play(m).read().limits) == count


def test_input_at_an_unlisted_time_is_refused():
    m = speed_limit_model()
    m.gate = pyo.Constraint(m.t, rule=lambda m, t: m.brake[t] <= 0 if t == 0.75 else Skip)
    with pytest.raises(ModelError, match=r"gate at t = 0.75 depends on the input brake"):
        play(m)


def test_constraint_without_any_row_is_refused():
    with pytest.raises(ModelError, match=r"gate is active, but no row.*deactivate"):
        gated(lambda m, t: t > 5)
    m = speed_limit_model()
    m.some = pyo.Constraint([1, 2], m.t, rule=lambda m, i, t: m.p[t] <= 3 if i == 1 else Skip)
    m.met = pyo.Constraint(m.t, rule=lambda m, t: pyo.Constraint.Feasible)
    assert [limit.name for limit in play(m).read().limits] == ["some[1,:]"]


def test_tolerance_around_a_point_is_named():
    (sentence,) = gated(lambda m, t: t > 2 - 1e-9).read().assumptions
    assert sentence.startswith("gate ") and "t = 2" in sentence
    assert gated(lambda m, t: t == 2).read().assumptions == ()


def test_hidden_window_beside_other_data():
    m = speed_limit_model()
    m.fence = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= 1 + t)
    _, gate = gated(lambda m, t: math.sin(math.exp(t) / 2) > 0.999999, m).read().limits
    assert gate.applies(math.log(math.pi) / 2) and not gate.applies(0.5)


@pytest.mark.parametrize(("times", "refused"), [((0.75, 2), False), ((0.75,), True)])
def test_row_that_a_block_builds_at_an_unlisted_time(times, refused):
    m = speed_limit_model()

    @m.Block(m.t)
    def b(b, t):
        if t in times:
            b.row = pyo.Constraint(expr=m.p[t] <= 3)

    if refused:
        with pytest.raises(ModelError, match=r"b\[:\].row only between the points"):
            play(m)
    else:
        assert [limit.when for limit in play(m).read().limits] == ["end", "end"]
