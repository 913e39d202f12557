"""Pinned inputs, steady starts, scaled rows and clones.

The plant is x' = u + w + force from rest over [0, 2], with both inputs within 1.
"""

import gc
import math

import casadi as ca
import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_stackelberg as ps
from pyomo_stackelberg.errors import ModelError
from tests.read.support.plant import plant, read
from tests.read.support.problem_values import box_of, conditions_at, value_at


class TestPinnedInput:
    @pytest.mark.parametrize("time", [0, 1, 2])
    def test_is_noted_once_and_limits_nothing(self, time, caplog):
        m = plant(points=(0, 1, 2))
        m.u[time].fix(0.5)
        m.calm = pyo.Constraint(expr=2 * m.w[time] == m.u[time])
        game = ps.Game(m, m.u, m.w)
        problem = game.read()
        assert (problem.limits, problem.rules, problem.assumptions) == ((), (), ())
        assert box_of(problem, problem.follower).tolist() == [[-1, 1]]
        for line in (f"u is pinned to 0.5 at t = {time}", f"w is pinned to 0.25 at t = {time}"):
            assert line in str(game) and caplog.text.count(line) == 1

    @pytest.mark.parametrize(("k", "holds"), [(0.49, True), (0.51, False)])
    def test_counts_in_the_rows_of_its_instant(self, k, holds):
        m = plant()
        m.k = pyo.Var(bounds=(0, k))
        m.cover = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] >= m.k)
        m.u[2].fix(0.5)
        assert ps.evaluate(ps.Game(m, m.u, [m.w, m.k]), {"u": 1}).certified == holds

    def test_to_a_state_is_a_constant_of_the_leaders(self):
        """At rest in the end, x is u + w, so at most 1. It decays from its start by 1 / e."""
        m = plant(lambda m, t: -m.x[t], points=(0, 1))
        m.x[0].fix(2.7)
        m.dx[1].fix(0)
        with pytest.raises(ModelError, match="depends on the input"):
            read(m)
        m.w[1].fix(0)
        with pytest.raises(ModelError, match="which the follower moves"):
            read(m)
        m.w.fix(0)
        strategy = {"u": 0, "u[1]": 2.7 / math.e}
        game = ps.Game(m, m.u)
        assert game.read().leader.upper.tolist() == [1, 1]
        assert ps.evaluate(game, strategy).certified
        assert not ps.evaluate(game, strategy | {"u[1]": 1}).certified

    @pytest.mark.parametrize("other", ["report", "total"])
    def test_does_not_define_what_is_left_open(self, other):
        m = plant()
        m.report, m.total = pyo.Var(), dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
        m.link = pyo.Constraint(expr=m.u[2] == m.component(other))
        with pytest.raises(ModelError, match="link depends on the input u"):
            read(m)

    def test_beside_a_free_input_is_named(self):
        m = plant()
        m.share = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] + m.w[t] <= 0.5)
        m.u[0].fix(1)
        assert read(m).assumptions[0].startswith("share is read only on either side of t = 0")

    def test_outside_its_bounds_is_refused(self):
        m = plant()
        m.start = pyo.Constraint(expr=m.u[0] == 1.01)
        with pytest.raises(ModelError, match="upper bound of u at t = 0 cannot hold"):
            read(m)

    def test_twice_must_agree(self):
        m = plant()
        m.u[0].fix(0)
        m.start = pyo.Constraint(expr=m.u[0] == 0.1)
        with pytest.raises(ModelError, match="cannot hold"):
            read(m)

    def test_at_neighbouring_points_is_refused(self):
        m = plant(points=(0, 1, 2))
        m.u[0].fix(0)
        m.u[1].fix(0)
        with pytest.raises(ModelError, match="u is pinned at t = 0 and at the next point"):
            read(m)


def at_rest(guess, level=2):
    m = plant(lambda m, t: level - m.x[t] ** 2)
    m.x[0].unfix()
    m.x[0].value = guess
    for variable in (m.u, m.w, m.dx):
        variable[0].fix(0)
    return m


class TestSteadyStart:
    @pytest.mark.parametrize("sign", [1, -1])
    def test_follows_the_users_value(self, sign):
        problem = read(at_rest(sign * 5))
        assert value_at(problem, problem.start) == pytest.approx(sign * math.sqrt(2), rel=1e-15)
        assert f"x[0] = {sign * math.sqrt(2):.6g}" in problem.assumptions[0]

    @pytest.mark.parametrize(("guess", "level"), [(None, 2), (1, -1), (1, 0), (1, -1e-20)])
    def test_without_an_isolated_root_is_refused(self, guess, level):
        with pytest.raises(ModelError, match=r"not linear in x\[0\], and no isolated root"):
            read(at_rest(guess, level))

    def test_may_depend_on_a_players_constant(self):
        m = at_rest(1)
        m.dx[0].unfix()
        m.k = pyo.Var(bounds=(0, 1))
        m.start = pyo.Constraint(expr=m.dx[0] == m.k)
        problem = ps.Game(m, m.u, [m.w, m.k]).read()
        start = ca.Function("start", [problem.v], [problem.start])
        assert float(start(0.25)) == pytest.approx(math.sqrt(1.75), rel=1e-15)


@pytest.mark.parametrize("factor", [1e-7, -1e-7])
def test_rows_times_a_constant(factor):
    m = plant(lambda m, t: t * pyo.sin(m.x[t]), points=(0, 1, 2))
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 2 <= 3 + t)
    for t in m.t:
        m.push[t].set_value(factor * m.push[t].body == factor * m.push[t].upper)
        m.cap[t].set_value((1 + t) * factor * m.cap[t].body <= (1 + t) * factor * m.cap[t].upper)
    if factor < 0:
        with pytest.raises(ModelError, match=r"cap\[0\] is not what its rule gives"):
            read(m)
        return
    problem = read(m)
    assert conditions_at(problem, problem.limits, t=1, x=[3]) == {("cap", "path"): pytest.approx(5)}
    rate = value_at(problem, problem.rate, 0.5, x=[1], u=[0], w=[0])
    assert rate == pytest.approx(math.sin(1))


def test_clone_whose_rules_name_the_original():
    model = plant()
    model.top = pyo.Param(mutable=True, initialize=1)
    x = model.x
    model.cap = pyo.Constraint(model.t, rule=lambda _, t: x[t] <= model.top + t)
    clone = model.clone()
    clone.top = 5
    for m, value in ((clone, -6), (model, -2)):
        problem = read(m)
        assert value_at(problem, problem.limits[0].expression, 1, x=[0]) == pytest.approx(value)


@pytest.mark.parametrize(("level", "holds"), [(0.99, False), (1.01, True)])
def test_state_that_never_moves(level, holds):
    m = plant()
    m.mass = pyo.Var(m.t)
    m.leak = dae.DerivativeVar(m.mass)
    m.tight = pyo.Constraint(m.t, rule=lambda m, t: m.leak[t] == m.u[t] * m.x[t] - m.u[t] * m.x[t])
    m.mass[0].fix(level)
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] / m.mass[t] <= 1)
    game = ps.Game(m, m.u, m.w)
    assert "cap: linear" in str(game)
    assert ps.evaluate(game, {"u": 0}).certified == holds


def test_clone_whose_original_was_freed():
    def build():
        m = plant()
        x = m.x
        m.cap = pyo.Constraint(m.t, rule=lambda _, t: x[t] <= t)
        return m

    clone = build().clone()
    gc.collect()
    problem = read(clone)
    assert value_at(problem, problem.limits[0].expression, 1, x=[3]) == pytest.approx(2)
