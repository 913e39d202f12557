"""`verify` passes a true result, and gives the reason for any other."""

import json
import math
import pickle
from functools import reduce
from operator import getitem

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.files import digest
from pyomo_stackelberg.ipopt import Nlp
from tests.results.small_games import QUICK, cart, drift, drift_model


@pytest.fixture(scope="module")
def game():
    return cart()


@pytest.fixture(scope="module")
def saved(game, tmp_path_factory):
    path = tmp_path_factory.mktemp("verify") / "cart.json"
    ps.solve(game, **QUICK).save(path)
    return path


def edited(saved, folder, place, change, new_digest=True):
    document = json.loads(saved.read_text())
    *parents, key = (int(part) if part.isdigit() else part for part in place.split("."))
    parent = reduce(getitem, parents, document)
    parent[key] = change(parent[key])
    if new_digest:
        document["digest"] = digest(document)
    path = folder / "edited.json"
    path.write_text(json.dumps(document))
    return path


def times(factor):
    return lambda values: (factor * np.array(values)).tolist()


def filled(number):
    return lambda values: np.full(np.shape(values), number).tolist()


def test_a_true_result_verifies_without_ipopt(game, saved, monkeypatch):
    def forbidden(*arguments, **keywords):
        raise AssertionError("IPOPT was used")

    monkeypatch.setattr(Nlp, "__init__", forbidden)
    monkeypatch.setattr(casadi, "nlpsol", forbidden)
    stored = ps.load(saved)
    for given in (saved, str(saved), stored):
        checked = ps.verify(game, given)
        assert checked.certified
        assert (checked.value, checked.gap) == pytest.approx((stored.value, stored.gap))
    assert ps.verify(game, checked).certified
    with pytest.raises(AssertionError, match="IPOPT was used"):
        ps.solve(game, **QUICK)


def test_the_value_comes_from_the_new_certificate(game, saved, tmp_path):
    path = edited(saved, tmp_path, "value", lambda value: value - 1e-8)
    assert ps.verify(game, path).value == pytest.approx(ps.load(saved).value, abs=1e-10)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"drag": 0.1001}, "the dynamics of v"),
        ({"wind": 0.2001}, "the dynamics of v"),
        ({"top_speed": 0.59}, "the constraint top_speed"),
        ({"wall": 2.1}, "the constraint wall"),
        ({"start": -0.001}, "the start of p"),
        ({"push": 0.4}, "the bounds of push"),
        ({"brake": 0.4}, "the bounds of brake"),
        ({"weight": 0.5}, "the objective"),
        ({"end": 1.1}, "the horizon, the dynamics of p, the dynamics of v"),
    ],
)
def test_a_changed_game_is_named(saved, change, named):
    checked = ps.verify(cart(**change), saved)
    assert (checked.status, checked.value) == (ps.Status.MISMATCH, math.inf)
    assert checked.message.endswith(f"These differ: {named}.")


def test_a_game_is_read_afresh(saved):
    game = cart()
    game.model.wall.deactivate()
    assert "only the result has wall" in ps.verify(game, saved).message
    assert "only the game has x" in ps.verify(drift(), saved).message


@pytest.mark.parametrize(
    ("place", "change", "reason"),
    [
        ("value", lambda value: value - 1e-4, "stored value"),
        ("value", lambda value: "nan", "stored value"),
        ("status", lambda status: "out_of_time", "stored status"),
        ("strategy.coefficients", times(0.999), "strategy in the user's units"),
        ("strategy.coefficients", lambda series: series[1:], "shape"),
        ("tubes.center", times(1.001), "stored tubes"),
        ("tubes.shape", times(0.99), "stored tubes"),
        ("tubes", lambda tubes: [], "tubes must be an object"),
        ("cells.claims", lambda claims: [], "stored value"),
        ("proposal", lambda proposal: None, "no strategy"),
        ("proposal.strategy.coefficients", times(0.99), "stored value"),
        ("proposal.strategy.coefficients", times(1.5), "bound of brake"),
        ("proposal.strategy.coefficients", filled("nan"), "bound of brake"),
        ("proposal.strategy.coefficients", lambda c: np.tile(c, 2).tolist(), "shape"),
        ("proposal.strategy.breaks", lambda breaks: breaks[::-1], "must rise"),
        ("proposal.witness.inputs.coefficients", filled(1.0), "breaks top_speed"),
        ("proposal.multipliers.0.forward.coefficients", filled(1.0), "stored tubes"),
        ("proposal.multipliers.0.start", lambda start: [*start, 1.0], "wrong shape"),
        ("proposal.multipliers", lambda plans: [], "is empty"),
        ("response.inputs.coefficients", filled(1.0), "not a legal reply"),
        ("response.inputs.coefficients", filled(-2.0), "not a legal reply"),
        ("scaling.rule_unit", times(-1), "scaling"),
        ("margins.wall", lambda margin: [margin[0] - 0.1, margin[1]], "stored margins"),
        ("margins", lambda margins: {}, "stored margins"),
        ("tolerances", lambda tolerances: {"wall": -1.0}, "tolerances.wall"),
        ("game.sense", lambda sense: -1, "sense of the objective"),
    ],
)
def test_an_edit_is_caught_even_with_a_new_digest(game, saved, tmp_path, place, change, reason):
    checked = ps.verify(game, edited(saved, tmp_path, place, change))
    assert (checked.certified, checked.value) == (False, math.inf)
    assert reason in checked.message


@pytest.mark.parametrize(
    ("place", "change"),
    [("scaling.limit_unit", times(1e6)), ("scaling.payoff_offset", lambda offset: 1e15)],
)
def test_the_scaling_has_no_say_in_what_is_proved(game, saved, tmp_path, place, change):
    checked, stored = ps.verify(game, edited(saved, tmp_path, place, change)), ps.load(saved)
    assert (checked.value, checked.gap) == pytest.approx((stored.value, stored.gap))
    assert checked.margins["wall"] == pytest.approx(stored.margins["wall"])


def test_a_huge_unit_cannot_hide_another_strategy(tmp_path):
    game, path = drift(), tmp_path / "drift.json"
    ps.evaluate(game, {"u": 0}, **QUICK).save(path)
    path = edited(path, tmp_path, "scaling.input_unit", times(1e9))
    assert ps.verify(game, path).certified
    path = edited(path, tmp_path, "proposal.strategy.coefficients", filled(5e-10))
    assert "not the one in the proposal" in ps.verify(game, path).message


def test_the_digest_catches_a_harmless_edit_and_saving_does_not_hide_it(game, saved, tmp_path):
    place, change = "proposal.witness.inputs.coefficients", filled(-0.5)
    assert ps.verify(game, edited(saved, tmp_path, place, change)).certified
    result = ps.load(edited(saved, tmp_path, place, change, new_digest=False))
    pickle.loads(pickle.dumps(result)).save(tmp_path / "again.json")
    assert "digest" in ps.verify(game, tmp_path / "again.json").message


def test_a_failure_cannot_be_relabelled(tmp_path):
    game, path = drift(ceiling=0.3), tmp_path / "failed.json"
    ps.solve(game, **QUICK).save(path)
    checked = ps.verify(game, edited(path, tmp_path, "status", lambda status: "certified"))
    assert checked.status is ps.Status.CONSTRAINT_NOT_MET
    assert checked.counterexample["x"](1) > 0.3


def test_a_mismatch_is_minus_infinity_when_maximising():
    result = ps.solve(drift(sense=pyo.maximize), **QUICK)
    assert ps.verify(drift(sense=pyo.maximize), result).value == pytest.approx(-0.5, abs=1e-5)
    assert ps.verify(drift(0.9, sense=pyo.maximize), result).value == -math.inf


def test_values_in_the_variables_do_not_change_the_game():
    m = drift_model()
    m.u.setub(None)
    game = ps.Game(m, leader=[m.u], follower=[m.w])
    result = ps.solve(game, **QUICK)
    m.u[:].set_value(1000.0)
    assert ps.verify(game, result).certified


def test_what_is_not_a_result_raises(game, saved, tmp_path):
    (tmp_path / "cut.json").write_bytes(saved.read_bytes()[:500])
    with pytest.raises(ps.FileFormatError, match="truncated"):
        ps.verify(game, tmp_path / "cut.json")
    with pytest.raises(TypeError, match="Result or a path"):
        ps.verify(game, 0)
