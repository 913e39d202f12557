"""Implicit algebraic equations: which root is read, and what is refused."""

import math
from itertools import pairwise

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import pyomo_stackelberg as ps
from tests.dae_games import enthalpy, heater, model, row


def base(law=lambda m, t: m.z[t] ** 2 == m.x[t], guess=1, start=4, bounds=None):
    m = model(1, "x")
    m.w, m.z = pyo.Var(m.t, bounds=(-1, 1)), pyo.Var(m.t, initialize=guess, bounds=bounds)
    row(m, "ode", lambda m, t: m.dx[t] == 1 - m.z[t] + m.w[t])
    row(m, "law", law)
    m.objective = pyo.Objective(expr=m.x[1])
    if start is not None:
        m.x[0].fix(start)
    return m


def value(m, name, x, *follower):
    """Of an output or of the start, with every other variable at 0.5."""
    p = ps.Game(m, follower=[m.w, *follower]).read()
    others = ca.vertcat(p.u, p.w, p.v, p.d)
    expression = p.start[0] if name == "start" else p.outputs[name]
    return float(ca.Function("f", [p.x, others], [expression])(x, 0.5))


@pytest.mark.parametrize(("guess", "root"), [(-9, 0), (-1.1, 0), (-0.9, 1), (0.9, 1), (1.1, 2)])
def test_the_root_is_the_one_that_the_initial_value_leads_to(guess, root):
    m = base(lambda m, t: m.z[t] ** 3 - 3 * m.z[t] == m.x[t], guess, start=0)
    for x in (0, -1.9, 1.9):
        assert value(m, "z", x) == pytest.approx(sorted(np.roots([1, 0, -3, -x]))[root], abs=1e-12)
    assert f"law: follows the root through z = {(root - 1) * 3**0.5:g}" in str(
        ps.Game(m, follower=m.w)
    )
    assert m.z[0].value == guess


@pytest.mark.parametrize(("bounds", "root"), [((0, None), 2), ((None, 0), -2), ((-9, 1), -2)])
def test_without_a_value_the_bounds_choose(bounds, root):
    assert value(base(guess=None, bounds=bounds), "z", 4) == pytest.approx(root)


def test_the_root_is_chosen_where_the_game_starts():
    """For x near 0, which is the value that x holds, the guess would lead to z = x + 1."""
    m = base(lambda m, t: (m.z[t] - m.x[t]) ** 2 == 1, guess=4.2, start=None)
    m.x[0].value = 0
    m.first = pyo.Constraint(expr=m.x[0] == 5)
    assert value(m, "z", 7) == pytest.approx(6)


def test_a_default_value_may_be_far_from_the_root():
    assert value(base(start=1e-14), "z", 4e-14) == pytest.approx(2e-7, rel=1e-12, abs=0)


def test_a_start_in_temperature_gives_the_enthalpy_in_closed_form():
    problem = heater().read()
    assert float(problem.start) == pytest.approx(enthalpy(300.0), rel=1e-12)
    assert not problem.assumptions


def test_an_initial_condition_on_the_root_overrules_the_guess():
    m = base(start=None)
    m.first = pyo.Constraint(expr=m.z[0] == -3)
    assert (value(m, "start", 0), value(m, "z", 4)) == pytest.approx((9, -2))


@pytest.mark.parametrize("lowest", [0.1, -0.1])
def test_an_initial_value_that_a_player_chooses_must_stay_on_one_root(lowest):
    m = base(start=None)
    m.k = pyo.Var(bounds=(lowest, 1))
    m.first = pyo.Constraint(expr=m.z[0] == m.k)
    if lowest > 0:
        assert value(m, "start", 0, m.k) == 0.25
    else:
        with pytest.raises(ps.ModelError, match=r"one regular root of law\. Bound k"):
            ps.Game(m, m.k, m.w)


def test_a_steady_start_holds_the_root():
    m = base(start=None)
    m.dx[0].fix(0)
    m.w[0].fix(0.5)
    assert value(m, "start", 0) == pytest.approx(2.25)


def test_a_start_may_depend_implicitly_on_a_constant():
    m = base(start=None)
    m.k = pyo.Var(bounds=(0.4, 0.6))
    m.first = pyo.Constraint(expr=m.x[0] ** 3 + m.x[0] == m.k)
    exact = brentq(lambda x: x**3 + x - 0.5, 0, 1, xtol=1e-15)
    assert value(m, "start", 0, m.k) == pytest.approx(exact, rel=1e-13)


def test_a_flash_is_one_block_less_what_is_explicit():
    ratios = [3, 1.2, 0.3]
    m = base(guess=0.5, start=1)
    del m.law
    m.liquid, m.vapour = (pyo.Var(range(3), m.t, initialize=0.3) for _ in range(2))
    m.equilibrium = pyo.Constraint(
        range(3), m.t, rule=lambda m, i, t: m.vapour[i, t] == ratios[i] * m.x[t] * m.liquid[i, t]
    )
    m.balance = pyo.Constraint(
        range(3),
        m.t,
        rule=lambda m, i, t: m.z[t] * m.vapour[i, t] + (1 - m.z[t]) * m.liquid[i, t] == 1 / 3,
    )
    row(m, "closure", lambda m, t: sum(m.vapour[:, t]) == sum(m.liquid[:, t]))
    K = 1.1 * np.array(ratios)
    (split,) = fsolve(lambda v: ((K - 1) / (1 + v * (K - 1))).sum(), 0.5, xtol=1e-13)
    assert value(m, "z", 1.1) == pytest.approx(split, rel=1e-10)
    assert value(m, "vapour[0,:]", 1.1) == pytest.approx(K[0] / 3 / (1 + split * (K[0] - 1)))
    (block,) = ps.Game(m, follower=m.w).read().algebraic_roots()
    assert block.size == 3


def test_roots_may_feed_roots_and_linear_rows():
    m = base()
    m.a, m.b = pyo.Var(m.t, initialize=1), pyo.Var(m.t)
    m.law.deactivate()
    row(m, "third", lambda m, t: m.z[t] * m.b[t] == 1)
    row(m, "first", lambda m, t: m.a[t] ** 2 == m.x[t])
    row(m, "second", lambda m, t: pyo.exp(m.b[t]) == m.a[t])
    assert value(m, "z", 9) == pytest.approx(1 / math.log(3))
    assert len(ps.Game(m, follower=m.w).read().algebraic_roots()) == 2


def test_a_derivative_may_be_implicit():
    m = base(lambda m, t: m.z[t] == 0)
    m.ode.deactivate()
    row(m, "drag", lambda m, t: pyo.sinh(m.dx[t]) == m.x[t] + m.w[t])
    assert value(m, "dx", 2) == pytest.approx(math.asinh(2.5))


@pytest.mark.parametrize("later", [3, 0])
def test_a_root_at_a_jump_keeps_its_branch_or_is_refused(later):
    m = base(guess=-1.2)
    m.t.add(0.5)
    del m.law
    row(m, "law", lambda m, t: m.z[t] ** 2 + (2 if t < 0.5 else later) * m.z[t] == m.x[t])
    m.probe = pyo.Constraint(expr=m.z[0.5] <= 0)
    if later:
        p = ps.Game(m, follower=m.w).read()
        assert float(ca.Function("f", [p.x], [p.limits[0].expression])(4)) == pytest.approx(-4)
    else:
        with pytest.raises(ps.ModelError, match=r"law \(for z\) is needed at an instant"):
            ps.Game(m, follower=m.w)


def test_a_sum_over_samples_of_a_root_is_one_state():
    m, times = base(guess=-1), np.arange(1, 12) / 12
    m.t.update(times.tolist())
    del m.law, m.ode, m.objective
    row(m, "ode", lambda m, t: m.dx[t] == m.w[t])
    row(m, "law", lambda m, t: m.z[t] ** 2 == m.x[t] + t)
    m.objective = pyo.Objective(expr=sum((m.z[t] - t) ** 3 for t in times.tolist()))
    p = ps.Game(m, follower=m.w).read()
    rate = ca.Function("rate", [p.x, p.w, p.d], [p.rate])

    def on_piece(t, y, middle):
        return rate(y, 0.5, p.data(t, middle)).full().ravel()

    x = [4, 0]
    for span in pairwise(p.data.breaks):
        x = solve_ivp(on_piece, span, x, args=[np.mean(span)], rtol=1e-10, atol=1e-10).y[:, -1]
    assert x[1] == pytest.approx(((-np.sqrt(4 + 1.5 * times) - times) ** 3).sum(), rel=1e-8)


def test_a_limit_on_a_root_of_data_is_left_to_the_proof():
    m = base(lambda m, t: m.z[t] ** 3 + m.z[t] == 1 + t, bounds=(None, 0.5))
    row(m, "reach", lambda m, t: m.w[t] <= m.z[t])
    p = ps.Game(m, follower=m.w).read()
    assert [each.name for each in p.limits + p.rules] == ["upper bound of z", "reach"]


@pytest.mark.parametrize(
    ("m", "message"),
    [
        (lambda: base(guess=None), "equation law cannot be solved at the start: from z = 0"),
        (lambda: base(start=-1), "equation law cannot be solved at the start: from z = 1"),
        (lambda: base(start=0), "equation law .*starts on a fold"),
        (
            lambda: base(lambda m, t: m.z[t] * pyo.sqrt(m.z[t] ** 2) == m.x[t]),
            "law cannot be solved for z: .*abs",
        ),
        (
            lambda: base(lambda m, t: m.x[t] ** 2 == 16 + t),
            "index 2 or more.* equations law constrain the states x, .*determine z",
        ),
    ],
)
def test_refusals_name_the_equation(m, message):
    with pytest.raises(ps.ModelError, match=message):
        ps.Game(own := m(), follower=own.w)


def test_the_pendulum_in_cartesian_coordinates_has_index_three():
    m = model(1, "x", "y", "vx", "vy")
    m.tension = pyo.Var(m.t)
    row(m, "across", lambda m, t: m.dx[t] == m.vx[t])
    row(m, "up", lambda m, t: m.dy[t] == m.vy[t])
    row(m, "push", lambda m, t: m.dvx[t] == -m.tension[t] * m.x[t])
    row(m, "lift", lambda m, t: m.dvy[t] == -m.tension[t] * m.y[t] - 9.81)
    with pytest.raises(ps.ModelError, match="tension is neither a state"):
        ps.Game(m)
    row(m, "rod", lambda m, t: m.x[t] ** 2 + m.y[t] ** 2 == 1)
    with pytest.raises(ps.ModelError, match=r"index 3 or more.* rod constrain the states x, y"):
        ps.Game(m)
