"""Running costs and budgets, against closed forms, Riccati equations and simulation."""

import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pyomo_stackelberg as ps
from tests.games import make

UNIT = {"w": (-1, 1)}
QUICK = {"method": "alternating", "nfe": 6}


def room():
    """Exactly 18.5, at u = 10."""
    odes = {"x": lambda s: s.u + s.w - s.x}
    return make(20, odes, [10], {"u": (0, 50)}, UNIT, running_cost=lambda s: (s.x - 10) ** 2)


def test_a_squared_error_is_bounded_closely():
    assert 18.5 <= ps.solve(room(), method="alternating", starts=1, nfe=10).value < 18.8


def test_a_saved_total_verifies_and_is_needed(tmp_path):
    result, path = ps.evaluate(room(), {"u": 10}, method="alternating", nfe=10), tmp_path / "r.json"
    assert 18.5 <= result.value < 18.6
    result.save(path)
    assert ps.verify(room(), path).value == pytest.approx(result.value, rel=1e-9)
    document = json.loads(path.read_text())
    del document["proposal"]["multipliers"][0]["totals"]
    path.write_text(json.dumps(document))
    assert "stored value" in ps.verify(room(), path).message


def spender(roof):
    """By Cauchy-Schwarz, x(t) <= sqrt(t) / 2."""
    odes, rules = {"x": lambda s: s.w, "fuel": lambda s: -(s.w**2)}, {"tank": lambda s: s.fuel >= 0}
    limits = {"roof": lambda s: s.x <= roof}
    return make(1, odes, [0, 0.25], None, UNIT, lambda s: s.x, rules=rules, limits=limits)


def test_a_budget_holds_the_follower_back_at_all_times(tmp_path):
    result = ps.solve(spender(0.505), **QUICK)
    assert 0.5 <= result.value < 0.505
    assert 0.5 * 0.6**0.5 <= result.bounds("x", 0.6)[1] < 0.505 * 0.6**0.5
    result.save(tmp_path / "r.json")
    assert ps.verify(spender(0.505), tmp_path / "r.json").certified
    assert ps.solve(spender(0.499), **QUICK).counterexample


def test_the_leader_uses_the_room_that_a_budget_leaves():
    """The follower can move x(2) by 0.5 either way, so the best is to aim at 0.5."""
    odes = {"x": lambda s: s.u + s.w, "e": lambda s: s.w**2}
    conditions = {
        "final_rules": {"budget": lambda s: s.e <= 0.125},
        "final_limits": {"roof": lambda s: s.x <= 1},
    }
    game = make(2, odes, [0, 0], {"u": (-1, 1)}, UNIT, lambda s: -s.x, **conditions)
    assert 0 <= ps.solve(game, starts=1, **QUICK).value < 2e-3


def test_a_limit_on_an_integral_is_kept_closely():
    """Under w = 1, the integral is (1 + u)**2 (2 - 2 (1 - exp(-2)) + (1 - exp(-4)) / 2)."""
    most = 4 * (2 * math.exp(-2) + (1 - math.exp(-4)) / 2)
    odes, limits = (
        {"x": lambda s: s.u + s.w - s.x, "e": lambda s: s.x**2},
        {"cap": lambda s: s.e <= most},
    )
    game = make(
        2, odes, [0, 0], {"u": (0, 3)}, UNIT, lambda s: -s.u, limits=limits, constants=["u"]
    )
    assert -1 <= ps.solve(game, starts=1, **QUICK).value < -0.995
    assert not ps.evaluate(game, {"u": 1.001}, **QUICK).certified


def test_a_cost_under_a_budget_gives_the_squared_gain():
    """That of an integrator over [0, 1] is 4 / pi**2."""
    odes, rules = {"x": lambda s: s.w, "e": lambda s: s.w**2}, {"budget": lambda s: s.e <= 1}
    game = make(
        1, odes, [0, 0], None, {"w": (-5, 5)}, running_cost=lambda s: s.x**2, final_rules=rules
    )
    assert 1 <= ps.solve(game, **QUICK).value * math.pi**2 / 4 < 1.002


def test_an_indefinite_cost_gives_the_value_of_its_riccati_equation():
    """It is -P' = 1 + P**2, so P(0) = tan(1)."""
    odes, follower = {"x": lambda s: s.w}, {"w": (-5, 5)}
    game = make(1, odes, [1], None, follower, running_cost=lambda s: s.x**2 - s.w**2)
    assert 1 <= ps.solve(game, **QUICK).value / math.tan(1) < 1.002


def test_a_follower_that_minimises_a_square_is_bounded_too():
    """It runs to zero at full speed, and stays there."""
    game = make(
        2, {"x": lambda s: s.w}, [1], None, UNIT, running_cost=lambda s: s.x**2, sense=pyo.maximize
    )
    assert 0.33 < ps.solve(game, **QUICK).value <= 1 / 3


@pytest.mark.parametrize("cost", [lambda p, v, _: p**2 + v**2, lambda p, _, cos: 1 - cos(p)])
def test_a_pendulum_costs_little_more_than_under_the_worst_single_switch(cost):
    def simulated(sign, switch):
        def rate(t, y):
            push = 0.2 * sign * (1 if t < switch else -1)
            return y[1], push - math.sin(y[0]) - 0.5 * y[1], cost(y[0], y[1], math.cos)

        return solve_ivp(rate, (0, 3), [1, 0, 0], rtol=1e-7, atol=1e-9).y[2, -1]

    worst = max(simulated(sign, switch) for sign in (-1, 1) for switch in np.linspace(0, 3, 13))
    odes = {"p": lambda s: s.v, "v": lambda s: s.w - pyo.sin(s.p) - 0.5 * s.v}
    game = make(
        3, odes, [1, 0], None, {"w": (-0.2, 0.2)}, running_cost=lambda s: cost(s.p, s.v, pyo.cos)
    )
    assert worst <= ps.solve(game, **QUICK).value < 1.03 * worst


@pytest.mark.parametrize("seed", range(3))
def test_random_plants_under_a_budget(seed):
    """With an ample box, the worst case is a trust-region problem in the input's steps."""
    random, steps = np.random.default_rng(seed), 100
    A, b, start, C = (random.uniform(-1, 1, shape) for shape in ((2, 2), 2, 2, (2, 2)))
    Q, budget = C + C.T, random.uniform(0.2, 1)

    generator = np.zeros((3, 3))
    generator[:2] = np.column_stack([A, b])
    blocks = expm(np.block([[-generator.T, np.pad(Q, (0, 1))], [0 * generator, generator]]) / steps)
    step, weight = blocks[3:, 3:], blocks[3:, 3:].T @ blocks[:3, 3:]  # after Van Loan
    state, form = np.outer(start, np.eye(steps + 1)[-1]), np.zeros((steps + 1, steps + 1))
    for pick in np.eye(steps + 1)[:-1] * steps**0.5:
        both = np.vstack([state, pick])
        state, form = (step @ both)[:2], form + both.T @ weight @ both
    curvatures, axes = np.linalg.eigh(form[:-1, :-1])
    slopes, low = axes.T @ form[:-1, -1], max(curvatures[-1], 0)
    prices = low + np.geomspace(1e-9, 1e2, 20_000)[:, None]
    worst = (
        form[-1, -1] + ((slopes**2 / (prices - curvatures)).sum(1) + prices[:, 0] * budget).min()
    )

    def row(k):
        return lambda s: float(A[k, 0]) * s.x + float(A[k, 1]) * s.y + float(b[k]) * s.w

    def cost(s):
        return float(Q[0, 0]) * s.x**2 + float(2 * Q[0, 1]) * s.x * s.y + float(Q[1, 1]) * s.y**2

    odes, rules = (
        {"x": row(0), "y": row(1), "e": lambda s: s.w**2},
        {"budget": lambda s: s.e <= budget},
    )
    game = make(
        1, odes, [*start.tolist(), 0], None, {"w": (-9, 9)}, running_cost=cost, final_rules=rules
    )
    excess = ps.solve(game, **QUICK).value - worst
    assert 0 <= excess < 5e-3 * (worst - form[-1, -1])
