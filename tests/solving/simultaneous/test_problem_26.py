"""Problem (26) under `method="simultaneous"`: both tubes, at size, and within a time limit."""

import math
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pyomo_stackelberg as ps
from benchmarks.ruled_games import dense_game, ruled_game
from pyomo_stackelberg.deadline import Deadline, OutOfTime
from pyomo_stackelberg.propose.grid import Grid
from pyomo_stackelberg.propose.simultaneous import solve as simultaneous
from pyomo_stackelberg.propose.simultaneous.builder import CollocatedBuilder
from tests import games

RADAU, LEGENDRE = "LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"


def own_tubes(result):
    """The one plan that proves the result, which must be problem (26)'s."""
    assert (result.certified, result.method, result.converged) == (True, "simultaneous", True)
    (plan,) = result._record.proposal.tubes
    assert plan.backward
    return plan


@pytest.mark.parametrize(
    ("game", "scheme", "nfe"),
    [
        (lambda: dense_game(4), RADAU, 10),
        (lambda: ruled_game(5), LEGENDRE, 10),
        (lambda: ruled_game(9), RADAU, 10),
        (lambda: ruled_game(26), LEGENDRE, 20),
    ],
    ids=["dense", "nonlinear, slab", "nonlinear, at the end", "exponential rule"],
)
def test_its_own_tubes_come_close_to_a_legal_reply(game, scheme, nfe):
    result = ps.solve(game(), method="simultaneous", scheme=scheme, nfe=nfe, starts=1)
    own_tubes(result)
    assert result.response.value <= result.value <= 1.03 * result.response.value


def test_a_budget_narrows_its_tube():
    """By Cauchy and Schwarz the follower reaches 0.5, where the bounds of w alone allow 1."""
    odes, rules = {"x": lambda s: s.w, "e": lambda s: s.w**2}, {"fuel": lambda s: s.e <= 0.25}
    game = games.make(1, odes, [0, 0], None, games.UNIT, lambda s: s.x, final_rules=rules)
    result = ps.solve(game, method="simultaneous", nfe=6)
    assert own_tubes(result).budgets.all()
    assert 0.5 <= result.value <= 0.505


def drag(x, sin=math.sin):
    return 0.3 * sin(x)


def nonlinear_funnel(limit):
    return games.make(
        1,
        {"x": lambda s: s.w - drag(s.x, pyo.sin)},
        [0],
        follower=games.UNIT,
        payoff=lambda s: s.x,
        rules={"funnel": lambda s: s.x**2 <= (0.2 + 3 * (1 - s.t)) ** 2},
        limits={"corridor": lambda s: s.x**2 <= limit**2},
    )


def funnels_peak():
    """Where full speed from the start meets full braking into the funnel's end."""
    out, back = (
        solve_ivp(lambda _, x, w=w: [w - drag(x[0])], span, [x], rtol=1e-10, dense_output=True).sol
        for w, span, x in ((1, (0, 1), 0), (-1, (1, 0), 0.2))
    )
    return out(brentq(lambda t: out(t)[0] - back(t)[0], 0, 1))[0]


def test_a_nonlinear_funnel_is_certified_by_its_own_two_tubes():
    result = ps.solve(nonlinear_funnel(1.05 * funnels_peak()), method="simultaneous", nfe=12)
    plan, proposal = own_tubes(result), result._record.proposal
    assert 0.2 <= result.value <= 0.201
    alone = replace(proposal, tubes=(replace(plan, backward=None),))
    assert result._certifier.certify(alone).status is ps.Status.CONSTRAINT_NOT_MET


def test_a_nonlinear_funnel_that_is_just_too_narrow_is_refuted():
    result = ps.solve(nonlinear_funnel(0.99 * funnels_peak()), method="simultaneous", nfe=8)
    assert result.status is ps.Status.CONSTRAINT_NOT_MET
    assert result.counterexample is not None


def test_building_stops_at_the_deadline_and_prints_nothing(capfd, caplog):
    builder = CollocatedBuilder(Grid(games.trap().read().knots), Deadline(0.0))
    with pytest.raises(OutOfTime):
        builder.add_inequalities("rows", [0], lambda m, t: [None])
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


def test_it_is_not_begun_where_its_iterations_would_pass_the_time_limit(monkeypatch):
    monkeypatch.setattr(simultaneous, "_SPEED", 1e-3)
    late, unlimited = (
        ps.solve(games.trap(), method="simultaneous", nfe=4, time_limit=limit)
        for limit in (1000, None)
    )
    assert (late.certified, late.method, unlimited.method) == (True, "alternating", "simultaneous")
    assert "Problem (26) was not solved" in late.message
