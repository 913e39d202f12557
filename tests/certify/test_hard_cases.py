"""Games that fool samples, integrators or guessed units. Each false claim has a true twin."""

import hashlib
import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.integrate import solve_ivp

import pyomo_stackelberg as ps

QUICK = {"method": "alternating", "starts": 1}


def plant(times, starts, rates, inputs=(), constants=()):
    """`rates(m, t)` is in the order of `starts`; `inputs` and `constants` map names to bounds."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=times)
    for name, bounds in dict(inputs).items():
        m.add_component(name, pyo.Var(m.t, bounds=bounds))
    for name, bounds in dict(constants).items():
        m.add_component(name, pyo.Var(bounds=bounds))
    for name, start in starts.items():
        m.add_component(name, state := pyo.Var(m.t))
        m.add_component(f"d{name}", dae.DerivativeVar(state))
        state[0].fix(start)

    def ode(m, name, t):
        return m.component(f"d{name}")[t] == rates(m, t)[list(starts).index(name)]

    m.ode = pyo.Constraint(list(starts), m.t, rule=ode)
    return m


def against(m, **options):
    """The result of a game that has no leader."""
    return ps.solve(ps.Game(m, follower=m.w), **QUICK | options)


def assert_value(result, worst, within, sense=pyo.minimize):
    """Certified, never better than the true worst case, and close to it."""
    assert result.certified, result.message
    assert -1e-8 * abs(worst) <= int(sense) * (result.value - worst) <= within


def test_a_bump_in_the_dynamics_is_not_stepped_over():
    def rates(m, t):
        return 100, m.w[t] + 100 * pyo.exp(-25 * (m.p[t] - 512) ** 2)

    m = plant([0, 10], {"p": 0, "y": 0}, rates, {"w": (-0.01, 0.01)})
    m.cost = pyo.Objective(expr=m.y[10])
    assert_value(against(m, method="auto"), 0.1 + 0.2 * math.sqrt(math.pi), 1e-3)
    m.limit = pyo.Constraint(expr=m.y[10] <= 0.45)
    assert not against(m).certified


def test_a_narrow_wall_is_not_stepped_over():
    m = plant([0, 10], {"p": 0, "y": 0}, lambda m, t: (100, m.w[t]), {"w": (-0.01, 0.01)})
    m.top = pyo.Param(initialize=0.5, mutable=True)
    m.wall = pyo.Constraint(
        m.t, rule=lambda m, t: m.y[t] + pyo.exp(-25 * (m.p[t] - 501) ** 2) <= m.top
    )
    m.cost = pyo.Objective(expr=m.y[10])
    assert not against(m, method="auto").certified
    m.top = 1.06  # The sum peaks at 1.0501.
    assert_value(against(m), 0.1, 1e-4)


def test_an_aircraft_does_not_cross_a_zone_between_samples():
    inputs = {"u": (-1, 1), "w": (-0.02, 0.02)}
    m = plant([0, 600], {"p": -150310, "y": 0}, lambda m, t: (500, m.u[t] + m.w[t]), inputs)
    m.zone = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] ** 2 + m.y[t] ** 2 >= 150**2)
    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.cost = pyo.Objective(expr=m.effort)
    game = ps.Game(m, m.u, m.w)
    assert not ps.evaluate(game, {"u": 0}, **QUICK).certified
    assert_value(ps.evaluate(game, {"u": 0.55}, **QUICK), 600 * 0.55**2, 1e-3)

    # The search starts on the centre line, where it has no reason to prefer a side,
    # and the zone lies between two samples of its first mesh.
    found, abeam = ps.solve(game), 150310 / 500
    assert_value(found, (150 + 0.02 * abeam) ** 2 / abeam, 1e-2)
    steered = found.strategy[m.u](np.linspace(0, abeam, 100_000)).mean() * abeam
    assert abs(steered) - 0.02 * abeam >= 149.9


def test_a_state_that_decays_by_e_30_and_regrows_is_kept():
    def rates(m, t):
        return (-30 if t < 1 else 30) * m.x[t], m.w[t]

    m = plant([0, 2], {"x": 1, "y": 0}, rates, {"w": (-0.01, 0.01)})
    m.cost = pyo.Objective(expr=m.x[2] + m.y[2])
    assert_value(result := against(m), 1.02, 1e-3)
    low, high = result.bounds(m.x, 2)
    assert 0.999 <= low <= 1 <= high <= 1.001
    m.limit = pyo.Constraint(expr=m.x[2] + m.y[2] <= 1.019)
    assert not against(m).certified


def test_a_far_start_does_not_widen_a_small_target():
    inputs = {"u": (-2e4, 0), "w": (-3, 3)}
    m = plant([0, 1], {"x": 1e4}, lambda m, t: [m.u[t] + m.w[t]], inputs)
    m.radius = pyo.Param(initialize=1, mutable=True)
    m.target = pyo.Constraint(expr=m.x[1] ** 2 <= m.radius**2)
    game = ps.Game(m, m.u, m.w)
    assert not ps.solve(game, **QUICK).certified
    m.radius = 3.5
    result = ps.solve(game, **QUICK)
    assert result.certified, result.message
    low, high = result.bounds(m.x, 1)
    assert 6 <= high - low <= 6.01
    assert max(-low, high) <= 3.51


def loop(horizon, limit=None):
    """Open, it grows as e^t. A gain of 1 makes it an integrator, and 2 makes it stable."""

    def rates(m, t):
        return [(1 - m.k) * m.x[t] + m.w[t]]

    m = plant([0, horizon], {"x": 0}, rates, {"w": (-1, 1)}, {"k": (0, 2)})
    if limit:
        m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= limit)
    m.cost = pyo.Objective(expr=m.x[horizon])
    return ps.Game(m, m.k, m.w)


@pytest.mark.parametrize(
    ("horizon", "gain", "worst", "false_limit", "true_limit"),
    [(30, 1, 30, 0.5, 31), (20, 2, 1 - math.exp(-20), 0.99, 2)],
)
def test_gains_that_are_not_played_do_not_matter(horizon, gain, worst, false_limit, true_limit):
    assert not ps.evaluate(loop(horizon, false_limit), {"k": gain}, **QUICK).certified
    assert_value(ps.evaluate(loop(horizon, true_limit), {"k": gain}, **QUICK), worst, 0.02 * worst)


def test_a_stabilised_pendulum_is_held_to_its_angle():
    def rates(m, t):
        return m.v[t], (20 - m.k) * m.a[t] - 2 * m.v[t] + m.w[t]

    m = plant([0, 4], {"a": 0, "v": 0}, rates, {"w": (-5, 5)}, {"k": (0, 40)})
    m.angle = pyo.Param(initialize=0.1, mutable=True)
    m.upright = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] ** 2 <= m.angle**2)
    m.cost = pyo.Objective(expr=m.a[4])
    game = ps.Game(m, m.k, m.w)
    assert not ps.evaluate(game, {"k": 40}, **QUICK).certified
    m.angle = 0.8
    lags, omega = np.linspace(0, 4, 400_001), math.sqrt(19)
    worst = 5 * 1e-5 * np.abs(np.exp(-lags) * np.sin(omega * lags) / omega)[:-1].sum()
    assert_value(ps.evaluate(game, {"k": 40}, **QUICK), worst, 0.04 * worst)


def test_a_limit_on_an_arrhenius_rate_is_read_whole():
    inputs = {"u": (0, 80), "w": (-1, 1)}
    m = plant([0, 1], {"T": 350}, lambda m, t: [m.u[t] + m.w[t]], inputs)
    m.rate = pyo.Constraint(
        m.t, rule=lambda m, t: (1 + 0.1 * t) * 5e5 * pyo.exp(-5000 / m.T[t]) <= 1
    )
    m.heat = pyo.Objective(expr=m.T[1], sense=pyo.maximize)
    game, hottest = ps.Game(m, m.u, m.w), 5000 / math.log(5.5e5)
    assert not ps.evaluate(game, {"u": hottest - 350.9}, **QUICK).certified
    # The limit is active, so the value may use its allowance.
    assert_value(ps.solve(game, **QUICK), hottest - 2 + 1e-4, 0.1, pyo.maximize)


def test_a_tiny_coefficient_is_not_noise():
    def decay(t, n):
        return 5e-15 * (1 + math.sin(math.tau * t / 24)) * n**2

    m = plant([0, 72], {"n": 1e12}, lambda m, t: [m.w[t] - decay(t, m.n[t])], {"w": (-1e8, 1e8)})
    m.left = pyo.Objective(expr=m.n[72], sense=pyo.maximize)
    worst = solve_ivp(lambda t, n: -1e8 - decay(t, n), (0, 72), [1e12], rtol=1e-12).y[0, -1]
    assert_value(against(m), worst, 1e-3 * worst, pyo.maximize)
    m.floor = pyo.Constraint(expr=m.n[72] >= 1.001 * worst)
    assert not against(m).certified


def test_a_pulse_placed_by_the_square_of_time_is_found():
    def rates(m, t):
        return [m.w[t] + math.cos(t) + (1000 if 30 < t**2 < 30.05 else 0)]

    m = plant([0, 10], {"x": 0}, rates, {"w": (-0.1, 0.1)})
    m.cost = pyo.Objective(expr=m.x[10])
    assert_value(against(m), 1 + math.sin(10) + 1000 * (30.05**0.5 - 30**0.5), 1e-3)
    m.limit = pyo.Constraint(expr=m.x[10] <= 5)
    assert not against(m).certified


def drift(times, applies, limit):
    """x' = w with |w| <= 1, limited at the times that `applies` picks."""
    m = plant(times, {"x": 0}, lambda m, t: [m.w[t]], {"w": (-1, 1)})
    m.limit = pyo.Constraint(
        m.t, rule=lambda m, t: m.x[t] <= limit if applies(t) else pyo.Constraint.Skip
    )
    m.cost = pyo.Objective(expr=m.x[times[-1]])
    return m


def test_a_row_at_a_time_outside_the_set_is_read_or_refused():
    try:
        result = against(drift([0, 1], lambda t: t == 0.5, 0.1))
    except ps.ModelError as error:
        assert "limit" in str(error)
    else:
        assert not result.certified
    assert_value(against(drift([0, 0.5, 1], lambda t: t == 0.5, 0.51)), 1, 1e-4)


def test_a_window_of_two_seconds_in_a_year_counts():
    assert not against(drift([0, 3e7], lambda t: t <= 2, 0.1)).certified
    assert_value(against(drift([0, 3e7], lambda t: t <= 2, 2.1)), 3e7, 3e3)


@pytest.mark.parametrize("durations", [(None, None), (1, 100)], ids=["unbounded", "bounded"])
def test_a_huge_duration_cannot_magnify_an_allowance(durations):
    def rates(m, t):
        return m.span * m.v[t], m.span * m.u[t]

    m = plant([0, 1], {"p": 0, "v": 0}, rates, {"u": (-1, 1)}, {"span": durations})
    m.u.set_values(dict.fromkeys(m.t, 0))
    for state, target in ((m.p, 50), (m.v, 0)):
        state.setlb(0)
        state[1].fix(target)
    m.cost = pyo.Objective(expr=m.span)
    result = ps.solve(ps.Game(m, leader=[m.u, m.span]))
    assert result.value == pytest.approx(2 * math.sqrt(50), abs=1e-3), result.message


def test_a_product_that_starts_on_its_bound_stays_above_it():
    def conversion(leak):
        def rates(m, t):
            return -m.k * m.raw[t], m.k * m.raw[t] - leak

        m = plant([0, 1], {"raw": 1, "made": 0}, rates, constants={"k": (0.8, 1.2)})
        m.made.domain = pyo.NonNegativeReals
        m.product = pyo.Objective(expr=m.made[1], sense=pyo.maximize)
        return ps.solve(ps.Game(m, follower=m.k), **QUICK)

    assert_value(conversion(leak=0), 1 - math.exp(-0.8), 0.01, pyo.maximize)
    assert not conversion(leak=0.551).certified


@pytest.fixture
def saved(tmp_path):
    """A game, the path of its result, and the file's content. Unedited, the file verifies."""
    game, path = loop(20), tmp_path / "result.json"
    ps.evaluate(game, {"k": 2}, **QUICK).save(path)
    assert_value(ps.verify(game, path), 1 - math.exp(-20), 0.02)
    return game, path, json.loads(path.read_text())


def reseal(path, document):
    """Writes the digest of docs/file-format.md, so that only the proof can reveal an edit."""
    content = {key: value for key, value in document.items() if key != "digest"}
    floats = json.loads(json.dumps(content), parse_int=float)
    text = json.dumps(floats, sort_keys=True, separators=(",", ":"))
    path.write_text(json.dumps(content | {"digest": hashlib.sha256(text.encode()).hexdigest()}))


def test_a_file_whose_value_was_improved_does_not_verify(saved):
    game, path, document = saved
    reseal(path, document)
    assert ps.verify(game, path).certified
    for value in (-100, 0.99):
        reseal(path, document | {"value": value})
        assert not ps.verify(game, path).certified


def test_a_nan_in_a_file_is_refused_or_shown_and_never_verifies(saved):
    game, path, document = saved
    document["proposal"]["strategy"]["coefficients"][0][0][0] = "nan"
    reseal(path, document)
    try:
        assert str(ps.load(path))
        assert not ps.verify(game, path).certified
    except ps.FileFormatError as error:
        assert str(error)
