"""Programs and files of earlier releases keep working."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pyomo_stackelberg as ps
from tests.ipopt.ipopt_support import POUNCE
from tests.results import stored_games

FILES = Path(stored_games.__file__).parent


def test_a_program_of_the_first_release_runs_unchanged(tmp_path):
    command = [sys.executable, Path(__file__).with_name("program.py"), POUNCE]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0 and run.stdout.endswith("All calls work.\n"), run.stderr


@pytest.mark.parametrize(
    ("name", "truth"), [("linear", 0.21), ("nonlinear", 0.5), ("non_convex", 0.3)]
)
def test_a_file_of_format_1_opens_and_verifies(name, truth):
    path, build = FILES / f"format_1_{name}.json", getattr(stored_games, name)
    assert json.loads(path.read_text())["format"] == 1
    stored = ps.load(path)
    assert stored.response.value == pytest.approx(truth, abs=1e-5)
    checked = ps.verify(build(), stored)
    assert checked.certified and truth <= checked.value <= stored.value + 1e-5
    assert ps.verify(build(push=1.1), stored).status is ps.Status.MISMATCH


def test_a_file_of_format_2_with_feedback_opens_and_verifies():
    stored = ps.load(FILES / "format_2_feedback.json")
    law = stored.policy["u"]

    def miss(push):
        path = solve_ivp(
            lambda t, x: 2 * x + law(t, x) + push, (0, 1), [0.05], rtol=1e-8, atol=1e-11
        )
        return path.y[0, -1] ** 2

    checked = ps.verify(stored_games.unstable(), stored)
    assert checked.value == pytest.approx(stored.value, rel=1e-4)
    assert 0.99 * checked.value <= max(map(miss, (-0.1, 0.1))) <= checked.value
    assert checked.value < 1e-3 * (0.1 * np.expm1(2) / 2) ** 2
    assert ps.verify(stored_games.unstable(push=0.11), stored).status is ps.Status.MISMATCH


def test_a_pickle_of_the_first_release_opens():
    document = json.loads((FILES / "format_1_linear.json").read_text())
    # It is a call of this function by name, with the file's content as its argument.
    name = b"cpyomo_stackelberg.results.result\nfrom_document\n"
    result = pickle.loads(name + pickle.dumps((document,), 0).removesuffix(b".") + b"R.")
    assert result.value == document["value"]
