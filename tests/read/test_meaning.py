"""Models that have a second reading, under which a false value would be certified.

The plant is x' = u + w + force from rest over [0, 2], with both inputs within 1.
"""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_stackelberg as ps
from pyomo_stackelberg.errors import ModelError
from tests.read.support.plant import SKIP, defining_force, force_at, idle, plant, read
from tests.read.support.problem_values import conditions_at


def furthest(m, rules=()):
    m.cost = pyo.Objective(expr=m.x[m.t.last()])
    result = ps.evaluate(ps.Game(m, m.u, m.w, rules), {"u": 0})
    assert result.certified
    return result


class TestFactorThatMayBeZero:
    @staticmethod
    def follows(m, t):
        return m.force[t] == m.w[t]

    def test_does_not_pin_the_follower(self):
        m = defining_force(lambda m, t: m.u[t] * m.force[t] == 0, self.follows)
        with pytest.raises(ModelError, match="push0 defines no variable: it ties together u, w"):
            read(m)

    def test_is_not_needed_beside_a_plain_definition(self):
        m = defining_force(lambda m, t: m.u[t] * m.force[t] == m.u[t] * m.w[t], self.follows)
        result = furthest(m)
        assert 4 <= result.value < 4.001 and result.assumptions == ()

    def test_at_the_start(self):
        m = plant()
        m.x[0].unfix()
        m.lock, m.k = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
        m.held = pyo.Constraint(expr=m.lock * m.x[0] == 0)
        m.start = pyo.Constraint(expr=m.x[0] == m.k)
        m.cost = pyo.Objective(expr=m.x[2])
        game = ps.Game(m, [m.u, m.lock], [m.w, m.k], m.held)
        result = ps.evaluate(game, {"u": 0, "lock": 0})
        assert result.certified and 3 <= result.value < 3.001

    @pytest.mark.parametrize(("extra", "named"), [(0, True), (1, False)])
    def test_is_named_if_it_cancels(self, extra, named):
        m = defining_force(lambda m, t: m.u[t] * m.force[t] == m.u[t] * m.w[t] + extra)
        expected = "push0 is solved for force by cancelling a factor"
        assert [line.startswith(expected) for line in read(m).assumptions] == [True] * named


class TestRowsAtThePoints:
    @pytest.mark.parametrize("by_time", [True, False])
    def test_followers_checkpoints_leave_it_free_elsewhere(self, by_time):
        m = plant(points=range(5))
        m.check = pyo.Constraint(
            m.t if by_time else [1, 2, 3],
            rule=lambda m, t: m.x[t] <= 1 if t in (1, 2, 3) else SKIP,
        )
        result = furthest(m, m.check)
        assert 2 <= result.value < 2.01 and result.assumptions == ()

    def test_loop_that_is_read_at_all_times_is_named(self):
        m = plant(points=range(3))
        m.check = pyo.ConstraintList()
        for t in m.t:
            m.check.add(m.x[t] <= 1)
        problem = read(m, m.check)
        assert [rule.when for rule in problem.rules] == ["path"]
        assert problem.assumptions[0].startswith("check has rows only at points of t")

    def test_only_member_does_not_stand_for_its_window(self):
        m = plant()
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0.5 if t >= 1 else SKIP)
        with pytest.raises(ModelError, match="only a part of cap"):
            read(m, m.cap[2])
        assert [rule.name for rule in read(m, m.cap[:]).rules] == ["cap"]

    def test_only_member_that_is_the_only_row(self):
        m = plant()
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0.5 if t == 2 else SKIP)
        assert [rule.when for rule in read(m, m.cap[2]).rules] == ["end"]


def gauged(gain, cap, applies=lambda t: True, points=(0, 2)):
    m = plant(points=points)
    m.y = pyo.Var(m.t)
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == gain(t) * m.x[t])
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] <= cap if applies(t) else SKIP)
    return m


class TestLimitWhereItsVariableJumps:
    @pytest.mark.parametrize(("cap", "holds"), [(9, False), (11, True)])
    @pytest.mark.parametrize(
        ("gain", "applies", "points"),
        [
            (lambda t: 5 if t >= 2 else 1, lambda t: True, (0, 2)),
            (lambda t: 10 if t <= 1 else 1, lambda t: t >= 1, (0, 2)),
            (lambda t: 10 if t <= 1 else 1, lambda t: t >= 1, (0, 1, 2)),
            (lambda t: 1 if t < 1 else 10 if t == 1 else 2, lambda t: True, (0, 2)),
        ],
    )
    def test_holds_at_that_instant(self, gain, applies, points, cap, holds):
        result = idle(gauged(gain, cap, applies, points))
        assert (result.certified, result.assumptions) == (holds, ())

    @pytest.mark.parametrize("applies", [lambda t: t > 1, lambda t: t <= 1, lambda t: t >= 1.5])
    def test_adds_nothing_where_one_side_covers_it(self, applies):
        problem = read(gauged(lambda t: 10 if t <= 1 else 1, 5, applies))
        assert [limit.name for limit in problem.limits] == ["cap"]

    def test_rate_at_an_instant_that_moves_no_state(self):
        m = plant()
        m.z = pyo.Var(m.t)
        m.dz = dae.DerivativeVar(m.z, bounds=(None, 5))
        m.z[0].fix(0)
        m.fill = pyo.Constraint(m.t, rule=lambda m, t: m.dz[t] == (10 if t == 1 else 1) * m.x[t])
        problem = read(m)
        values = conditions_at(problem, problem.limits, x=[0, 0, 1])
        assert values["upper bound of dz at t = 1", "end"] == 5

    def test_is_named_if_it_holds_an_input(self):
        m = plant(lambda m, t: (10 if t >= 2 else 1) * m.x[t] + m.u[t])
        m.force.setub(5)
        (line,) = read(m).assumptions
        assert line.startswith("upper bound of force is read only on either side of t = 2")


def test_phase_as_short_as_a_tolerance_keeps_its_impulse():
    m = defining_force(
        lambda m, t: m.force[t] == 1e8 if t < 1e-8 else SKIP,
        lambda m, t: SKIP if t < 1e-8 else m.force[t] == 0,
    )
    assert 3 <= furthest(m).value < 3.001


def _unless_nan(m, t):
    with np.errstate(invalid="ignore"):
        root = np.sqrt((t - 0.7) ** 2 - 1e-6)
    return 0 if root == root else 1


@pytest.mark.parametrize(
    ("pulse", "traced"),
    [
        (lambda m, t: 1 if (t - 0.6999) * 2000 in m.t else 0, True),
        (lambda m, t: 1 if (t - 0.6999) * 2000 in m.u else 0, True),
        (lambda m, t: 1e3 * (((t - 0.7) ** 2 - 1e-6) ** 0.5).imag, False),
        (_unless_nan, False),
    ],
)
def test_pulse_without_a_comparison(pulse, traced):
    problem = read(plant(pulse))
    assert [force_at(problem, t) for t in (0.7, 1)] == pytest.approx([1, 0])
    assert (problem.assumptions == ()) == traced


def _unless_it_fails(function):
    def cap(t):
        try:
            return 5 + 0 * function(t - 0.5)
        except (ZeroDivisionError, ValueError):
            return 0.1

    return cap


@pytest.mark.parametrize(
    "cap",
    [
        lambda t: pyo.Expr_if(t - 0.5, 5, 0.1),
        _unless_it_fails(lambda x: 1 / x),
        _unless_it_fails(lambda x: x**-2),
    ],
)
def test_instant_without_a_comparison(cap):
    m = plant()
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= cap(t))
    problem = read(m)
    assert conditions_at(problem, problem.limits, x=[0, 0])["cap at t = 0.5", "end"] == -0.1


class TestChangesAfterConstruction:
    @staticmethod
    def window(m, row):
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: row(t) if 0.5 < t < 1 else SKIP)
        assert idle(m).certified

    def test_stale_values_do_not_replace_a_pulse(self):
        level = [0]
        m = plant()
        m.gust = pyo.Param(m.t, mutable=True, initialize=lambda m, t: level[0] + (0.7 < t < 0.701))
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] + m.gust[t] <= 5)
        problem = read(m)
        assert conditions_at(problem, problem.limits, t=0.7005, x=[0]) == {("cap", "path"): -4}
        level[0] = 1
        with pytest.raises(ModelError, match="Param gust has values at the points"):
            read(m)

    def test_stale_bounds_do_not_replace_a_notch(self):
        level = [5]
        m = plant(bounds=lambda m, t: (None, 0.1 if 0.7 < t < 0.701 else level[0]))
        level[0] = 6
        with pytest.raises(ModelError, match="upper bound of x was changed"):
            read(m)

    def test_param_of_a_block_that_only_a_window_uses(self):
        m = plant()
        m.b = pyo.Block(
            m.t, rule=lambda b, t: b.add_component("top", pyo.Param(initialize=5, mutable=True))
        )
        self.window(m, lambda t: m.x[t] <= m.b[t].top)
        for t in m.t:
            m.b[t].top = 0.1
        with pytest.raises(ModelError, match=r"b\[:\].top was changed"):
            read(m)

    def test_expression_that_only_a_window_uses(self):
        m = plant()
        m.strain = pyo.Expression(m.t, rule=lambda m, t: m.x[t])
        self.window(m, lambda t: m.strain[t] <= 5)
        for t in m.t:
            m.strain[t] += 10
        with pytest.raises(ModelError, match="strain was changed"):
            read(m)

    def test_window_that_moved(self):
        m, span = plant(), [0, 1]
        m.cap = pyo.Constraint(
            m.t, rule=lambda m, t: m.x[t] <= 5 if span[0] <= t <= span[1] else SKIP
        )
        assert read(m).limits[0].windows == ((0, 0.5),)
        span[:] = 1.5, 2
        with pytest.raises(ModelError, match=r"cap\[0\] is not what its rule gives now"):
            read(m)


def with_side_effect(kind, effect):
    m = plant()

    def rule(_, t):
        effect(m, t)
        return pyo.Constraint.Feasible if kind is pyo.Constraint else None

    m.part = kind(m.t, rule=rule)
    return m


@pytest.mark.parametrize("kind", [pyo.Block, pyo.Constraint])
class TestRuleThatEditsAVariable:
    @pytest.mark.parametrize(
        "effect",
        [
            lambda m, t: m.x[t].setub(0.1 if 0.7 < t < 0.701 else 5),
            lambda m, t: m.x[t].setub(5 - 4.9 * t * (2 - t)),
            lambda m, t: 0.7 < t < 0.701 and m.x[t].fix(0),
            lambda m, t: 0.7 < t < 0.701 or m.w[t].setub(0),
            lambda m, t: t == 0.5 and m.x[t].setub(0.1),
            lambda m, t: t == 0 or m.x[t].setub(5),
        ],
    )
    def test_unevenly(self, kind, effect):
        with pytest.raises(ModelError, match=r"rule of part.* bounds or fixes [xw], and not alike"):
            read(with_side_effect(kind, effect))

    @pytest.mark.parametrize("at_end", [lambda t: t >= 2, lambda t: abs(t - 2) < 1e-9])
    def test_at_one_point(self, kind, at_end):
        problem = read(with_side_effect(kind, lambda m, t: at_end(t) and m.x[t].setub(1)))
        assert conditions_at(problem, problem.limits, x=[3]) == {("upper bound of x[2]", "end"): 2}

    def test_alike_at_all_times(self, kind):
        result = furthest(with_side_effect(kind, lambda m, t: m.w[t].setub(0.5)))
        assert 1 <= result.value < 1.001 and result.assumptions == ()


@pytest.mark.parametrize("name", ["x_disc_eq", "x_t_cont_eq", "x_interpolation_constraints"])
def test_row_that_is_named_like_a_discretisation(name):
    m = plant()
    m.add_component(name, pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    assert [limit.name for limit in read(m).limits] == [name]


def test_variables_that_print_alike_are_not_merged():
    m = plant()
    m.b = pyo.Block()
    m.b.k = pyo.Var()
    m.add_component("c.k", pyo.Var())
    assert read(m).state_names == ("x",)
    m.add_component("b.k", pyo.Var())
    with pytest.raises(ModelError, match=r"both called b\.k"):
        read(m)


def test_too_many_switches_before_the_first_sample(monkeypatch):
    monkeypatch.setattr("pyomo_stackelberg.read.fitting.sampling.MAX_PIECES", 10)
    with pytest.raises(ModelError, match="push holds data that need more than"):
        read(plant(lambda m, t: math.floor(10 * t)))
