"""What a model says at one instant, or for a moment, and whose that is.

The plant is x' = u + w + force from rest over [0, 2], with both inputs within 1.
"""

import math
from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.common.collections import OrderedSet

import pyomo_stackelberg as ps
from pyomo_stackelberg.errors import ModelError
from tests.read.support.plant import SKIP, gauged, idle, plant
from tests.read.support.problem_values import box_of, value_at


@pytest.mark.parametrize(("before", "gain"), [(lambda t: t <= 1, 10), (lambda t: t < 1, 1)])
class TestDefinitionAtItsJump:
    def test_in_the_objective(self, before, gain):
        m = gauged(plant(points=(0, 1, 2)), before)
        m.cost = pyo.Objective(expr=m.y[1])
        result = idle(m)
        assert result.certified and gain <= result.value <= 1.001 * gain

    def test_at_a_time_that_is_not_in_the_set(self, before, gain):
        m = gauged(plant(), before)
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] <= 5 if t == 1 else SKIP)
        problem = ps.Game(m, m.u, m.w).read()
        assert value_at(problem, problem.limits[0].expression, x=[0, 1]) == gain - 5

    def test_in_phases(self, before, gain):
        m = plant(points=(0, 1, 2))
        m.y = pyo.Var(m.t)
        m.a = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 10 * m.x[t] if before(t) else SKIP)
        m.b = pyo.Constraint(m.t, rule=lambda m, t: SKIP if before(t) else m.y[t] == m.x[t])
        m.cost = pyo.Objective(expr=m.y[1])
        problem = ps.Game(m, m.u, m.w).read()
        assert value_at(problem, problem.payoff, x=[0, 1]) == gain


def _excepted(m, t):
    try:
        return 1e6 * pyo.sqrt(1e-6 - (t - 0.7) ** 2)
    except ValueError:
        return 0


def _suppressed(m, t):
    with suppress(FloatingPointError), np.errstate(invalid="raise"):
        return 1e6 * np.sqrt(1e-6 - (t - 0.7) ** 2)
    return 0


@pytest.mark.parametrize("half_disc", [_excepted, _suppressed])
def test_pulse_where_a_caught_error_ends(half_disc):
    m = plant(half_disc)
    m.cost = pyo.Objective(expr=m.x[2])
    result = idle(m)
    assert (result.certified, result.assumptions) == (True, ())
    assert 0 <= result.value - (2 + math.pi / 2) < 1e-6


def _impulse(width):
    return lambda m, t: 1 / width if 0.5 <= t < 0.5 + width else 0


def test_impulse_through_a_defined_variable():
    m = plant(_impulse(2.0**-20))
    m.cost = pyo.Objective(expr=m.x[2])
    result = idle(m)
    assert result.certified and 3 <= result.value < 3.001
    m = plant(_impulse(2.0**-46))
    with pytest.raises(ModelError, match=r"push changes near t = 0\.5"):
        ps.Game(m, m.u, m.w)


def test_impulse_that_a_bound_allows():
    m = plant()
    m.gust = pyo.Var(m.t, bounds=lambda m, t: (0, _impulse(2.0**-46)(m, t)))
    m.del_component(m.push)
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.force[t] == m.gust[t])
    with pytest.raises(ModelError, match=r"gust changes near t = 0\.5"):
        ps.Game(m, m.u, [m.w, m.gust])


@pytest.mark.parametrize("table", [pyo.Expression, pyo.Var, pyo.Block, OrderedSet])
@pytest.mark.parametrize(("cap", "holds"), [(0.4, False), (0.6, True)])
def test_times_that_index_another_component(table, cap, holds):
    m = plant()
    m.checks = table([0.5, 2])
    m.cap = pyo.Constraint(
        m.t, rule=lambda m, t: m.x[t] <= (cap if t < 1 else 5) if t in m.checks else SKIP
    )
    result = idle(m)
    assert result.certified == holds
    assert "cap looks time up in a table" in result.assumptions[0]


def damped(m, t):
    return -3 * m.x[t]


@pytest.mark.parametrize(("highest", "holds"), [(5, False), (0.5, True)])
def test_start_with_a_bound_of_its_own(highest, holds):
    m = plant(damped, bounds=(-1, 1))
    m.x[0].unfix()
    m.x[0].bounds = (0, highest)
    problem = ps.Game(m, m.u, [m.w, m.x[0]]).read()
    assert box_of(problem, problem.follower_constants).tolist() == [[0, highest]]
    assert idle(m, m.x[0]).certified == holds


@pytest.mark.parametrize(("highest", "holds"), [(2, False), (0.8, True)])
@pytest.mark.parametrize("limit", [lambda t: 1 + math.sqrt(t), lambda t: 1 if t == 0 else 3])
def test_limit_over_time_is_the_leaders_at_its_start_too(limit, highest, holds):
    m = plant(damped)
    m.x[0].unfix()
    m.x[0].bounds = (0, highest)
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= limit(t))
    problem = ps.Game(m, m.u, [m.w, m.x[0]]).read()
    assert box_of(problem, problem.follower_constants).tolist() == [[0, highest]]
    assert idle(m, m.x[0]).certified == holds


@pytest.mark.parametrize(("highest", "holds"), [(3, False), (1.5, True)])
def test_bound_on_a_rate_at_the_start_is_the_leaders(highest, holds):
    m = plant()
    m.k, m.z = pyo.Var(bounds=(0, highest)), pyo.Var(m.t)
    m.dz = dae.DerivativeVar(m.z)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dz[t] == m.k - m.z[t])
    m.z[0].fix(1)
    m.dz[0].setub(1)
    assert idle(m, m.k).certified == holds


@pytest.mark.parametrize(("highest", "holds"), [(0.8, False), (0.4, True)])
def test_what_the_leaders_input_must_meet_at_an_instant(highest, holds):
    m = plant(points=(0, 1, 2))
    m.k = pyo.Var(bounds=(0, highest))
    m.cover = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] >= (2 if t == 1 else 1) * m.k)
    assert ps.evaluate(ps.Game(m, m.u, [m.w, m.k]), {"u": 1}).certified == holds
