"""Games in which a span of time, or of an input, has next to no width."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from tests import games

DRIFT = {"x": lambda s: s.u + s.w}
UNIT, PUSH = {"u": (-1, 1)}, {"w": (-0.3, 0.3)}


def paused(level=0.0, follower=PUSH, payoff=lambda s: s.x):
    """The leader's input is held at `level` for a fifth of the horizon."""

    def bounds(m, t):
        return (level, level) if 0.4 < t < 0.6 else (-1, 1)

    odes = DRIFT if follower else {"x": lambda s: s.u}
    return games.make(1, odes, [0], {"u": bounds}, follower, payoff)


@pytest.mark.parametrize("level", [0.0, 0.3])
@pytest.mark.parametrize("follower", [PUSH, None])
def test_limits_that_leave_an_input_no_room_are_met(level, follower):
    result = ps.solve(paused(level, follower))
    assert result.certified and result.converged
    exact = -0.8 + 0.2 * level + (0.3 if follower else 0)
    assert exact - 1e-8 <= result.value <= exact + 1e-3
    assert result.strategy["u"](0.5) == pytest.approx(level, rel=1e-8, abs=0)


def test_a_plan_that_misses_such_limits_by_little_is_not_certified():
    assert ps.evaluate(paused(), {"u": 0}).certified
    assert not ps.evaluate(paused(), {"u": 1e-7}).certified


def test_a_law_has_no_gain_while_its_input_has_no_room():
    result = ps.solve(paused(payoff=lambda s: s.x**2), feedback=True)
    assert result.certified and result.value < 0.3**2 / 10  # a tenth of the best fixed plan's
    law = result.policy["u"]
    assert law(0.5, [0.1]) == 0 and law(0.9, [0.1]) < law(0.9, [-0.1])


@pytest.mark.parametrize("width", [1e-10, 1e-12])
@pytest.mark.parametrize(("ceiling", "holds"), [(-0.34, True), (-0.36, False)])
def test_a_limit_may_hold_for_the_briefest_window(width, ceiling, holds):
    """The leader can keep x below -0.7 t, and no lower."""
    limits = {"dip": lambda s: s.x <= ceiling if 0.5 < s.t < 0.5 + width else pyo.Constraint.Skip}
    game = games.make(1, DRIFT, [0], UNIT, PUSH, lambda s: s.x, limits=limits)
    result = ps.solve(game, nfe=4)
    assert result.certified is holds and (result.counterexample is None) is holds
    assert np.isclose(result.value, -0.7, atol=1e-3) == holds


def test_a_limit_at_an_earlier_time_is_not_said_to_break_at_the_end():
    limits = {"dip": lambda s: s.x <= -0.4 if s.t == 0.5 else pyo.Constraint.Skip}
    result = ps.evaluate(games.make(1, DRIFT, [0], UNIT, PUSH, limits=limits), {"u": -1})
    assert "by 0.05;" in result.message and "t = 1" not in result.message
    marks = [line for axes in result.plot(["x"], samples=0).axes for line in axes.lines]
    assert "where it breaks" not in [line.get_label() for line in marks]
