import numpy as np
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.models import spring_chain
from tests import games


@pytest.fixture(scope="module")
def solved():
    game = games.speed_limit()
    return game.model, ps.solve(game, method="alternating")


def test_signals_take_numbers_and_arrays(solved):
    m, result = solved
    assert isinstance(result.strategy[m.u](0.3), float)
    assert result.response[m.v](np.full((2, 3), 0.5)) == pytest.approx(
        np.full((2, 3), 0.25), abs=1e-3
    )
    assert result.response[m.dp](0.5) == pytest.approx(result.response[m.v](0.5))
    assert list(result.strategy) == ["u"]


def test_a_results_strategy_can_be_evaluated(solved):
    _, result = solved
    again = ps.evaluate(games.speed_limit(), result.strategy, method="alternating")
    assert again.value == pytest.approx(result.value, abs=1e-4)


def test_mistaken_lookups_say_what_is_wrong(solved):
    m, result = solved
    with pytest.raises(KeyError, match="not set by the leader"):
        result.strategy[m.w]
    with pytest.raises(KeyError, match="not a variable of this game"):
        result.response["nothing"]
    with pytest.raises(ValueError, match="horizon"):
        result.strategy[m.u](2.1)
    with pytest.raises(TypeError, match="varies in time"):
        float(result.response[m.v])
    with pytest.raises(TypeError, match="one time"):
        result.forward([0, 1])


@pytest.mark.parametrize("time", [0, 0.013, 0.777, 1.5, 2])
def test_bounds_at_one_time_hold_and_are_tight(time):
    result = ps.evaluate(games.speed_limit(), {"u": -0.5}, method="alternating")
    low, high = result.bounds("v", time)
    assert 0 <= -1.5 * time - low < 2e-3
    assert 0 <= high - min(time / 2, 0.5) < 2e-3


def test_the_funnels_band_looks_ahead():
    times = np.linspace(0, 1, 41)
    low, high = ps.solve(games.funnel(), method="alternating").bounds("x", times)
    exact = np.minimum(times, 1.2 - times)
    assert (exact <= high).all() and (high <= exact + 0.06).all()
    assert low == pytest.approx(-high, abs=0.02)


def test_the_backward_tube_holds_states_that_are_legal_but_out_of_reach():
    backward = ps.solve(games.funnel(squared=True), method="alternating").backward(0.1)
    assert backward.contains([1.09]) and not backward.contains([1.2])


def test_slices_and_constants_are_keys():
    game = spring_chain.build(4)
    result = ps.solve(game, nfe=5, method="alternating", starts=1)
    assert result.response[game.model.p[2, :]](5) == pytest.approx(result.response.value)
    assert [result.response[state](1) for state in game.states] == pytest.approx(
        result.response.states(1)
    )
    timed = games.CLOSED_FORMS["free final time"][0]()
    assert float(ps.solve(timed, method="alternating").strategy[timed.model.T]) == pytest.approx(
        2.5, abs=1e-3
    )


def test_ellipsoids():
    flat = ps.Ellipsoid([1, 0], [[4, 0], [0, 0]])
    assert flat.support([1, 5]) == 3
    assert flat.contains([[3, 0], [3.001, 0], [1, 1e-9]]).tolist() == [True, False, False]
    with pytest.raises(ValueError, match="2 entries"):
        flat.support([1, 2, 3])
