"""Saving, loading and pickling."""

import errno
import json
import math
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.files import digest
from tests.results.small_games import (
    QUICK,
    blow_up,
    cart,
    constants,
    drift,
    spender,
    uncertain_decay,
)

FORMAT_2 = Path(__file__).with_name("format_2.json")
FORMAT_1 = Path(__file__).with_name("format_1.json")
TIMES = np.linspace(0, 1, 7)


@pytest.fixture(scope="module")
def solved():
    return ps.solve(cart(), **QUICK)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.json"


def saved_and_loaded(result, path):
    result.save(path)
    return ps.load(path)


def pickled(result, path):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("travel", [saved_and_loaded, pickled])
def test_a_copy_answers_the_same_look_ups(solved, path, travel):
    copy = travel(solved, path)
    for name in ("status", "value", "message", "method", "solver", "timings", "state_names"):
        assert getattr(copy, name) == getattr(solved, name)
    for look_up in (
        lambda r: r.gap,
        lambda r: r.strategy[cart().model.brake](TIMES),
        lambda r: r.response["push"](TIMES),
        lambda r: r.response["dv"](TIMES),
        lambda r: r.forward(0.6).shape,
        lambda r: r.sample(2)[1].states(TIMES),
    ):
        np.testing.assert_allclose(look_up(copy), look_up(solved), rtol=1e-7, atol=1e-9)


def test_the_file_shows_the_strategy_and_the_tube_in_user_units(solved, path):
    solved.save(path)
    document = json.loads(path.read_text())
    strategy, tubes = document["strategy"], document["tubes"]
    steps = np.array(strategy["coefficients"])[:, 0, 0]
    np.testing.assert_allclose(steps, solved.strategy["brake"](strategy["times"][:-1]))
    section = solved.forward(tubes["times"][2])
    np.testing.assert_allclose(tubes["center"][2], section.center)
    np.testing.assert_allclose(tubes["shape"][2], section.shape, atol=1e-9)


def test_format_1_loads_and_verifies():
    result = ps.load(FORMAT_1)
    assert result.certified
    assert "not proved" in str(result)
    checked = ps.verify(cart(), result)
    # The proof bounds the sine's remainder more closely than format 1 did.
    assert result.response.value <= checked.value <= result.value + 1e-7
    assert checked.margins["wall"].worst < 0 and "not proved" not in str(checked)
    assert not ps.verify(cart(drag=0.11), result).certified


def field_names(value, place=""):
    if isinstance(value, list):
        return set().union(*(field_names(entry, place) for entry in value))
    if not isinstance(value, dict) or place in ("/options", "/timings", "/provenance"):
        return {place}
    return {place}.union(*(field_names(entry, f"{place}/{key}") for key, entry in value.items()))


def test_format_2_loads_and_verifies():
    result = ps.load(FORMAT_2)
    checked = ps.verify(cart(), result)
    assert checked.value == pytest.approx(result.value, abs=1e-7)
    assert checked.margins["wall"] == pytest.approx(result.margins["wall"], rel=1e-4)
    assert checked.assumptions == result.assumptions != ()


@pytest.mark.parametrize(
    ("name", "game", "truth"),
    [("cells", uncertain_decay, 1 / 1.4), ("integrals", spender, 4 / math.pi**2)],
)
def test_the_optional_parts_of_format_2_load_whole_and_verify(name, game, truth, path):
    stored = FORMAT_2.with_name(f"format_2_{name}.json")
    result = ps.load(stored)
    assert truth <= ps.verify(game(), result).value <= result.value + 1e-7 <= 1.02 * truth
    ps.Result(result._record).save(path)
    old, new = (json.loads(each.read_text()) for each in (stored, path))
    assert (new["proposal"], new.get("cells")) == (old["proposal"], old.get("cells"))


def test_the_fields_written_are_still_those_of_format_2(path):
    ps.Result(ps.load(FORMAT_2)._record).save(path)
    old, new = (json.loads(each.read_text()) for each in (FORMAT_2, path))
    assert field_names(new) == field_names(old)


@pytest.mark.parametrize(("better", "verifies"), [(-0.1, True), (1e-5, True), (2e-4, False)])
def test_a_value_of_format_1_may_be_only_a_little_better_than_the_proved_one(
    path, better, verifies
):
    document = json.loads(FORMAT_1.read_text())
    document["value"] = ps.verify(cart(), FORMAT_1).value - better
    path.write_text(json.dumps(document | {"digest": digest(document)}))
    assert ps.verify(cart(), path).certified == verifies


def test_constants_and_a_late_start_travel(path):
    copy = saved_and_loaded(ps.solve(constants(), **QUICK), path)
    assert float(copy.response["bias"]) == pytest.approx(0.25, abs=1e-5)
    assert copy.bounds("x", 3) == pytest.approx((0.75, 1.25), abs=1e-4)


@pytest.mark.parametrize(
    ("game", "options", "status"),
    [
        (drift, {"time_limit": 0}, ps.Status.OUT_OF_TIME),
        (blow_up, {}, ps.Status.TUBE_DIVERGED),
        (lambda: drift(ceiling=0.3), {}, ps.Status.CONSTRAINT_NOT_MET),
    ],
)
def test_an_uncertified_result_is_strict_json_too(path, game, options, status):
    result = ps.solve(game(), **QUICK, **options)
    copy = saved_and_loaded(result, path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert (copy.status, copy.value, copy.message) == (status, math.inf, result.message)
    assert (copy.counterexample is not None) == (status is ps.Status.CONSTRAINT_NOT_MET)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_that_an_editor_saved_again_still_verifies(path, encoding):
    document = json.loads(FORMAT_1.read_text(), parse_int=float)
    text = json.dumps(document, indent="\t", sort_keys=True).replace("\n", "\r\n")
    path.write_bytes(text.encode(encoding))
    assert ps.verify(cart(), path).certified


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: b"", "empty"),
        (lambda text: b"time,value\n0,1\n", "not JSON"),
        (lambda text: pickle.dumps({}), "not JSON"),
        (lambda text: b"[1, 2]", "not a result"),
        (lambda text: b'{"format": 1}', "not a result"),
        (lambda text: b"[" * 200_000, "nested"),
        (lambda text: text.replace(b'"format": 1', b'"format": 3'), "newer.*Upgrade"),
        (lambda text: text.replace(b'"format": 1', b'"format": "1"'), "format number"),
        (lambda text: text.replace(b'"nan"', b"NaN"), "NaN"),
        (lambda text: text.replace(b'"nan"', b"1e999"), "1e999"),
        (lambda text: text.replace(b'"value":', b'"value": 0, "value":'), "'value' twice"),
        (lambda text: text.replace(b'"witness"', b'"other"'), "proposal.witness is missing"),
        (lambda text: text.replace(b'"sin"', b'"system"'), r"game.tape\[\d+\]\[0\] must be one"),
        (lambda text: text.replace(b'["input",1]', b'["input",99]'), "whole number"),
        (lambda text: text.replace(b'"mesh": [0.0', b'"mesh": [0.9'), "mesh must rise"),
        (lambda text: text.replace(b'"state_unit":[', b'"state_unit":[1,'), "shape"),
        (lambda text: text.replace(b'"state_unit":[', b'"state_unit":[null,'), "only numbers"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(path, damage, cause):
    path.write_bytes(damage(FORMAT_1.read_bytes()))
    with pytest.raises(ps.FileFormatError, match=rf"result\.json.*{cause}"):
        ps.load(path)


def test_a_full_disk_leaves_the_old_file(solved, path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space.*result\.json"):
            solved.save(path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]
    assert saved_and_loaded(solved, path).certified
