"""No use of time, error of the fit or row at an instant is lost without a word."""

import copy
import json
import math
import sys
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_stackelberg as ps
from pyomo_stackelberg.errors import FileFormatError, ModelError
from pyomo_stackelberg.files.fields import Field
from pyomo_stackelberg.files.problem import read_problem, write_problem
from pyomo_stackelberg.problem.magnitudes import choose_scaling

QUICK = {"method": "alternating", "starts": 1}


def plant(rate, start=0, end=1):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, end))
    m.x, m.w = pyo.Var(m.t), pyo.Var(m.t, bounds=(-1, 1))
    m.y = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.window = pyo.RangeSet(0.7, 0.8, 0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, t))
    m.x[0].fix(start)
    m.end = pyo.Objective(expr=m.x[end])
    return m


def solved(m):
    return ps.solve(ps.Game(m, [], m.w), **QUICK)


def inside(t):
    return 0.7 < t < 0.8


def caught(function):
    def rule(m, t):
        try:
            return function(t)
        except Exception:
            return False

    return rule


KIND = type
TRACED = {
    "range": lambda m, t: t in m.window,
    "caught_arithmetic": caught(lambda t: inside(t - 0)),
    "caught_rounding": caught(lambda t: math.floor(10 * t) == 7),
    "caught_numpy": caught(lambda t: inside(np.abs(t))),
    "real": lambda m, t: inside(getattr(t, "real", 0)),
    "copy": lambda m, t: inside(copy.copy(t)),
    "instance": lambda m, t: isinstance(t, float) and inside(t),
}
NAMED = {
    "text": lambda m, t: str(t).startswith("0.7"),
    "name": lambda m, t: "0.7" in m.x[t].name[:6],
    "type": lambda m, t: type(t) is float and inside(t),
    "alias_of_type": lambda m, t: KIND(t) is float and inside(t),
    "attribute": lambda m, t: hasattr(t, "hex") and inside(t),
    "caught_descriptor": caught(lambda t: inside(float.fromhex(float.hex(t)))),
}


@pytest.mark.parametrize("name", TRACED | NAMED)
def test_pulse_is_traced_or_named(name):
    pulse = (TRACED | NAMED)[name]
    tracer = sys.gettrace()
    result = solved(plant(lambda m, t: m.w[t] + (100 if pulse(m, t) else 0)))
    assert result.certified and result.value == pytest.approx(11, abs=1e-6)
    assert bool(result.assumptions) == (name in NAMED)
    assert sys.gettrace() is tracer


def test_type_of_something_else_needs_no_assumption():
    def gain(number):
        return number if type(number) is int else 0

    m = plant(lambda m, t: gain(2) * m.w[t])
    assert ps.Game(m, [], m.w).read().assumptions == ()


@pytest.mark.parametrize(("level", "holds"), [(0.79, False), (0.81, True)])
def test_limit_in_a_range(level, holds):
    m = plant(lambda m, t: m.w[t])
    m.c = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= (level if t in m.window else 5))
    assert solved(m).certified == holds


INSTANTS = {
    "integers": (None, lambda m, t: t in pyo.PositiveIntegers),
    "range": (lambda: pyo.RangeSet(1, 2), lambda m, t: t in m.s),
    "steps": (lambda: pyo.RangeSet(0.25, 2.2, 0.25), lambda m, t: t in m.s),
    "set": (lambda: pyo.Set(initialize=[1, 2]), lambda m, t: t in m.s),
    "pairs": (lambda: pyo.Set(initialize=[("a", 2)]), lambda m, t: ("a", t) in m.s),
    "param": (lambda: pyo.Param(initialize=2), lambda m, t: t == m.s),
    "table": (lambda: pyo.Param(pyo.Any, initialize={2: 1}, default=0), lambda m, t: m.s[t]),
    "fraction": (None, lambda m, t: t == Fraction(2)),
}


@pytest.mark.parametrize(("level", "holds"), [(1.99, False), (2.01, True)])
@pytest.mark.parametrize("name", INSTANTS)
def test_limit_at_the_members_of_a_set(name, level, holds):
    build, member = INSTANTS[name]
    m = plant(lambda m, t: m.w[t], end=2.5)
    m.s = build() if build else None
    m.c = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= (level if member(m, t) else 100))
    result = solved(m)
    assert result.certified == holds
    assert bool(result.assumptions) == (name in ("table", "fraction"))


@pytest.mark.parametrize(("height", "k"), [(4e-12, 300), (9e-12, 40), (2e-12, 7), (0, 7)])
def test_faint_wave_in_an_unstable_plant(height, k):
    m = plant(lambda m, t: 25 * (m.x[t] - (1 - height * pyo.sin(k * t) ** 2)), start=1)
    truth = 1 + 25 * height / 2 * math.exp(25) * (1 / 25 - 25 / (625 + 4 * k * k))
    result = ps.solve(ps.Game(m, [], []), **QUICK)
    assert result.certified and truth <= result.value < truth + 2


def bump(t):
    return 1e6 + 5e-6 * pyo.exp(-(((t - 0.37) / 0.01) ** 2))


DATA = {
    "bump": bump,
    "wave": lambda t: pyo.cos(40 * t),
    "sampled": lambda t: math.cos(40 * t),
    "line": lambda t: 0.1 + t / 3,
    "kink": lambda t: abs(t - 0.3),
    "removable": lambda t: 1 if t == 0.4 else pyo.sin(t - 0.4) / (t - 0.4),
}


@pytest.mark.parametrize("name", DATA)
def test_error_covers_the_fit(name):
    m = plant(lambda m, t: DATA[name](t))
    m.c = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1e9 if t == 0.55 else pyo.Constraint.Skip)
    problem = ps.Game(m, [], []).read()
    times = np.random.default_rng(0).uniform(0, 1, 3000)
    truth = np.array([DATA[name](t) for t in times])
    errors = problem.data_error[problem.data.piece_of(times), 0]
    assert (np.abs(problem.data(times)[:, 0] - truth) <= errors).all()
    assert errors.max() <= 3e-11 * np.abs(truth).max()


def test_shared_symbol_hides_no_difference():
    """The start is 1, since from 0 the integrator would resolve the data's rounding noise."""
    m = plant(lambda m, t: bump(t) + pyo.cos(t) - m.y[t], start=1)
    m.define = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 1e6 + pyo.cos(t))
    result = ps.solve(ps.Game(m, [], []), **QUICK)
    assert result.certified and 5e-8 * math.sqrt(math.pi) <= result.value - 1 < 1e-4


def test_steps_and_constants_are_exact():
    m = plant(lambda m, t: (0.1 if t < 0.3 else 0.7) + (pyo.sin(t) ** 2 + pyo.cos(t) ** 2) * m.w[t])
    problem = ps.Game(m, [], m.w).read()
    assert problem.data_error.tolist() == [[0], [0]]


def test_error_is_stored_and_scaled():
    m = plant(lambda m, t: pyo.cos(t) + m.w[t])
    m.c = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 3 if inside(t) else pyo.Constraint.Skip)
    problem = ps.Game(m, [], m.w).read()
    document = json.loads(json.dumps(write_problem(problem)))
    np.testing.assert_array_equal(read_problem(Field(document)).data_error, problem.data_error)
    scaled = choose_scaling(problem).apply(problem)
    assert scaled.data_error.shape == (len(scaled.data.breaks) - 1, scaled.data.size)
    for bad in (-problem.data_error, problem.data_error[1:], problem.data_error + np.inf):
        with pytest.raises(FileFormatError, match="data_error"):
            read_problem(Field(document | {"data_error": bad.tolist()}))


def steered(rule, bounds=(0, 1)):
    m = plant(lambda m, t: m.w[t])
    m.u, m.k = pyo.Var(m.t, bounds=bounds), pyo.Var(bounds=(-3, 3))
    m.c = pyo.Constraint(m.t, rule=rule)
    return ps.Game(m, [m.u, m.k], m.w)


@pytest.mark.parametrize("at", [0, 0.5, 1])
@pytest.mark.parametrize(
    "left",
    [
        lambda m, t: m.u[t] ** 2 + m.k,
        lambda m, t: m.u[t] + m.w[t],
        lambda m, t: m.u[t] + 1,
        lambda m, t: m.w[t] + 2,
    ],
)
def test_row_on_inputs_at_an_instant(left, at):
    with pytest.raises(ModelError, match=r"^c.* differs at that instant"):
        steered(lambda m, t: left(m, t) <= (0 if t == at else 5)).read()
    assert steered(lambda m, t: left(m, t) <= (6 if t == at else 5)).read()


def test_instant_that_an_input_alone_can_meet():
    def at_rest(m, t):
        return (0, 0) if t == 0 else (0, 1)

    problem = steered(lambda m, t: m.w[t] ** 2 <= (0.1 if t == 1 else 0.5), at_rest).read()
    assert problem.leader.upper[0] == 1


@pytest.mark.parametrize("at", [0, 0.5, 1])
@pytest.mark.parametrize("tied", ["at the instant", "along the path", "to a state"])
@pytest.mark.parametrize(("k", "holds"), [(0.01, False), (-0.01, True)])
def test_instant_that_limits_a_constant(at, tied, k, holds):
    m = plant(lambda m, t: m.w[t])
    pinned = tied != "at the instant"
    m.u = pyo.Var(m.t, bounds=lambda m, t: (0, 0) if pinned and t == at else (0, 2))
    m.k = pyo.Var(bounds=(-3, 3))
    rules = {
        "at the instant": lambda m, t: m.u[t] + m.k <= (0 if t == at else 5),
        "along the path": lambda m, t: m.k <= m.u[t],
        "to a state": lambda m, t: m.k + m.x[t] <= m.u[t] + at,
    }
    m.c = pyo.Constraint(m.t, rule=rules[tied])
    result = ps.evaluate(ps.Game(m, [m.u, m.k], m.w), [(m.u, 1.5), (m.k, k)], **QUICK)
    assert result.certified == holds


def test_narrow_window_has_a_unit_of_its_own():
    m = plant(lambda m, t: m.w[t])
    m.c = pyo.Constraint(
        m.t, rule=lambda m, t: 1e-9 * m.x[t] <= 0 if 0.51 < t < 0.52 else pyo.Constraint.Skip
    )
    assert choose_scaling(ps.Game(m, [], m.w).read()).limit_unit[0] == pytest.approx(1e-9, rel=0.1)
