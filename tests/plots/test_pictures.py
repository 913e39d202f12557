"""Pictures, and the summary for terminals and notebooks."""

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.path import Path

import pyomo_stackelberg as ps
from tests.results.small_games import QUICK, alone, blow_up, cart, constants, drift, funnel


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    path = tmp_path_factory.mktemp("views") / "cart.json"
    ps.solve(cart(drag=0), **QUICK).save(path)
    return ps.load(path)


@pytest.fixture(scope="module")
def broken():
    return ps.solve(drift(ceiling=0.3, name=r"_<b>$\x$"), **QUICK)


def lines(axes, label):
    return [line.get_xydata() for line in axes.lines if line.get_label() == label]


def legend(figure):
    return {text.get_text() for each in figure.legends for text in each.get_texts()}


def title(figure):
    return " ".join(figure.texts[0].get_text().split())


def test_there_is_a_panel_for_each_state_and_input(loaded):
    figure = loaded.plot(samples=5)
    labels = [axes.get_ylabel() for axes in figure.axes]
    assert labels == ["p", "v", "brake\n(leader)", "push\n(follower)"]
    assert legend(figure) >= {"backward tube", "bounds on all legal replies", "input bounds"}
    assert "counterexample" not in legend(figure)
    position, speed = figure.axes[:2]
    assert len(lines(speed, "sampled legal replies")) == 5
    (response,) = lines(speed, "best response")
    np.testing.assert_allclose(response[:, 1], loaded.response["v"](response[:, 0]))
    np.testing.assert_allclose(lines(position, "leader's limit")[0][:, 1], 2)
    assert not lines(speed, "leader's limit")
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_states_picks_the_panels(loaded):
    figure = loaded.plot(states=[cart().model.v], samples=0)
    assert [axes.get_ylabel().split()[0] for axes in figure.axes] == ["v", "brake", "push"]


def test_the_last_cross_section_holds_the_ends_of_legal_replies(loaded):
    axes = loaded.plot(phase=("v", "p"), samples=10).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("v", "p")
    corners = axes.patches[0].get_xy()
    section = Path(corners + 1e-3 * (corners - corners.mean(0)))
    assert section.contains_points(
        [path[-1] for path in lines(axes, "sampled legal replies")]
    ).all()
    assert not section.contains_point((corners[:, 0].min() + 0.01, corners[:, 1].max() - 0.01))
    np.testing.assert_allclose(lines(axes, "follower's constraint")[0][:, 0], 0.6)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"states": ["brakes"]}, KeyError, "brakes is not a variable"),
        ({"states": []}, ValueError, "at least one"),
        ({"phase": ("p", "p")}, ValueError, "two different"),
        ({"phase": ("p", "v"), "states": ["p"]}, ValueError, "not both"),
    ],
)
def test_a_bad_request_is_refused(loaded, arguments, error, cause):
    with pytest.raises(error, match=cause):
        loaded.plot(**arguments)


def test_limits_that_vary_or_hold_at_the_end_are_drawn():
    axes = ps.solve(funnel(), **QUICK).plot(samples=0).axes[0]
    (roof,) = lines(axes, "leader's limit")
    np.testing.assert_allclose(roof[:, 1], 0.9 - 0.2 * roof[:, 0], atol=1e-7)
    np.testing.assert_allclose(lines(axes, "leader's limit at the end"), [[[1, -0.4]]])
    low, high = lines(axes, "follower's constraint")
    np.testing.assert_allclose([-low[:, 1], high[:, 1]], [3.2 - 3 * low[:, 0]] * 2, atol=1e-7)


def test_a_counterexample_is_marked_and_names_stay_text(broken):
    figure = broken.plot(samples=2)
    np.testing.assert_allclose(lines(figure.axes[0], "where it breaks"), [[[1, 0.5]]], atol=1e-3)
    assert "backward tube" not in legend(figure)
    assert "Not certified" in title(figure)
    assert figure._repr_png_()  # as mathtext, the name would raise


@pytest.mark.parametrize(
    ("game", "options", "words", "panels"),
    [
        (constants, {}, "Leader: gain = 1 Follower's reply: bias = 0.25", 1),
        (alone, {}, "guaranteed value -0.5", 2),
        (lambda: drift(sense=None), {}, "Certified", 3),
        (blow_up, {}, "the tube diverged", 3),
        (drift, {"time_limit": 0}, "no strategy", 0),
    ],
)
def test_every_kind_of_result_is_drawn(game, options, words, panels):
    figure = ps.solve(game(), **QUICK, **options).plot(samples=1)
    figure.draw_without_rendering()
    assert words in title(figure)
    assert len(figure.axes) == panels


def test_noise_in_an_unbounded_input_does_not_fill_its_panel():
    game = drift()
    game.model.u.setlb(None)
    game.model.u.setub(None)
    result = ps.evaluate(game, [(game.model.u, lambda t: 0.3 + 1e-6 * t)], **QUICK)
    assert 0.01 < np.ptp(result.plot(samples=0).axes[1].get_ylim()) < 1


def test_the_summary_gives_the_figures(loaded):
    for text in (repr(loaded), loaded._repr_html_()):
        assert f"{loaded.value:.6g}" in text
        assert f"{loaded.response.value:.6g} (a lower estimate of the worst case)" in text
        assert all(word in text for word in (f"{loaded.gap:.3g}", "alternating", "certificate"))
        assert "not certified" not in text


def test_the_summary_follows_the_sense():
    text = repr(ps.solve(drift(sense=pyo.maximize), **QUICK))
    assert "at least" in text
    assert "an upper estimate" in text


def test_the_summary_of_a_failure_promises_nothing_and_is_escaped(broken):
    assert "not certified" in repr(broken)
    assert "at most" not in repr(broken)
    assert "&lt;b&gt;" in broken._repr_html_()
    assert "<b>" not in broken._repr_html_()
