"""Data at the time points, inputs that are held between them, and sums over them.

The plant is x' = u + w + force from rest over [0, 2], with both inputs within 1.
"""

import math
from itertools import pairwise

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.contrib.mpc import DynamicModelInterface
from scipy.integrate import solve_ivp

import pyomo_stackelberg as ps
from pyomo_stackelberg.errors import ModelError
from tests.read.support.model_snapshot import describe
from tests.read.support.plant import SKIP, force_at, plant
from tests.read.support.problem_values import box_of, conditions_at, value_at

TABLE = {0: 1.0, 0.5: 3.0, 2: 6.0}


def as_param(**arguments):
    def declare(m):
        m.datum = pyo.Param(m.t, **arguments)

    return declare


def set_in_a_loop(m):
    m.datum = pyo.Param(m.t, mutable=True, initialize=0)
    m.datum.store_values(TABLE)


def fixed_in_a_loop(m):
    m.datum = pyo.Var(m.t)
    for t, value in TABLE.items():
        m.datum[t].fix(value)


def fixed_to_a_look_up(m):
    m.datum = pyo.Var(m.t, initialize=lambda m, t: TABLE[t])
    m.datum.fix()


TABLES = {
    "table": as_param(initialize=TABLE),
    "look-up": as_param(initialize=lambda m, t: TABLE[t]),
    "default": as_param(initialize={0: 1.0, 2: 6.0}, default=3.0),
    "set": set_in_a_loop,
    "fixed": fixed_in_a_loop,
    "fixed look-up": fixed_to_a_look_up,
}
BETWEEN = {"linear": [2, 4], "previous": [1, 3], "next": [3, 6]}


def driven(declare):
    m = plant(points=list(TABLE))
    declare(m)
    m.del_component(m.push)
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.force[t] == m.datum[t] ** 2)
    return m


@pytest.mark.parametrize("name", TABLES)
def test_data_at_the_points(name):
    m = driven(TABLES[name])
    before = describe(m)
    with pytest.raises(ModelError, match=r"datum .*between them\. Pass interpolation="):
        ps.Game(m, m.u, m.w)
    for how, values in BETWEEN.items():
        problem = ps.Game(m, m.u, m.w, interpolation=how).read()
        np.testing.assert_allclose([force_at(problem, t) for t in (0.25, 1)], np.square(values))
        assert problem.assumptions == ()
    assert describe(m) == before


@pytest.mark.parametrize("how", BETWEEN)
def test_datum_at_its_own_point(how):
    m = driven(fixed_in_a_loop)
    m.cost = pyo.Objective(expr=m.force[0] + 10 * m.force[0.5] + 100 * m.force[2])
    game = ps.Game(m, m.u, m.w, interpolation=how)
    assert f'interpolation="{how}" applies to datum' in str(game)
    problem = game.read()
    assert value_at(problem, problem.payoff) == pytest.approx(3691)


def test_bounds_at_the_points_and_every_fault_at_once():
    m = driven(fixed_in_a_loop)
    m.other = pyo.Var(m.t)
    for t, value in TABLE.items():
        m.w[t].setub(value + 1)
        m.other[t].fix(value)
    with pytest.raises(ModelError, match=r"(?s)datum, other are fixed.*upper bound of w was"):
        ps.Game(m, m.u, m.w)
    problem = ps.Game(m, m.u, m.w, interpolation="linear").read()
    np.testing.assert_allclose(box_of(problem, problem.follower, 1), [[-1, 5]])
    with pytest.raises(ValueError, match="interpolation must be"):
        ps.Game(m, m.u, m.w, interpolation="cubic")


RUNS = {"a": TABLE}


def by_helper(t):
    return TABLE[t]


LOOK_UPS = {
    "global": lambda m, t: TABLE[t] ** 2 + t,
    "helper": lambda m, t: by_helper(t) ** 2 + t,
    "nested": lambda m, t: RUNS["a"][t] ** 2 + t,
    "attribute": lambda m, t: m.data[t] ** 2 + t,
}


@pytest.mark.parametrize("name", LOOK_UPS)
def test_dict_of_times_in_a_rule(name):
    m = plant(points=list(TABLE))
    m.data = TABLE
    m.del_component(m.push)
    rule = LOOK_UPS[name]
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.force[t] == rule(m, t))
    m.total = dae.Integral(m.t, wrt=m.t, rule=rule)
    m.cost = pyo.Objective(expr=m.total)
    with pytest.raises(ModelError, match=r"KeyError.*interpolation="):
        ps.Game(m, m.u, m.w)
    for how, (_, value) in BETWEEN.items():
        problem = ps.Game(m, m.u, m.w, interpolation=how).read()
        assert force_at(problem, 1) == pytest.approx(value**2 + 1) and problem.assumptions == ()
        assert value_at(problem, problem.rate[1], 1) == pytest.approx(2 * (value**2 + 1))
    assert m.data is TABLE and len(TABLE) == 3


def test_data_that_only_a_sum_uses_need_no_interpolation():
    m = plant(points=list(TABLE))
    m.seen = pyo.Param(m.t, initialize=TABLE)
    m.cost = pyo.Objective(rule=lambda m: sum((m.x[t] - m.seen[t]) ** 2 for t in m.t))
    problem = ps.Game(m, m.u, m.w).read()
    assert value_at(problem, problem.payoff, x=[1, 1]) == 1 + 4 + 25


def test_variables_that_exist_only_at_the_samples():
    m = plant(points=GRID)
    m.seen, m.error = pyo.Var(m.t), pyo.Var(m.t, bounds=(None, 7))
    m.seen[1].fix(3)
    m.seen[2].fix(5)
    m.fit = pyo.Constraint(
        m.t, rule=lambda m, t: m.error[t] == m.x[t] - m.seen[t] if t in (1, 2) else SKIP
    )
    m.cost = pyo.Objective(expr=m.error[1] ** 2 + m.error[2])
    problem = ps.Game(m, m.u, m.w).read()
    assert value_at(problem, problem.payoff, x=[20, 10]) == 49 + 15
    assert conditions_at(problem, problem.limits, x=[20, 10]) == {
        ("upper bound of error[1]", "end"): 0,
        ("upper bound of error[2]", "end"): 8,
    }
    assert len(ps.Game(m, m.u, m.w, m.error).read().rules) == 2
    m.seen[2].unfix()
    with pytest.raises(ModelError, match=r"seen\[2\].* neither"):
        ps.Game(m, m.u, m.w)


def test_rule_is_not_replaced_by_interpolation():
    m = driven(as_param(default=lambda m, t: t * t))
    assert force_at(ps.Game(m, m.u, m.w, interpolation="linear").read(), 1.5) == pytest.approx(
        1.5**4
    )


def test_rule_that_fails_where_it_is_not_used_is_followed():
    m = plant(lambda m, t: 0)
    m.top = pyo.Param(m.t, default=lambda m, t: pyo.sqrt(t - 1))
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= m.top[t] if t >= 1.5 else SKIP)
    problem = ps.Game(m, m.u, m.w, interpolation="linear").read()
    assert value_at(problem, problem.limits[0].expression, 1.64, x=[0]) == pytest.approx(-0.8)


def test_simulator_profile_is_not_passed_over(caplog):
    m = driven(as_param(default=1))
    m.var_input = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.var_input[m.datum] = {0: 1, 1: 5}
    (line,) = ps.Game(m, m.u, m.w).read().assumptions
    assert line.startswith("var_input gives datum a profile") and line in caplog.text


SAMPLES, GRID = [0, 1, 2], [0, 0.5, 1, 1.5, 2]


def as_mpc(m, u):
    m.inputs, m.hold = DynamicModelInterface(m, m.t).get_piecewise_constant_constraints(
        [u], SAMPLES
    )


def as_doe(m, u):
    m.hold = pyo.Constraint(
        m.t - SAMPLES, rule=lambda m, t: u[t] == u[max(s for s in SAMPLES if s < t)]
    )


def by_previous(m, u):
    m.hold = pyo.Constraint(m.t, rule=lambda m, t: SKIP if t in SAMPLES else u[t] == u[m.t.prev(t)])


def to_its_sample(m, u):
    m.hold = pyo.Constraint(m.t, rule=lambda m, t: u[t] == u[math.floor(t)])


def in_a_list(m, u):
    m.hold = pyo.ConstraintList()
    for first, second in pairwise(m.t):
        if first not in SAMPLES:
            m.hold.add(u[first] == u[second])


HOLDS = [
    (as_mpc, GRID, ("u[1]", "u[2]")),
    (as_mpc, SAMPLES, ("u[1]", "u[2]")),
    (as_doe, GRID, ("u[0]", "u[1]")),
    (by_previous, GRID, ("u[0]", "u[1]")),
    (by_previous, SAMPLES, ("u[0]", "u[1]")),
    (to_its_sample, GRID, ("u[0]", "u[1]")),
    (to_its_sample, SAMPLES, ("u[0]", "u[1]")),
    (in_a_list, GRID, ("u[1]", "u[2]")),
]


@pytest.mark.parametrize(("hold", "points", "pieces"), HOLDS)
def test_held_input_is_one_constant_for_each_piece(hold, points, pieces):
    m = plant(points=points)
    hold(m, m.u)
    before = describe(m)
    game = ps.Game(m, m.u, m.w)
    problem = game.read()
    assert problem.leader.names == ("u[0]", "u[1]", "u[2]") and problem.leader.constant.all()
    assert (problem.leader.upper.tolist(), problem.limits) == ([1, 1, 1], ())
    for t, piece in zip((0.01, 0.99, 1.01, 1.99), np.repeat(pieces, 2), strict=True):
        rate = value_at(problem, problem.rate, t, x=[0], u=[10, 11, 12], w=[0])
        assert rate == 2 * (10 + problem.leader.names.index(piece))
    assert bool(problem.assumptions) == (hold is in_a_list)
    assert "holds u constant on 2 pieces" in str(game) and describe(m) == before


def test_held_leader_is_solved_loaded_and_evaluated():
    """With x(1) = a and x(2) = a + b the cost is least at b = -1 and a = 2/3, where it is 2/3."""
    m = plant(points=GRID)
    m.w.fix(0)
    as_mpc(m, m.u)
    m.u[0].fix(0.25)
    m.cost = pyo.Objective(expr=2 * (m.x[1] - 1) ** 2 + (m.x[2] + 1) ** 2)
    result = pyo.SolverFactory("stackelberg").solve(m, leader=m.u).result
    assert result.value == pytest.approx(2 / 3, rel=1e-5)
    np.testing.assert_allclose([m.u[t].value for t in m.t], [0.25, 2 / 3, 2 / 3, -1, -1], atol=1e-4)
    game = ps.Game(m, m.u)
    assert ps.evaluate(game, [(m.u, result.strategy[m.u])]).value == pytest.approx(2 / 3, rel=1e-5)
    assert ps.evaluate(game, [(m.u, 0)]).value == pytest.approx(3, rel=1e-5)
    with pytest.raises(ModelError, match="u is held from t = 0 to 1, but its strategy varies"):
        ps.evaluate(game, [(m.u, lambda t: float(t > 0.5))])


@pytest.mark.parametrize(("held", "truth"), [(True, 0), (False, 1)])
def test_held_follower_has_fewer_replies(held, truth):
    m = plant(points=GRID)
    if held:
        by_previous(m, m.w)
    m.cost = pyo.Objective(expr=2 * m.x[0.5] - m.x[1])
    result = ps.evaluate(ps.Game(m, m.u, m.w), {"u": 0})
    assert result.certified and truth <= result.value < truth + 0.01


@pytest.mark.parametrize(("side", "first"), [("previous", 10), ("next", 11)])
def test_leaders_input_in_a_sum_is_held_on_request(side, first):
    m = plant(points=SAMPLES)
    m.cost = pyo.Objective(expr=sum(m.u[t] ** 2 for t in m.t))
    with pytest.raises(ModelError, match=r"depends on the input u.*interpolation="):
        ps.Game(m, m.u, m.w)
    with pytest.raises(ModelError, match="depends on the input u"):
        ps.Game(m, m.w, m.u, interpolation=side)
    problem = ps.Game(m, m.u, m.w, interpolation=side).read()
    assert value_at(problem, problem.rate, 0.5, x=[0], u=[10, 11, 12], w=[0]) == 2 * first
    assert value_at(problem, problem.payoff, u=[1, 2, 3]) == 14


def test_input_that_is_fixed_at_its_sample_times_is_data():
    m = plant(points=GRID)
    as_doe(m, m.u)
    for t in SAMPLES:
        m.u[t].fix(t / 4)
    problem = ps.Game(m, follower=m.w).read()
    assert [value_at(problem, problem.rate, t, x=[0], w=[0])[0] for t in (0.9, 1.9)] == [0, 0.5]


@pytest.mark.parametrize(
    ("free", "message"),
    [
        (lambda t: t < 1, "lets it go near"),
        (lambda t: t in (0, 0.75), r"lets it go near t = 0\.75"),
    ],
)
def test_hold_with_a_gap_is_refused(free, message):
    m = plant(points=GRID)
    m.hold = pyo.Constraint(m.t, rule=lambda m, t: SKIP if free(t) else m.u[t] == m.u[m.t.prev(t)])
    with pytest.raises(ModelError, match=message):
        ps.Game(m, m.u, m.w)


def test_hold_that_hides_another_row_is_refused():
    m = plant(points=GRID)
    m.hold = pyo.Constraint(
        m.t, rule=lambda m, t: m.x[t] <= 0 if 0.7 < t < 0.8 else m.u[t] == m.u[0]
    )
    with pytest.raises(ModelError, match="gives another row between them"):
        ps.Game(m, m.u, m.w)


@pytest.mark.parametrize("points", [(0, 2), SAMPLES])
def test_periodic_input_is_not_held(points):
    m = plant(points=points)
    m.cycle = pyo.ConstraintList()
    m.cycle.add(m.u[0] == m.u[2])
    with pytest.raises(ModelError, match="depends on the input u"):
        ps.Game(m, m.u, m.w)


def decay(count):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=np.linspace(0, 3, count + 1) ** 1.5)
    m.x, m.y, m.k = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(bounds=(0, 2))
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == (1 + t) * m.x[t])
    m.x[0].fix(2)
    return m


def final_payoff(problem, u):
    rate = ca.Function("rate", [problem.x, problem.u, problem.d], [problem.rate])
    x = value_at(problem, problem.start, u=u)
    for low, high in pairwise(problem.knots):
        middle = (low + high) / 2

        def slope(t, x, middle=middle):
            return rate(x, u, problem.data(t, within=middle)).full().ravel()

        x = solve_ivp(slope, (low, high), x, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    return value_at(problem, problem.payoff, x=x, u=u)[0]


SUMS = {
    "squares": lambda x, y, k, ts: sum((x[t] - i % 3) ** 2 for i, t in enumerate(ts)),
    "root of a weighted sum": lambda x, y, k, ts: pyo.sqrt(sum(t * pyo.exp(y[t]) for t in ts)),
    "repeats and signs": lambda x, y, k, ts: sum(
        (-1) ** i * pyo.log(x[t] + i) * k + (x[t] - t) ** 2 - (x[t] + 2) ** 2
        for i, t in enumerate(ts)
    ),
}


@pytest.mark.parametrize("name", SUMS)
def test_sum_over_samples_needs_one_state(name):
    m = decay(12)
    m.cost = pyo.Objective(rule=lambda m: SUMS[name](m.x, m.y, m.k, m.t))
    game = ps.Game(m, m.k)
    problem = game.read()
    x = {t: 2 * math.exp(-0.7 * t) for t in m.t}
    truth = SUMS[name](x, {t: (1 + t) * x[t] for t in m.t}, 0.7, m.t)
    assert problem.state_names == ("x", "sum over samples") and problem.assumptions == ()
    assert final_payoff(problem, [0.7]) == pytest.approx(truth, rel=1e-9)
    assert "cost is a sum over the points of t, and is read as written" in str(game)


def test_fit_through_residual_variables():
    m = decay(20)
    times = list(m.t)[1:]
    seen = 2 * np.exp(-0.5 * np.array(times)) + 0.1 * np.cos(np.arange(20))
    m.error = pyo.Var(range(20))
    m.fit = pyo.Constraint(range(20), rule=lambda m, i: m.error[i] == m.x[times[i]] - seen[i])
    m.cost = pyo.Objective(expr=sum(error**2 for error in m.error.values()))
    result = ps.solve(ps.Game(m, m.k))
    costs = ((2 * np.exp(-np.outer(np.linspace(0.4, 0.6, 20001), times)) - seen) ** 2).sum(axis=1)
    assert result.certified and costs.min() - 1e-9 <= result.value < 1.0001 * costs.min()


@pytest.mark.parametrize(("cap", "holds"), [(10.99, False), (11.1, True)])
def test_sum_that_the_follower_moves(cap, holds):
    m = plant(points=np.linspace(0, 2, 11))
    m.cap = pyo.Constraint(expr=sum(m.x[t] for t in m.t) <= cap)
    assert ps.evaluate(ps.Game(m, m.u, m.w), {"u": 0}).certified == holds
