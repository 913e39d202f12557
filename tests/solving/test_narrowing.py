"""The work on meshes that narrows the gap, against closed forms and a convex programme."""

import math

import numpy as np
import pytest

import pyomo_stackelberg as ps
from benchmarks.linear_games import Strategy, random_linear_game
from pyomo_stackelberg.options import Options
from pyomo_stackelberg.propose.follower.grading import graded
from pyomo_stackelberg.solving.job import Job
from pyomo_stackelberg.solving.search import search
from tests import games

TURN = 0.34
REACH = (TURN**2 + (1 - TURN) ** 2) / 2


def corner():
    """The follower must end at x >= 0, and gets furthest by switching from -1 to 1 at TURN.

    If that leaves it the room r, it can move the switch by the root of r either way.
    """
    odes = {"x": lambda s: s.u + (s.t - TURN) * s.w, "y": lambda s: s.w}
    rules = {"arrive": lambda s: s.x >= 0}
    return games.make(
        1, odes, [0, 0], {"u": (-1, 0)}, {"w": (-1, 1)}, lambda s: s.y, final_rules=rules
    )


def payoffs_in_the_corner(room):
    """The least and the greatest."""
    return 1 - 2 * TURN - 2 * math.sqrt(room), 1 - 2 * TURN + 2 * math.sqrt(room)


def cornered(room, **options):
    game = corner()
    return ps.evaluate(game, [(game.model.u, room - REACH)], **options)


def drag(strength):
    """A nonlinear game in which a constant w leads to r tanh(r), where r is the root of 2 + w."""
    odes = {"x": lambda s: 2 + s.w - s.x**2}
    return games.make(1, odes, [0], follower={"w": (-strength, strength)}, payoff=lambda s: s.x)


def test_a_cornered_follower_is_bounded_within_one_percent_of_its_range(tmp_path, caplog):
    caplog.set_level("INFO")
    result, (least, worst) = cornered(4e-4), payoffs_in_the_corner(4e-4)
    assert result.response.value <= worst + 1e-6 and worst <= result.value
    assert result.gap <= 0.01 * (worst - least)
    assert "Refining the multipliers" in caplog.text and "follower's range" in caplog.text
    result.save(tmp_path / "corner.json")
    loaded = ps.load(tmp_path / "corner.json")
    assert loaded.gap == pytest.approx(result.gap)
    assert ps.verify(corner(), loaded).certified


def test_a_leader_that_corners_the_follower_gains_nothing_by_the_mesh():
    """The best strategy leaves no room at all, so the effort ends before the goal is met."""
    result = ps.solve(corner())
    pushes = Strategy.of(result)
    least, worst = payoffs_in_the_corner(REACH + np.diff(pushes.breaks) @ pushes.values[:, 0])
    assert worst <= result.value <= 1 - 2 * TURN + 0.005
    assert result.response.value == pytest.approx(worst, abs=0.02 * (worst - least))
    assert result.gap <= 0.15 * (worst - least)


def test_a_cornered_random_game_against_a_convex_programme():
    game = random_linear_game(8, most_states=3)
    result = ps.solve(game.build())
    strategy = Strategy.of(result)
    worst, least = (sign * game.worst(strategy, sign * game.c, steps=500) for sign in (1, -1))
    assert worst <= result.value
    assert result.gap <= 0.1 * (worst - least)


def test_gap_tolerance_goes_further_even_on_a_mesh_of_the_users():
    worst = payoffs_in_the_corner(4e-4)[1]
    plain, asked = (cornered(4e-4, nfe=20, gap_tolerance=each) for each in (None, 2e-4))
    assert worst <= asked.value <= worst + 2e-4 < plain.value
    assert asked.gap <= 2e-4 and "gap_tolerance" not in asked.message


def test_a_gap_that_the_mesh_does_not_cause_costs_one_refinement_and_only_if_asked(caplog):
    caplog.set_level("INFO")
    plain = ps.solve(drag(1.5), method="alternating")
    assert plain.certified and "cells" in plain.timings
    assert caplog.text.count("Solving on") == 1 and "Refining" not in caplog.text
    caplog.clear()
    asked = ps.solve(drag(1.5), method="alternating", gap_tolerance=1e-12)
    assert caplog.text.count("Solving on") == 2
    assert "above gap_tolerance. Cuts and cells no longer narrow it." in asked.message


@pytest.mark.parametrize(("strength", "wide"), [(1.5, True), (0.01, False)])
def test_the_range_is_measured_and_cells_are_tried_only_for_a_wide_gap(strength, wide):
    job = Job(drag(strength), Options())
    search(job)
    least, idle, most = (
        math.sqrt(2 + w) * math.tanh(math.sqrt(2 + w)) for w in (-strength, 0, strength)
    )
    spread = job.progress.best.spread * job.scaling.payoff_unit
    assert spread == pytest.approx(most - (least if wide else idle), rel=1e-3)
    assert ("cells" in job.progress.timings) == wide
    assert "simultaneous" not in job.progress.timings


def test_grading_splits_as_the_cube_root_of_the_cost():
    mesh = np.linspace(0, 1, 4)
    finer = graded(mesh, np.array([8.0, 0.0, 1.0]), 10)
    assert np.diff(np.searchsorted(finer, mesh)).tolist() == [8, 1, 4]
