"""Pictures of a flowsheet: which panels, under what names, and with which limits."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path

import pyomo_stackelberg as ps
from pyomo_stackelberg.plots.labels import short_names, short_units
from tests.flowsheet_game import heated, plant
from tests.games import make
from tests.results.small_games import QUICK, drift


@pytest.fixture(scope="module")
def solved():
    return (game := plant()).model, heated(game)


def lines(axes, label):
    return [line.get_xydata() for line in axes.lines if line.get_label() == label]


def names(figure):
    return [axes.get_title("left") or axes.get_ylabel().split("\n")[0] for axes in figure.axes]


def test_the_default_is_what_the_objective_and_the_close_limit_are_written_in(solved):
    figure = solved[1].plot(samples=2)
    assert names(figure) == ["reactor.temperature", "jacket.temperature", "heat", "gust"]
    assert [axes.get_ylabel().split("\n")[1] for axes in figure.axes[:3]] == [
        "[K]",
        "[K]",
        "[W] (leader)",
    ]
    assert figure.axes[-1].get_xlabel() == "time [s]"
    levels = [line[:, 1] for line in lines(figure.axes[1], "leader's limit")]
    np.testing.assert_allclose(sorted(levels, key=np.mean), np.outer([250, 303], 1 + 0 * levels[0]))


def test_long_names_go_above_their_panels_and_overprint_nothing(solved):
    m, result = solved
    store, energy = m.fs.store.control_volume, m.fs.reactor.control_volume.energy_holdup
    figure = result.plot([store.holdup, m.final, m.fs.heat, "fs.gust", energy], samples=0)
    titles = [axes.get_title("left") for axes in figure.axes]
    assert titles == ["store.holdup", "final", "heat", "gust", "reactor.energy_holdup"]
    assert figure.axes[-1].get_ylabel() == "J"
    figure.draw_without_rendering()
    boxes = [each.get_tightbbox() for each in (*figure.axes, *figure.texts, *figure.legends)]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_a_broken_limit_is_marked_on_the_variable_that_it_names():
    figure = heated(plant(), 3000).plot(samples=0)
    assert names(figure)[0] == "jacket.temperature"
    np.testing.assert_allclose(lines(figure.axes[0], "where it breaks"), [[[2, 304]]], atol=1e-3)
    assert not lines(figure.axes[1], "where it breaks")


def test_a_phase_picture_of_two_temperatures_cuts_their_box(solved):
    m, result = solved
    pair = [
        each.control_volume.properties_out[:].temperature for each in (m.fs.reactor, m.fs.jacket)
    ]
    axes = result.plot(phase=pair, samples=0).axes[0]
    assert axes.get_xlabel() == "reactor.temperature [K]"
    corners = axes.patches[0].get_xy()
    section = Path(corners + 1e-2 * (corners - corners.mean(0)))
    assert np.abs(corners[:, 0] - corners[:, 1] - 2).max() < 0.1
    assert section.get_extents().contains(303, 301) and section.get_extents().contains(305, 303)
    np.testing.assert_allclose(lines(axes, "leader's limit")[0][:, 1], 303)


def test_a_limit_on_an_expression_shows_that_expression():
    odes = dict.fromkeys("abcde", lambda v: v.w) | {"a": lambda v: v.w + 1}
    game = make(1, odes, [0] * 5, follower={"w": (-1, 1)})
    m = game.model
    m.total = pyo.Expression(m.t, rule=lambda m, t: m.a[t] + 2 * m.b[t])
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.total[t] <= 8.2)
    m.loose = pyo.Constraint(m.t, rule=lambda m, t: m.c[t] <= 5)
    m.floor = pyo.Constraint(m.t, rule=lambda m, t: m.d[t] + 2 * t >= -0.01)
    figure = ps.solve(game, **QUICK).plot(samples=0)
    assert names(figure) == ["total", "w"]
    np.testing.assert_allclose(lines(figure.axes[0], "leader's limit")[0][:, 1], 4.1)


def test_a_steered_input_is_a_band_within_its_limits():
    game = drift(push=0.3)
    m = game.model
    m.goal.set_value(m.x[1] ** 2)
    result = ps.solve(game, feedback=True, **QUICK)
    figure = result.plot(samples=3)
    assert names(figure) == ["x", "u", "w"]
    axes = figure.axes[1]
    assert axes.collections and len(lines(axes, "sampled legal replies")) == 3
    assert np.ptp([line[80, 1] for line in lines(axes, "sampled legal replies")]) > 0.01
    assert sorted(line[0, 1] for line in lines(axes, "leader's limit")) == pytest.approx(
        [-0.5, 0.5]
    )
    assert axes.get_ylim()[0] < -0.5 and axes.get_ylim()[1] > 0.5


def test_a_fast_start_does_not_flatten_the_rest():
    game = make(1, {"x": lambda v: 200 * (v.t - v.x) + v.w}, [100], follower={"w": (-1, 1)})
    axes = ps.solve(game, **QUICK).plot(samples=0).axes[0]
    assert 1 < axes.get_ylim()[1] < 2
    assert [text.get_text() for text in axes.texts] == ["↑ up to 100 at first"]


@pytest.mark.parametrize(
    ("text", "short"),
    [
        ("kg*m**2/mol/s**2", "J/mol"),
        ("kg/m/s**2", "Pa"),
        ("mol/m**3/s", "mol/m³/s"),
        ("1/s", "1/s"),
        ("m**0.5", "m**0.5"),
    ],
)
def test_units_are_shortened(text, short):
    assert short_units(text) == short


PARTS = st.sampled_from(["a", "b", "x", "b[:]", "x[1,:]", "x[:,1]", "x[1]", "x[0.5]", "c['d.e']"])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.sets(st.lists(PARTS, min_size=1, max_size=4).map(".".join), max_size=8))
def test_short_names_stay_distinct_and_are_never_longer(full):
    short = short_names(full)
    assert len(set(short.values())) == len(full)
    assert all(0 < len(short[name]) <= len(name) for name in full)


def test_a_held_input_is_one_panel():
    m = make(1, {"x": lambda v: v.u + v.w}, [0], {"u": (-1, 1)}, {"w": (0, 1)}, lambda v: v.x).model
    m.t.add(0.5)
    m.hold = pyo.Constraint(
        m.t, rule=lambda m, t: m.u[t] == m.u[m.t.prev(t)] if t else pyo.Constraint.Skip
    )
    figure = ps.solve(ps.Game(m, m.u, m.w), **QUICK).plot(samples=0)
    assert names(figure) == ["x", "u", "w"]
    np.testing.assert_allclose(lines(figure.axes[1], "strategy")[0][:, 1], -1, atol=1e-6)
    assert "Leader:" not in figure.texts[0].get_text()
