import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.deadline import UNLIMITED
from pyomo_stackelberg.ipopt import find_ipopt
from pyomo_stackelberg.propose.collocation import Collocation, Solver, values_of
from pyomo_stackelberg.propose.grid import Grid
from tests import games

RADAU, LEGENDRE = "LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"


def collocation_error(scheme, ncp, elements):
    """At the end of x' = -x exp(t) - x**2, from x = 1, against a far finer solution."""

    def solve(grid):
        model, times = Collocation(grid, 1, "x", deadline=UNLIMITED), grid.times(grid.nodes)
        model.impose("x", [1.0], lambda e, k, x: [-x[0] * math.exp(times[e, k]) - x[0] ** 2])
        model.minimise(0, Solver(find_ipopt("casadi"), {}), tol=1e-13)
        model.solve(UNLIMITED)
        return values_of(model.states("x"))[-1, -1, 0]

    mesh = np.linspace(0, 1, elements + 1)
    return abs(solve(Grid(mesh, scheme, ncp)) - solve(Grid(np.linspace(0, 1, 21), RADAU, 6)))


@pytest.mark.parametrize(
    ("scheme", "ncp", "order"),
    [
        ("BACKWARD", 1, 1),
        ("FORWARD", 1, 1),
        (RADAU, 1, 1),
        (RADAU, 2, 3),
        (RADAU, 3, 5),
        (LEGENDRE, 1, 2),
        (LEGENDRE, 2, 4),
        (LEGENDRE, 3, 6),
    ],
)
def test_each_scheme_has_its_order(scheme, ncp, order):
    coarse, fine = (collocation_error(scheme, ncp, elements) for elements in (10, 20))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize("method", ["alternating", "simultaneous"])
@pytest.mark.parametrize(
    ("scheme", "ncp"),
    [
        ("BACKWARD", 3),
        ("FORWARD", 3),
        (RADAU, 1),
        (RADAU, 10),
        (LEGENDRE, 1),
        (LEGENDRE, 2),
        (LEGENDRE, 10),
    ],
)
def test_a_crude_scheme_may_loosen_a_value_but_never_makes_it_false(scheme, ncp, method):
    options = {"scheme": scheme, "ncp": ncp, "nfe": 6, "method": method, "starts": 1}
    assert 0.75 - 1e-6 <= ps.solve(games.speed_limit(), **options).value <= 1
    build, exact = games.CLOSED_FORMS["active path limit"]
    assert exact - 1e-6 <= ps.solve(build(), **options).value <= exact + 0.15


@pytest.mark.parametrize("scheme", ["BACKWARD", "FORWARD"])
def test_a_terminal_equality_holds_on_the_true_trajectory(scheme):
    result = ps.solve(games.CLOSED_FORMS["terminal equality"][0](), scheme=scheme)
    assert result.certified
    assert result.response.states(1) == pytest.approx([1, 0], abs=1e-6)


@pytest.mark.parametrize(("inputs", "order"), [("constant", 2), ("linear", 4)])
def test_each_kind_of_leader_input_has_its_order(inputs, order):
    losses = [
        ps.solve(games.powerless(False), leader_inputs=inputs, nfe=nfe).value - math.tanh(1)
        for nfe in (2, 4)
    ]
    assert math.log2(losses[0] / losses[1]) == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize("method", ["alternating", "simultaneous"])
def test_the_leader_may_have_fewer_pieces_than_the_tubes(method):
    result = ps.solve(games.powerless(False), leader_pieces=3, nfe=20, method=method)
    assert result.strategy["u"].breaks == pytest.approx([0, 1 / 3, 2 / 3, 1])
    assert len(result.mesh) == 21
    assert 1e-3 < result.value - math.tanh(1) < 1e-2


def test_the_user_may_place_the_elements():
    result = ps.solve(games.speed_limit(), mesh=[0.25, 0.5, 1, 1.7])
    assert result.mesh == pytest.approx([0, 0.25, 0.5, 1, 1.7, 2])
    assert 0.75 <= result.value < 0.85


def test_a_jump_in_the_data_gets_a_mesh_point():
    game = games.make(
        1,
        {"x": lambda s: s.w * (1 if s.t < 1 / 3 else 4)},
        [0],
        None,
        {"w": (-1, 1)},
        lambda s: s.x,
    )
    result = ps.solve(game, nfe=4)
    assert np.abs(result.mesh - 1 / 3).min() < 1e-9
    assert 3 <= result.value < 3 + 1e-3


def test_a_strategy_may_be_any_function_of_time():
    game = games.make(
        1, {"x": lambda s: s.u + s.w}, [0], {"u": (-1, 1)}, {"w": (-1, 1)}, lambda s: s.x
    )
    result = ps.evaluate(game, [(game.model.u, lambda t: math.sin(30 * t))])
    assert 0 <= result.value - (1 + (1 - math.cos(30)) / 30) < 1e-4
    spike = ps.evaluate(
        game, pyo.ComponentMap([(game.model.u, lambda t: 1.0001 * math.sin(30 * t))])
    )
    assert spike.status is ps.Status.CONSTRAINT_NOT_MET
    assert "bound of u" in spike.message
