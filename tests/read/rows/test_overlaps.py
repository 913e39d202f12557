"""Phases that both hold at their boundary, and rules that assign to another component.

The plant is x' = u + w + force from rest over [0, 2], with both inputs within 1.
"""

import math

import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_stackelberg as ps
from pyomo_stackelberg.errors import ModelError
from tests.read.support.model_snapshot import describe
from tests.read.support.plant import SKIP, defining_force, force_at, gauged, plant, read
from tests.read.support.problem_values import value_at


def phased(early, late, points, derivative=False):
    """y or its rate is 2 z and then z + 1, where z' = u. So they agree where z is 1."""
    m = plant(points=points)
    m.y, m.z = pyo.Var(m.t), pyo.Var(m.t)
    m.dz, m.dy = dae.DerivativeVar(m.z), dae.DerivativeVar(m.y)
    m.z[0].fix(0)
    m.fill = pyo.Constraint(m.t, rule=lambda m, t: m.dz[t] == m.u[t])
    y = m.dy if derivative else m.y
    if derivative:
        m.y[0].fix(0)
    m.early = pyo.Constraint(m.t, rule=lambda m, t: y[t] == 2 * m.z[t] if early(t) else SKIP)
    m.late = pyo.Constraint(m.t, rule=lambda m, t: y[t] == m.z[t] + 1 if late(t) else SKIP)
    return m


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize(
    ("points", "slack"), [((0, 2), 0), ((0, 1.25, 2), 0), ((0, 1.25, 2), 1e-9)]
)
def test_phases_agree_where_both_hold(points, slack, derivative):
    both = phased(lambda t: t <= 1.25, lambda t: t >= 1.25, points, derivative)
    if slack:
        both = phased(lambda t: t < 1.25 + slack, lambda t: t > 1.25 - slack, points, derivative)
    game = ps.Game(both, both.u, both.w)
    assert [ps.evaluate(game, {"u": u}).certified for u in (0.8, 0.79)] == [True, False]
    assert read(phased(lambda t: t < 1.25, lambda t: t >= 1.25, points, derivative)).limits == ()


def forces(early, late):
    return defining_force(
        lambda m, t: m.force[t] == early(m, t) if t <= 1 else SKIP,
        lambda m, t: m.force[t] == late(m, t) if t >= 1 else SKIP,
    )


def test_phases_that_cannot_agree_are_refused():
    with pytest.raises(ModelError, match=r"push0 and push1 at t = 1 cannot hold.*only one of"):
        read(forces(lambda m, t: 0, lambda m, t: 1))
    with pytest.raises(ModelError, match=r"push0 and push1 at t = 1 holds x.*only one of"):
        read(forces(lambda m, t: 0, lambda m, t: m.x[t]))


def test_phases_that_always_agree_add_nothing():
    problem = read(forces(lambda m, t: t * m.x[t] + m.u[t], lambda m, t: m.x[t] + m.u[t]))
    assert (problem.limits, problem.assumptions, problem.state_names) == ((), (), ("x",))


def test_phases_that_agree_through_an_input_are_named():
    (line,) = read(forces(lambda m, t: 0, lambda m, t: m.u[t])).assumptions
    assert line.startswith("push0 and push1 both hold at t = 1")


def hump(t):
    return t * (2 - t)


def pulse(t):
    return 0.7 < t < 0.701


def assigning(kind, effect):
    m = plant()
    m.del_component(m.push)
    m.timed = pyo.Param(m.t, mutable=True, default=0)
    m.scalar = pyo.Param(mutable=True, initialize=0)
    m.term = pyo.Expression(m.t, rule=lambda m, t: 0)
    m.datum, m.level = pyo.Var(m.t, initialize=0), pyo.Var(initialize=0)
    m.inner = pyo.Block(m.t, rule=lambda b, t: setattr(b, "p", pyo.Param(mutable=True, default=0)))
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 5)
    m.extra = pyo.Constraint(m.t)
    m.extra[2] = m.x[2] <= 5

    def rule(_, t):
        effect(m, t)
        return {pyo.Constraint: pyo.Constraint.Feasible, pyo.Expression: 0}.get(kind)

    m.part = kind(m.t, rule=rule)
    m.datum.fix()
    m.level.fix()
    for block in m.inner.values():
        pyo.value(block.p)  # Pyomo stores a default when it is first used.

    def push(m, t):
        data = m.timed[t] + m.scalar + m.term[t] + m.datum[t] + m.level + m.inner[t].p
        return m.force[t] == data + (m.part[t] if kind is pyo.Expression else 0)

    m.push = pyo.Constraint(m.t, rule=push)
    return m


ASSIGNMENTS = {
    "timed": lambda m, t: m.timed.__setitem__(t, hump(t)),
    "timed by a pulse": lambda m, t: pulse(t) and m.timed[t].set_value(1),
    "timed from samples": lambda m, t: m.timed[t].set_value(math.floor(math.sin(hump(t)) + 0.5)),
    "scalar": lambda m, t: m.scalar.set_value(hump(t)),
    "term": lambda m, t: pulse(t) and m.term.__setitem__(t, 1),
    "datum": lambda m, t: m.datum[t].set_value(hump(t)),
    "level": lambda m, t: m.level.set_value(hump(t)),
    "inner": lambda m, t: pulse(t) and m.inner[t].p.set_value(1),
    "cap": lambda m, t: pulse(t) and m.cap[t].deactivate(),
    "cap replaced": lambda m, t: pulse(t) and m.cap[t].set_value(m.x[t] <= 0),
    "extra": lambda m, t: pulse(t) and m.extra.__setitem__(t, m.x[t] <= 0),
}


@pytest.mark.parametrize("kind", [pyo.Block, pyo.Constraint, pyo.Expression])
class TestRuleThatAssigns:
    @pytest.mark.parametrize("name", ASSIGNMENTS)
    def test_is_refused_and_changes_nothing(self, kind, name):
        m = assigning(kind, ASSIGNMENTS[name])
        before = describe(m)
        with pytest.raises(ModelError, match=rf"rule.* (to|fixes|replaces) {name.split()[0]}"):
            read(m)
        assert describe(m) == before

    def test_one_number_throughout_is_read(self, kind):
        def effect(m, t):
            m.timed[t], m.scalar, m.datum[t], m.x[t].value = 1.0, 2.0, 4.0, 0.0 if t == 0 else t

        problem = read(assigning(kind, effect))
        assert (force_at(problem, 0.3), problem.assumptions) == (7, ())
        assert value_at(problem, problem.start) == 0


@pytest.mark.parametrize("inside", [False, True])
def test_bound_that_a_varying_rule_sets_alike_is_kept(inside):
    m = plant(points=(0, 1, 2))
    m.b = pyo.Block(m.t, rule=lambda b, t: setattr(b, "y", pyo.Var()))
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.b[t].y == m.x[t])

    @m.Constraint(m.t)
    def cap(m, t):
        (m.b[t].y if inside else m.x[t]).setub(3)
        return m.x[t] <= 9 + t

    problem = read(m)
    assert [
        value_at(problem, each.expression, 0.5, x=[0])[0] for each in problem.limits
    ] == pytest.approx([-9.5, -3])


class TestPointThatIsAddedLater:
    @pytest.mark.parametrize(("before", "gain"), [(lambda t: t <= 1, 10), (lambda t: t < 1, 1)])
    def test_has_the_definition_that_the_rule_gives(self, before, gain):
        m = gauged(plant(), before)
        m.t.add(1)
        m.cost = pyo.Objective(expr=m.y[1])
        problem = read(m)
        assert value_at(problem, problem.payoff, x=[0, 1]) == gain

    def test_has_the_limits_that_the_rules_give(self):
        m = plant(bounds=lambda m, t: (None, 3 if t == 1 else None))
        m.cap = pyo.Constraint(
            [0, 1], m.t, rule=lambda m, i, t: m.x[t] <= 4 if not i or 0.5 <= t <= 1 else SKIP
        )
        m.t.update([0.5, 1])
        assert [each.name for each in read(m).limits] == [
            "cap[0,:]",
            "cap[1,:]",
            "upper bound of x at t = 1",
        ]


def test_variable_at_a_time_that_no_phase_defines_is_refused():
    m = phased(lambda t: t < 1, lambda t: t > 1, (0, 1, 2))
    assert read(m).limits == ()
    m.cost = pyo.Objective(expr=m.y[1])
    with pytest.raises(ModelError, match=r"uses y\[1\], which the rows at that time do not define"):
        read(m)


def test_row_that_is_deleted_from_a_discretised_model_is_refused():
    m = plant()
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    del m.cap[0]
    assert len(read(m).limits) == 1
    del m.cap[1]
    with pytest.raises(ModelError, match="cap has no row at t = 1, where its rule gives one"):
        read(m)
