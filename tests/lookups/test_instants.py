"""What a result gives at the very time of a jump, against the model's own rows."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_stackelberg as ps

PRICES = {0: 3, 1: 8, 2: 20}


def drift(points=(0, 1, 2)):
    """With u = 0, |x| <= t - t0."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=points)
    m.x, m.z = pyo.Var(m.t), pyo.Var(m.t, initialize=1)
    m.dx = dae.DerivativeVar(m.x)
    m.u, m.w = pyo.Var(m.t, bounds=(-1, 1)), pyo.Var(m.t, bounds=(-1, 1))
    m.x[points[0]].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.w[t])
    m.cost = pyo.Objective(expr=m.x[points[-1]])
    return m


def evaluated(m, strategy=None, **options):
    game = ps.Game(m, m.u, m.w, **options)
    return ps.evaluate(game, strategy or {m.u: 0}, nfe=2, method="alternating")


def holds(bounds, low, high, room=0.1):
    least, most = np.array(bounds) - [low, high]
    return bool(np.all((-room <= least) & (least <= 1e-12) & (most >= -1e-12) & (most <= room)))


@pytest.fixture(scope="module", params=["next", "previous"])
def priced(request):
    m = drift()
    m.price = pyo.Param(m.t, initialize=PRICES)
    m.define = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.price[t] + m.x[t])
    m.named = pyo.Expression(m.t, rule=lambda m, t: m.price[t] + m.x[t])
    m.through = pyo.Expression(m.t, rule=lambda m, t: m.z[t])
    m.tariff, m.mixed = pyo.Var(m.t, initialize=PRICES), pyo.Var(m.t)
    m.tariff.fix()
    m.mix = pyo.Constraint(m.t, rule=lambda m, t: m.mixed[t] == m.z[t] + (0 if t < 1 else 100))
    return m, request.param, evaluated(m, interpolation=request.param)


def test_a_table_counts_at_its_own_points(priced, tmp_path):
    _, how, result = priced
    result.save(tmp_path / "result.json")
    times = np.array([0, 0.5, 1, 1.5, 2])
    prices = np.array([3, 8, 8, 20, 20] if how == "next" else [3, 3, 8, 8, 20])
    for each in (result, ps.load(tmp_path / "result.json")):
        for name in ("z", "named", "through"):
            assert each.response[name](times) == pytest.approx(prices + times, abs=1e-4)
        assert each.response["mixed"](1) == pytest.approx(109, abs=1e-4)
        assert each.strategy["tariff"](times) == pytest.approx(prices)
        assert each.policy["z"](times, [0.25]) == pytest.approx(prices + 0.25)
    if how == "next":
        assert holds(result.bounds("z", times), prices - times, prices + times)
        assert holds(result.bounds("named", 1), 7, 9)
    else:
        assert holds(result.bounds("through", 2), 18, 22)
    assert holds(result.bounds("tariff", times), prices, prices)


def test_verify_takes_the_instants_from_the_game(priced, tmp_path):
    m, how, result = priced
    document = {**result._document, "game": dict(result._document["game"])}
    del document["game"]["moments"], document["digest"]
    (path := tmp_path / "bare.json").write_text(json.dumps(ps.files.sealed(document)))
    checked = ps.verify(ps.Game(m, m.u, m.w, interpolation=how), path)
    assert checked.response["z"]([0, 1, 2]) == pytest.approx([3, 9, 22], abs=1e-4)


@pytest.mark.parametrize(("start", "jump"), [(0, 0.7), (1000.1, 1000.8), (0, 0.1 + 0.7)])
def test_each_rule_keeps_its_side_of_a_jump_between_the_points(start, jump):
    m = drift((start, start + 2))
    rules = {
        "early": lambda t: 2 if t <= jump else 10,
        "late": lambda t: 2 if t < jump else 10,
        "spike": lambda t: 30 if t == jump else 2 if t < jump else 10,
    }
    m.y = pyo.Var(list(rules), m.t, initialize=1)
    m.define = pyo.Constraint(
        list(rules), m.t, rule=lambda m, k, t: m.y[k, t] ** 3 + m.y[k, t] == rules[k](t)
    )
    result = evaluated(m)
    for name, root in (("early", 1), ("late", 2), ("spike", 3)):
        if jump != round(jump, 9):
            assert holds(result.bounds(m.y[name, :], jump), root, root, 2.1)
            continue
        assert holds(result.bounds(m.y[name, :], jump), root, root, 1e-6)
        assert result.response[m.y[name, :]](jump + np.array([-1e-6, 0, 1e-6])) == pytest.approx(
            [1, root, 2]
        )


def test_a_root_without_a_branch_at_an_instant_is_unknown_there():
    m = drift()
    m.define = pyo.Constraint(
        m.t, rule=lambda m, t: (m.z[t] ** 5 if t == 2 else m.z[t] ** 3) + m.z[t] == 10
    )
    result = evaluated(m)
    assert result.bounds(m.z, 2) == (-np.inf, np.inf) and np.isnan(result.response[m.z](2))
    assert holds(result.bounds(m.z, 1), 2, 2, 1e-6)


def test_a_pinned_input_has_its_pin():
    m = drift()
    m.u[0].fix(0.5), m.w[0].fix(0.25)
    result = evaluated(m)
    assert result.strategy[m.u]([0, 1e-6]) == pytest.approx([0.5, 0])
    assert holds(result.bounds(m.dx, [0, 1e-6]), [0.75, -1], [0.75, 1])


@pytest.mark.parametrize("how", ["next", "previous"])
def test_a_held_input_has_at_each_sample_time_the_piece_that_owns_it(how):
    m, plan = drift(), [0, -1, 1]
    m.cost.expr += sum(m.u[t] for t in m.t)
    result = evaluated(m, [(m.u[t], plan[t]) for t in m.t], interpolation=how)
    between = plan[1:] if how == "next" else plan[:-1]
    for signal in (result.strategy[m.u], result.policy[m.u], result.response[m.u]):
        assert signal([0, 1, 2, 0.5, 1.5]) == pytest.approx(plan + between)
    assert holds(result.bounds(m.u, [0, 1, 2]), plan, plan, 1e-6)
    again = evaluated(m, {m.u: result.strategy[m.u]}, interpolation=how)
    assert again.value == pytest.approx(result.value)


def test_an_input_that_is_not_held_takes_the_new_value():
    m = drift()
    result = evaluated(m, {m.u: lambda t: -1 if t <= 1 else 1})
    assert result.strategy[m.u](1) == result.policy[m.u](1) == pytest.approx(1)


def test_the_followers_held_input_has_its_own_piece_too():
    m = drift((0, 0.5, 1, 1.5, 2))
    m.hold = pyo.ConstraintList()
    m.hold.add(m.w[0.5] == m.w[1]), m.hold.add(m.w[1.5] == m.w[2])
    m.cost.expr = 2 * m.x[1] - m.x[2]
    result = evaluated(m)
    assert result.response[m.w]([1, 1.1]) == pytest.approx([1, -1], abs=1e-4)
    assert result.response[m.w](0) == pytest.approx(float(result.response["w[0]"]))
    assert holds(result.bounds(m.w, 0), -1, 1, 1e-6)


def test_a_scalar_that_later_states_define_is_one_number(tmp_path):
    m = drift()
    m.last, m.middle = pyo.Var(), pyo.Var()
    m.at_end = pyo.Constraint(expr=m.last == m.x[2])
    m.inside = pyo.Constraint(expr=m.middle == m.x[1])
    m.twice = pyo.Expression(expr=2 * m.last)
    m.to_go = pyo.Expression(m.t, rule=lambda m, t: m.last - m.x[t])
    result = evaluated(m)
    result.save(tmp_path / "result.json")
    for each in (result, ps.load(tmp_path / "result.json")):
        assert float(each.response[m.last]) == pytest.approx(2, abs=1e-4)
        assert each.response[m.middle](0) == pytest.approx(1, abs=1e-4)
        assert each.response[m.to_go](0.5) == pytest.approx(1.5, abs=1e-4)
    assert holds(result.bounds(m.middle, [0, 2]), [-1, -1], [1, 1])
    assert holds(result.bounds(m.twice, 0), -4, 4) and holds(result.bounds(m.x, 0), 0, 0)
    with pytest.raises(KeyError, match="varies in time and takes last"):
        result.bounds(m.to_go, 1)
    with pytest.raises(KeyError, match="does not follow from the time and the states"):
        result.policy[m.last]
    with pytest.raises(ps.ModelError, match="cannot measure last"):
        ps.solve(ps.Game(m, m.u, m.w), feedback=[m.last], nfe=2)


@pytest.mark.parametrize("turn", [1.0, 2 * np.pi])
def test_a_root_is_given_only_as_long_as_it_was_followed(turn):
    m = drift((0, 1))
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == turn + m.u[t] + 0.01 * m.w[t])
    m.angle = pyo.Constraint(
        m.t,
        rule=lambda m, t: pyo.cos(m.x[t]) * pyo.sin(m.z[t]) == pyo.sin(m.x[t]) * pyo.cos(m.z[t]),
    )
    m.z[0].value = 0
    m.top = pyo.Constraint(expr=m.x[1] <= 0.5)
    result = evaluated(m)
    assert not result.certified
    low, high = result.bounds(m.z, [0.1, 1])
    assert holds((low[0], high[0]), 0.1 * (turn - 0.01), 0.1 * (turn + 0.01))
    assert result.response[m.z](0.1) == pytest.approx(0.1 * turn, abs=0.002)
    if turn == 1:
        assert holds((low[1], high[1]), 0.99, 1.01)
        assert result.response[m.z](1) == pytest.approx(1, abs=0.02)
    else:
        assert (low[1], high[1]) == result.bounds(m.z, 1) == (-np.inf, np.inf)
        assert np.isnan(result.response[m.z](1))
