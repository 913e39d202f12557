"""Games whose tubes alone fall short, against closed forms and simulation."""

import json
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

import pyomo_stackelberg as ps
from benchmarks import published
from benchmarks.linear_games import Strategy
from benchmarks.nonlinear_games import STEPS, bang_bang, random_nonlinear_game
from pyomo_stackelberg import files
from tests.games import make

QUICK = {"method": "alternating", "starts": 1}


def pushed_ends(name, push, horizon):
    """The final positions under bang-bang forces, by RK4."""
    w, h = push * bang_bang(0, 3000), horizon / STEPS
    state = np.array([[1.0], [0.0]]).repeat(w.shape[1], axis=1)
    for force in w:
        stages = [0 * state]
        for share in (0, 0.5, 0.5, 1):
            x, y = state + share * h * stages[-1]
            stages.append(np.array([y, published.FORCES[name](np, x, y) + force]))
        state = state + h / 6 * (stages[1] + 2 * stages[2] + 2 * stages[3] + stages[4])
    return state[0]


@pytest.mark.parametrize(
    "case", [("pendulum", 1, 3), ("Van der Pol", 0.4, 2.5), ("Duffing", 0.4, 4)]
)
def test_the_gap_closes_to_one_percent_of_the_followers_range(case):
    result, ends = ps.solve(published.pushed_oscillator(*case), **QUICK), pushed_ends(*case)
    assert ends.max() <= result.value <= ends.max() + 0.01 * np.ptp(ends)
    low, high = result.bounds("x", case[2])
    assert ends.min() - 0.015 * np.ptp(ends) <= low <= ends.min() and ends.max() <= high


@pytest.mark.parametrize("seed", [1, 4, 7, 9])
def test_random_games_with_strong_followers_are_sound_and_tight(seed):
    game = random_nonlinear_game(seed, strength=12)
    result = ps.solve(game.build(), **QUICK)
    states = game.simulate(Strategy.of(result), bang_bang(seed, 400))
    payoffs = game.c @ states[-1]
    assert payoffs.max() <= result.value + 1e-7
    assert result.gap <= 0.01 * (result.response.value - payoffs.min())
    for step in range(0, STEPS + 1, 25):
        assert result.forward(game.T * step / STEPS).contains(states[step].T).all()


def test_a_follower_must_go_round_a_keep_out_zone():
    result = ps.solve(published.around_a_disc(), **QUICK)
    assert result.response.value <= published.AROUND_THE_DISC <= result.value <= 1.8


def test_van_der_pol_is_decided_on_both_sides_of_its_largest_value():
    """Simulation from a corner of the initial set reaches 2.67868."""
    assert ps.solve(published.van_der_pol(2.71), **QUICK).certified
    false = ps.solve(published.van_der_pol(2.678), **QUICK)
    assert not false.certified and false.counterexample["y"](np.linspace(6, 7, 999)).max() > 2.678


def decay(most=None):
    """x = 1 / (1 + k t), with k between 0.2 and 5. One tube around that diverges."""
    limits = most and {"most": lambda s: s.x <= most}
    return make(
        2,
        {"x": lambda s: -s.k * s.x**2},
        [1],
        follower={"k": (0.2, 5)},
        constants=["k"],
        payoff=lambda s: s.x,
        final_limits=limits,
    )


@pytest.fixture(scope="module")
def decayed():
    return ps.solve(decay(), **QUICK)


def test_cells_of_a_constant_last_where_one_tube_diverges(decayed):
    high, low = 1 / 1.4, 1 / 11
    assert high <= decayed.value <= high + 0.01 * (high - low)
    assert decayed._document["tubes"] is None
    assert ps.solve(decay(high + 1e-3), **QUICK).certified
    assert ps.solve(decay(high - 1e-3), **QUICK).counterexample["x"](2) > high - 1e-3


def test_gap_tolerance_brings_bounds_within_a_thousandth_of_the_range():
    result = ps.solve(decay(), gap_tolerance=1e-4, **QUICK)
    assert 1 / 1.4 <= result.value <= 1 / 1.4 + 1e-4
    for t in (0.77, 2):
        exact = 1 / (1 + np.array([5, 0.2]) * t)
        spare = (np.array(result.bounds("x", t)) - exact) * [-1, 1]
        assert (spare >= 0).all() and spare.max() <= 1e-3 * np.ptp(exact)


@pytest.mark.parametrize(
    "reopen", [lambda each: each, lambda each: pickle.loads(pickle.dumps(each))]
)
def test_views_of_a_result_without_a_tube_hold_every_reply(decayed, reopen):
    result, times = reopen(decayed), np.linspace(0, 2, 23)
    paths = 1 / (1 + np.linspace(0.2, 5, 30)[:, None] * times)
    low, high = result.bounds("x", times)
    assert (low <= paths).all() and (paths <= high).all()
    assert (high - low <= 1.5 * np.ptp(paths, axis=0) + 1e-6).all()
    for view in (result.forward, result.backward):
        assert view(times[7]).contains(paths[:, [7]]).all() and not view(times[7]).contains([1.5])


def test_cells_are_drawn():
    odes = {"x": lambda s: -s.k * s.x**2, "y": lambda s: s.x}
    result = ps.solve(make(2, odes, [1, 0], follower={"k": (0.2, 5)}, constants=["k"]), **QUICK)
    assert result._document["tubes"] is None
    assert result.plot(samples=3).axes[0].collections
    assert len(result.plot(phase=("x", "y"), samples=3).axes[0].patches) == 6


def verified(result, path, game, edit=lambda document: None):
    document = json.loads(json.dumps(result._document))
    edit(document)
    del document["digest"]
    files.write_document(files.sealed(document), path)
    return ps.verify(game, path)


def test_a_file_with_cells_is_proved_again_and_not_believed(decayed, tmp_path):
    path, truth = tmp_path / "result.json", 1 / 1.4
    assert truth <= verified(decayed, path, decay()).value <= decayed.value

    def boast(document):
        document["value"] = document["cells"]["claims"][0]["level"] = truth - 0.01

    assert not verified(decayed, path, decay(), boast).certified
    assert not verified(decayed, path, decay(), lambda each: each.pop("cells")).certified


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda cells: cells["cover"].update({"": ["constant", 1, 0, 0]}), "from 0 to 0"),
        (lambda cells: cells["cover"].update({"": ["side", 0, 0, 0]}), "one of"),
        (lambda cells: cells["cover"].update({"": ["constant", 0, 0, "nan"]}), "finite"),
        (lambda cells: cells["claims"][0].update(limit=3), "whole number"),
        (lambda cells: cells.update(mesh=[0, 0.7, 0.3, 1]), "rise"),
    ],
)
def test_malformed_cells_are_refused_by_their_field(decayed, tmp_path, edit, cause):
    path = tmp_path / "result.json"
    assert cause in verified(decayed, path, decay(), lambda each: edit(each["cells"])).message
    with pytest.raises(ps.FileFormatError, match=f"cells.*{cause}"):
        ps.load(path)


def climb(**more):
    """At full push, x' = sin x + 1 reaches pi / 2 at t = 1, and pi at t = 2."""
    return make(2, {"x": lambda s: pyo.sin(s.x) + s.w}, [0], follower={"w": (-1, 1)}, **more)


def test_a_limit_in_a_window_does_not_keep_the_cells_from_the_rest():
    limits = {
        "early": lambda s: s.x <= 0.51 * math.pi if s.t <= 1 else pyo.Constraint.Skip,
        "always": lambda s: s.x <= 1.02 * math.pi,
    }
    result = ps.solve(climb(payoff=lambda s: s.x, limits=limits), **QUICK)
    assert math.pi <= result.value <= 1.02 * math.pi


def test_splits_go_on_where_a_cells_own_box_holds_its_bound():
    result = ps.solve(climb(payoff=lambda s: s.x**2), **QUICK)
    assert math.pi**2 <= result.value <= 1.01 * math.pi**2


def test_a_file_cannot_have_cells_where_the_follower_moves_nothing(decayed, tmp_path):
    game = make(1, {"x": lambda s: -s.x}, [1], payoff=lambda s: s.x)
    cells = {"cells": decayed._document["cells"]}
    checked = verified(
        ps.solve(game), tmp_path / "result.json", game, lambda each: each.update(cells)
    )
    assert "moves no state" in checked.message


def swing(ceiling):
    odes = {"x": lambda s: s.y, "y": lambda s: s.w - pyo.sin(s.x)}
    return make(
        4, odes, [0, 0], follower={"w": (-0.6, 0.6)}, limits={"top": lambda s: s.x <= ceiling}
    )


def test_a_path_limit_is_proved_just_above_the_truth_and_refuted_just_below():
    """The best swing is a pull back, and then a push."""

    def highest(switch):
        def rate(t, s):
            return [s[1], math.copysign(0.6, t - switch) - math.sin(s[0])]

        return solve_ivp(rate, (0, 4), [0, 0], max_step=0.02, rtol=1e-8).y[0].max()

    truth = max(map(highest, np.linspace(0, 1.5, 16)))
    proved = ps.solve(swing(truth + 0.03), **QUICK)
    assert proved.certified and proved._document["cells"]["claims"]
    assert ps.verify(swing(truth + 0.03), proved).certified
    assert ps.solve(swing(truth - 0.01), **QUICK).counterexample
