"""Windows and assumptions survive a file, and any change to them or to a tiny number shows."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from pyomo_stackelberg.errors import FileFormatError
from pyomo_stackelberg.files.fields import Field
from pyomo_stackelberg.files.problem import read_problem, write_problem
from pyomo_stackelberg.plots.boundaries import Boundaries
from pyomo_stackelberg.problem import Piecewise
from pyomo_stackelberg.problem.magnitudes import choose_scaling
from pyomo_stackelberg.read.game import LAST_READ
from pyomo_stackelberg.workflows.differences import differences
from tests.read.support.problem_values import value_at
from tests.read.support.stored_games import harbour

WINDOWS = {
    "gate": ((0.25, 0.75),),
    "idle": ((0, 0.125),),
    "fade": None,
    "speed_limit": None,
    "calm": ((0.375, 0.5), (0.875, 1)),
}


@cache
def read_harbour(**change):
    """The narrow gust makes reading slow, so each variant is read only once."""
    return LAST_READ[harbour(**change)]


@pytest.fixture(scope="module")
def fresh():
    return read_harbour()


@pytest.fixture(scope="module")
def scaling(fresh):
    return choose_scaling(fresh)


@pytest.fixture(scope="module", params=["format 1", "present"])
def stored(request, fresh):
    text = (Path(__file__).parent / "format_1" / "harbour.json").read_text()
    text = text if request.param == "format 1" else json.dumps(write_problem(fresh))
    return read_problem(Field(json.loads(text)))


def test_same_game_has_its_windows_and_no_differences(stored, fresh, scaling):
    assert {each.name: each.windows for each in stored.limits + stored.rules} == WINDOWS
    assert differences(stored, fresh, scaling) == []


def test_scaled_condition_is_minus_one_where_it_does_not_apply(stored, scaling):
    scaled = scaling.apply(stored)
    gate = scaled.limits[0]
    position = scaling.state_offset[0] + 3 * scaling.state_unit[0]
    inside, outside = (value_at(scaled, gate.expression, t, x=[3, 0]) for t in (1, 1.6))
    assert (inside, outside) == (pytest.approx(1e-15 * (position - 3) / gate.unit), -1)


def test_window_needs_no_data_of_its_own(fresh, scaling):
    rule = replace(fresh.rules[0], windows=((0.111, 0.112),))
    scaled = scaling.apply(replace(fresh, rules=(rule, *fresh.rules[1:])))
    values = [value_at(scaled, scaled.rules[0].expression, t, x=[0, 9]) for t in (0.2, 0.223, 0.3)]
    assert values[0] == values[2] == -1 < values[1]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"closes": 1.5 + 1e-11}, "the constraint gate"),
        ({"level": 1.000001e-15}, "the constraint gate"),
        ({"drag": 1.001e-30}, "the dynamics of v"),
        ({"drag": 0}, "the dynamics of v"),
        ({"late": 2e-16}, "the dynamics of v"),
        ({"gust": 1.2 + 1e-8}, "the dynamics of v"),
    ],
)
def test_slight_change_shows(stored, scaling, change, named):
    assert differences(stored, read_harbour(**change), scaling) == [named]


def test_assumptions_are_stored(fresh):
    assert read_problem(Field(write_problem(fresh))).assumptions == fresh.assumptions != ()


@pytest.mark.parametrize(
    "windows", [[[0.5, 0.25]], [[0, 2]], [[0, "nan"]], [[0, 0.5], [0.4, 1]], [1]]
)
def test_bad_windows_are_refused(fresh, windows):
    document = write_problem(fresh)
    document["limits"][0]["windows"] = windows
    with pytest.raises(FileFormatError, match="windows"):
        read_problem(Field(document))


def test_boundary_is_drawn_only_in_its_window(stored):
    boundaries = Boundaries(stored, Piecewise.constant([0.0]), choose_scaling(stored))
    edges = boundaries.edges(
        stored.limits[0], stored.x[0], np.array([0.1, 0.25, 0.75, 0.9]), (0, 5)
    )
    np.testing.assert_allclose(edges[1], [np.nan, 2.5, 3.5, np.nan])
