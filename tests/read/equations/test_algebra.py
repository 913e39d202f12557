"""Values at sample points never decide in silence that two rows are the same."""

import casadi as ca
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.errors import ModelError
from pyomo_stackelberg.read.equations.symbolic import cancels_out
from tests.read.support.problem_values import value_at
from tests.read.support.speed_limit_game import play, speed_limit_model

x, y = ca.SX.sym("x"), ca.SX.sym("y")
IDENTITIES = {
    "rounded": lambda c: 0.3 * x - 0.1 * 3 * c * x,
    "square": lambda c: (x + y) ** 2 - x**2 - 2 * c * x * y - y**2,
    "fractions": lambda c: 1 / (1 + x) + 1 / (1 - x) - 2 / (1 - c * x**2),
    "mass": lambda c: (2 + ca.cos(y)) * (x / (4 + 2 * c * ca.cos(y))) - x / 2,
    "arguments": lambda c: ca.exp(-1e8 * (x - 7) ** 2) - ca.exp(-1e8 * (7 * c - x) ** 2),
    "powers": lambda c: (x + y) ** 1.5 / x - (1 / x) * (y + x) ** (1.5 * c),
    "small_term": lambda c: (x + 1e-30 * y) * 3 - 3 * x - 3e-30 * c * y,
    "long_power": lambda c: (1 + x + y + x * y) ** 0.5 - (c * y * x + y + x + 1) ** 0.5,
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_identity_cancels_and_its_neighbour_does_not(name):
    assert cancels_out(IDENTITIES[name](1))
    assert not cancels_out(IDENTITIES[name](1 + 1e-11))


def repeating(rule):
    m = speed_limit_model()
    m.again = pyo.Constraint(m.t, rule=rule)
    return play(m)


def test_equality_that_algebra_shows_redundant_needs_no_assumption():
    def rule(m, t):
        mass = 2 + pyo.sin(m.p[t])
        return m.dp[t] * (m.v[t] + 3) / mass == m.v[t] ** 2 / mass + 3 / mass * m.v[t]

    problem = repeating(rule).read()
    assert (problem.limits, problem.assumptions) == ((), ())


def test_equality_that_only_seems_redundant_is_named():
    game = repeating(
        lambda m, t: m.dp[t] * pyo.tan(m.p[t]) * pyo.cos(m.p[t]) == m.v[t] * pyo.sin(m.p[t])
    )
    result = ps.evaluate(game, {"brake": 0})
    (assumption,) = result.assumptions
    assert result.certified and assumption.startswith("again is left out")
    assert assumption in str(game)


def bell(p, centre=7):
    return 20 * pyo.exp(-4 * (p - centre) ** 2)


def test_bell_that_a_limit_gains_at_the_end():
    m = speed_limit_model()
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] + (bell(m.p[t]) if t == 2 else 0) <= 10)
    problem = play(m).read()
    values = {c.when: value_at(problem, c.expression, x=[7, 0])[0] for c in problem.limits}
    assert values == {"path": -3, "end": 17}


@pytest.mark.parametrize("drift", [lambda t: 0, lambda t: t - 2])
def test_bell_that_a_definition_gains_at_the_end(drift):
    m = speed_limit_model("distance")
    m.y = pyo.Var(m.t)
    m.gauge = pyo.Constraint(
        m.t, rule=lambda m, t: m.y[t] == m.p[t] + drift(t) + (bell(m.p[t]) if t == 2 else 0)
    )
    m.distance = pyo.Objective(expr=m.y[2])
    problem = play(m).read()
    assert value_at(problem, problem.payoff, x=[7, 0]) == pytest.approx(27)


def test_loop_over_a_moving_obstacle_is_not_uniform():
    def looped(speed):
        m = speed_limit_model(points=(0, 1, 2))
        m.away = pyo.ConstraintList()
        for t in m.t:
            m.away.add(bell(m.p[t], 7 + speed * t) <= 1)
        return play(m)

    assert [limit.when for limit in looped(0).read().limits] == ["path"]
    with pytest.raises(ModelError, match="none between them"):
        looped(1)
