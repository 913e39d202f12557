"""Named Expressions in look-ups and in files, against closed forms."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from tests.flowsheet_game import heated, plant
from tests.games import make

STORED = Path(__file__).parents[1] / "results/format_2_glossary.json"
TIMES = np.linspace(0, 2, 7)
WAVE = np.sin(3 * TIMES)


@pytest.fixture(scope="module")
def solved():
    game = plant()
    result = heated(game)
    game.model.weight = 100  # The result keeps the value that it was solved with.
    return game.model, result


@pytest.fixture(scope="module")
def loaded():
    return ps.load(STORED)


def test_an_expression_has_a_value_along_a_reply(solved, loaded):
    m, result = solved
    excess = m.fs.reactor.control_volume.properties_out[:].excess
    cold = 1.5 * TIMES
    wanted = [(excess, cold), (m.weighed, 2 * cold), (m.rise, cold), (m.final, 9 + 0 * cold)]
    for key, values in [*wanted, (m.error, cold - WAVE), ("sampled", cold - WAVE)]:
        for each in (result, loaded):
            np.testing.assert_allclose(each.response[key](TIMES), values, atol=1e-4)
    assert not result.assumptions


@pytest.mark.parametrize(
    ("name", "factor", "shift"), [("weighed", 2, 0), ("rise", 1, 0), ("error", 1, WAVE)]
)
def test_the_bounds_of_an_expression_hold_the_extremes_tightly(solved, name, factor, shift):
    low, high = np.array(solved[1].bounds(name, TIMES)) + shift
    least, most = (factor * (rate - 1e-6) * TIMES for rate in (1.5, 2.5))
    assert (least - 0.1 <= low).all() and (low <= least).all()
    assert (most <= high).all() and (high <= most + 0.1).all()


def test_bounds_that_rest_on_samples_say_so(loaded, caplog):
    loaded._holding("error")
    assert not caplog.text
    assert loaded.bounds("sampled", 0) == pytest.approx((0, 0), abs=1e-6)
    assert "sampled could only be sampled" in caplog.text


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("kinked", "applies abs"),
        ("tabled", "Param table has values at the points"),
        ("tabled_too", "Param table has values at the points"),
        ("edited", "is not what its rule gives now"),
        ("windowed", "could not be read"),
        ("idle", "uses spare, which is not a variable"),
        ("final", "at t = 2 alone"),
        ("fs.reactor.temperature", "nearest are .*fs.reactor.control_volume.properties_out"),
    ],
)
def test_an_expression_that_cannot_be_read_refuses_only_its_own_look_up(solved, name, cause):
    with pytest.raises(KeyError, match=cause):
        solved[1].bounds(name, 1)


def test_an_expression_may_hold_a_constant_of_the_followers():
    m = make(1, {"x": lambda v: 1}, [0], payoff=lambda v: v.x).model
    m.k = pyo.Var(bounds=(1, 2))
    m.goal = pyo.Constraint(expr=m.k * m.x[1] <= 9)
    m.flux = pyo.Expression(m.t, rule=lambda m, t: m.k * m.x[t])
    result = ps.solve(ps.Game(m, follower=m.k), method="alternating", nfe=2)
    assert result.bounds(m.flux, 0.5) == pytest.approx((0.5, 1), abs=1e-3)


def test_a_stored_glossary_is_written_again_and_verifies(loaded, tmp_path):
    ps.Result(loaded._record).save(tmp_path / "again.json")
    old, new = (json.loads(each.read_text()) for each in (STORED, tmp_path / "again.json"))
    again = ps.load(tmp_path / "again.json")
    # CasADi's versions spell 2 x in different ways, so formulas are compared by their values.
    for document in (old, new):
        for each in document["game"]["glossary"]["expressions"].values():
            del each["tape"], each["value"]
    assert new["game"]["glossary"] == old["game"]["glossary"]
    for name in ("weighed", "rise", "error", "final", "sampled"):
        assert (again.response[name](TIMES) == loaded.response[name](TIMES)).all()
    assert ps.verify(plant(), loaded).certified


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [("variables", [["x", 7]], "must lie in the horizon"), ("value", 99, "whole number")],
)
def test_a_spoilt_expression_is_refused(tmp_path, key, value, cause):
    document = json.loads(STORED.read_text())
    document["game"]["glossary"]["expressions"]["weighed"][key] = value
    (path := tmp_path / "spoilt.json").write_text(json.dumps(document))
    with pytest.raises(ps.FileFormatError, match=cause):
        ps.load(path)
