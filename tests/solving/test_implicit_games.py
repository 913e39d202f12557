"""Games with implicit equations, against closed forms and SciPy, and their files."""

import json
import pickle
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import pyomo_stackelberg as ps
from tests.dae_games import enthalpy, gust, heater, network, tank

QUICK = {"method": "alternating", "nfe": 4, "starts": 1}
STORED = Path(__file__).parents[1] / "results/format_2_implicit.json"


def final_state(rate, start, breaks):
    for span in pairwise(breaks):
        start = solve_ivp(rate, span, start, args=(np.mean(span),), rtol=1e-10, atol=1e-12).y[:, -1]
    return start


def upper_root(x):
    return 2 * np.cos(np.arccos(x / 2) / 3)


@pytest.fixture(scope="module")
def solved():
    return ps.solve(tank(), **QUICK)


def test_a_valve_law_is_bounded_as_its_square_root_is(solved):
    def rate(_, y, middle):
        opening = solved.strategy["opening"](middle)
        return [0.5 - opening * np.sqrt(y[0]), 0.5 * opening**2]

    worst = final_state(rate, [1, 0], solved.strategy["opening"].breaks).sum()
    assert worst <= solved.value <= worst + 2e-3
    times, reply = np.linspace(0, 2, 9), solved.response
    flow = reply["opening"](times) * np.sqrt(reply["level"](times))
    np.testing.assert_allclose(reply["flow"](times), flow, rtol=1e-12)
    low, high = solved.bounds("flow", times)
    assert (low <= flow).all() and (flow <= high).all() and (high - low < 0.3).all()


@pytest.mark.parametrize("room", [0.5, -0.01])
def test_a_limit_on_a_temperature_is_proved_only_if_it_holds(room):
    def temperature(H):
        return brentq(lambda T: enthalpy(T) - H, 200, 600)

    def final(ambient):
        H = final_state(lambda _, H, __: 800 - 8 * (temperature(H[0]) - ambient), [start], [0, 10])
        return temperature(H[0])

    start = enthalpy(300)
    result = ps.evaluate(heater(final(300) + room), {"duty": 800}, **QUICK)
    assert result.certified == (room > 0)
    if room > 0:
        assert final(280) - 0.2 <= result.value <= final(280)
    else:
        assert result.counterexample["T"](10) > final(300) + room


def test_a_coupled_block_holds_both_inputs_across_jumps():
    def speed(t):
        return 0.6 if t < 1 else 1.4

    def rate(t, level, middle):
        def rows(q):
            head = speed(middle) + level[0] - 0.3 * sum(q) ** 2
            return 1.1 * q[0] ** 2 - head, 2 * q[1] ** 2 + 0.1 * np.sin(t) - head

        return 1.2 - fsolve(rows, [1, 1], xtol=1e-11).sum()

    result = ps.evaluate(network(), {"speed": speed}, gap_tolerance=0.02, **QUICK)
    (worst,) = final_state(rate, [1], [0, 1, 2])
    assert worst <= result.value <= worst + 0.02


@pytest.mark.parametrize("strength", [1.5, 2.05])
def test_an_input_that_can_throw_the_root_over_a_fold_is_not_certified(strength):
    result = ps.solve(gust(strength, on_state=False), **QUICK)
    if strength < 2:
        assert 0 <= result.value + upper_root(-strength) <= 1e-3
    else:
        assert not result.certified and "cubic (for z)" in result.message


def test_problem_26_has_variables_and_rows_for_the_root(solved):
    game = tank()
    m = ps.transcribe(game, nfe=4)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=3)
    pyo.assert_optimal_termination(ps.solve_nlp(m))
    assert len(m.algebraic) == len(m.algebraic_rows) >= len(m.t) - 1
    assert ps.evaluate(game, m).value == pytest.approx(solved.value, abs=2e-3)


def test_a_result_travels_with_its_equations(solved):
    copy, times = pickle.loads(pickle.dumps(solved)), np.linspace(0, 2, 5)
    np.testing.assert_allclose(copy.response["flow"](times), solved.response["flow"](times))


def test_a_stored_result_verifies_on_its_own_branch_alone():
    assert ps.verify(tank(flow=7), STORED).value == pytest.approx(ps.load(STORED).value, abs=1e-7)
    other = ps.verify(tank(flow=-1), STORED)
    assert other.status is ps.Status.MISMATCH and "dynamics of level" in other.message


def first_root(game):
    return next(step for step in game["tape"] if step[0] == "implicit")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda game: game.pop("implicit"), "names no block"),
        (lambda game: first_root(game).pop(), "must have 6 entries"),
        (lambda game: first_root(game).__setitem__(-1, first_root(game)[3]), "its anchor"),
        (lambda game: game["implicit"][0]["tape"].__setitem__(1, ["fabs", 0]), "no block of"),
        (lambda game: game["implicit"][0]["equations"].append("more"), "must have 1 entries"),
    ],
)
def test_a_spoilt_block_is_refused(tmp_path, spoil, message):
    document = json.loads(STORED.read_text())
    spoil(document["game"])
    (path := tmp_path / "spoilt.json").write_text(json.dumps(document))
    with pytest.raises(ps.FileFormatError, match=message):
        ps.load(path)
