"""The same game gives the same answer, however it is spelled and in whatever units."""

import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from tests import games
from tests.read.support.speed_limit_game import rescaled
from tests.read.support.spellings import RESTATEMENTS, SPELLINGS

QUICK = {"method": "alternating", "nfe": 20, "starts": 1}


@pytest.fixture(scope="module")
def clean_value():
    value = ps.solve(SPELLINGS["clean"](), **QUICK).value
    assert 0.75 <= value <= 0.76
    return value


@pytest.mark.parametrize("name", [*SPELLINGS, *RESTATEMENTS])
def test_every_spelling_has_the_clean_models_value(name, clean_value):
    value = ps.solve({**SPELLINGS, **RESTATEMENTS}[name](), **QUICK).value
    assert (-value if name == "maximised" else value) == pytest.approx(clean_value, abs=1e-3)


@pytest.mark.parametrize("method", ["alternating", "simultaneous"])
@pytest.mark.parametrize(
    ("duration", "length", "start"), [(1e-6, 1e-3, 0), (3600, 1e5, 7200), (1e5, 1e-4, 0)]
)
def test_units_do_not_matter(duration, length, start, method):
    plain = ps.solve(rescaled(), method=method, nfe=10).value
    assert ps.solve(
        rescaled(duration, length, start), method=method, nfe=10
    ).value / length == pytest.approx(plain, rel=1e-3)


def pendulum(time, angle, offset):
    odes = {
        "x": lambda s: s.v,
        "v": lambda s: -angle / time**2 * pyo.sin((s.x - offset) / angle) + s.u + s.w,
    }
    push = angle / time**2
    return games.make(
        3 * time,
        odes,
        [offset + angle, 0],
        {"u": (None, None)},
        {"w": (-0.05 * push, 0.05 * push)},
        lambda s: (s.x - offset) / angle,
        running_cost=lambda s: (s.u / push) ** 2 / time,
        limits={"stop": lambda s: s.v >= -0.9 * angle / time},
    )


@pytest.mark.parametrize("units", [(1e-6, 1e-3, 0), (3600, 1e3, 1e5)])
def test_units_do_not_matter_in_a_nonlinear_game_with_an_unbounded_input(units):
    plain, other = (ps.solve(pendulum(*each), **QUICK).value for each in ((1, 1, 0), units))
    assert other == pytest.approx(plain, rel=0.01)


@pytest.mark.parametrize("size", [1e-8, 1, 1e8])
@pytest.mark.parametrize(("cap", "holds"), [(1.001, True), (0.99999, False)])
def test_tolerances_scale_too(size, cap, holds):
    game = games.make(
        1,
        {"x": lambda s: s.w},
        [0],
        None,
        {"w": (-size, size)},
        limits={"cap": lambda s: s.x <= cap * size},
    )
    assert ps.solve(game).certified == holds


def test_bounds_that_stand_for_infinity_do_no_harm():
    game = games.make(
        1,
        {"x": lambda s: s.u + s.w},
        [1],
        {"u": (-1e9, 1e9)},
        {"w": (-1, 1)},
        lambda s: s.x,
        running_cost=lambda s: s.u**2,
    )
    assert 1.75 <= ps.solve(game).value <= 1.751


def test_a_changed_param_gives_the_new_games_answer_and_leaves_the_old_result_alone():
    game = games.speed_limit(False)
    m = game.model
    m.power = pyo.Param(initialize=1, mutable=True)
    m.w.setub(m.power)
    before = ps.solve(game, **QUICK)
    m.power = 0.75
    assert ps.solve(game, **QUICK).value == pytest.approx(0.5, abs=2e-3)
    assert before.value == pytest.approx(1, abs=2e-3)
    assert before.response[m.w](0.1) == pytest.approx(1, abs=1e-4)
    assert (len(m.t), m.u[0].value) == (2, None)
