import io
import json
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

import pyomo_stackelberg as ps
from pyomo_stackelberg import files
from pyomo_stackelberg.cli import main
from pyomo_stackelberg.models import cart_pole
from tests import games


def balance(wind=0.3, force=1.0, growth=1.0):
    """Any fixed plan lets x spread by wind * (e**3 - 1), far beyond the walls."""
    return games.make(
        3,
        {"x": lambda s: growth * s.x + s.u + s.w},
        [0.3],
        {"u": (-force, force)},
        {"w": (-wind, wind)},
        lambda s: s.x**2,
        limits={"walls": lambda s: (-1, s.x, 1)},
    )


@pytest.fixture(scope="module")
def balanced():
    return ps.solve(balance(), feedback=True)


def closed_loop(rate, start, law, push):
    """Times, states and inputs under SciPy. `push` is constant on each of the law's pieces."""
    times, states, inputs = [], [], []
    for a, b, w in zip(law.breaks, law.breaks[1:], push, strict=False):
        inside = np.linspace(a, b - 1e-9, 4)

        def closed(t, x, w=w, last=inside[-1]):
            return rate(x, law(min(t, last), x), w)

        run = solve_ivp(closed, (a, b), start, dense_output=True, rtol=1e-8, atol=1e-10)
        start, x = run.y[:, -1], run.sol(inside).T
        times, states, inputs = [*times, *inside], [*states, *x], [*inputs, *law(inside, x)]
    return np.array(times), np.array(states), np.array(inputs)


def test_a_fixed_plan_fails_and_the_message_suggests_feedback():
    result = ps.solve(balance())
    assert result.counterexample and "feedback=True" in result.message


def test_feedback_is_not_suggested_where_the_follower_is_not_the_trouble():
    odes = {"x": lambda s: s.u, "y": lambda s: s.w}
    game = games.make(
        1, odes, [0, 0], {"u": (-1, 1)}, games.UNIT, limits={"low": lambda s: s.y <= 0.5}
    )
    result = ps.solve(game)
    assert result.counterexample and "feedback" not in result.message


def test_the_policy_keeps_its_bounds_and_its_value_under_scipy(balanced):
    law, random = balanced.policy["u"], np.random.default_rng(0)
    assert balanced.value < 0.05 and balanced.margins["upper bound of u"].worst <= 0
    pieces = len(law.breaks) - 1
    for push in (np.full(pieces, 0.3), np.full(pieces, -0.3), random.choice([-0.3, 0.3], pieces)):
        times, x, u = closed_loop(lambda x, u, w: x + u + w, [0.3], law, push)
        low, high = balanced.bounds("x", times)
        assert (low - 1e-6 <= x[:, 0]).all() and (x[:, 0] <= high + 1e-6).all()
        assert np.abs(u).max() <= 1 + 1e-7 and x[-1, 0] ** 2 <= balanced.value + 1e-7


def test_the_strategy_is_the_input_under_an_idle_follower(balanced):
    law = balanced.policy["u"]
    times, _, u = closed_loop(lambda x, u, w: x + u, [0.3], law, 0 * law.breaks)
    assert balanced.strategy["u"](times) == pytest.approx(u, abs=1e-6)
    assert list(balanced.strategy) == list(balanced.policy) == ["u"]
    assert not ps.evaluate(balance(), balanced.strategy).certified


def test_a_force_that_cannot_hold_the_plant_is_not_certified():
    """At x = 0.3 under full wind the plant drifts off at 0.6, which is more than the force."""
    result = ps.solve(balance(force=0.5), feedback=True)
    assert not result.certified and "feedback=True" not in result.message


def test_a_policy_is_evaluated_on_another_game(balanced):
    assert ps.evaluate(balance(), balanced.policy).value <= 1.2 * balanced.value
    stronger = ps.evaluate(balance(wind=0.8), balanced.policy)
    assert stronger.counterexample and "bound of u" in stronger.message
    with pytest.raises(ps.ModelError, match="another horizon"):
        ps.evaluate(games.speed_limit(), balanced.policy)


def test_a_policy_is_not_evaluated_on_a_game_that_measures_something_else():
    m = balance().model
    m.scale, m.y = pyo.Param(initialize=1, mutable=True), pyo.Var(m.t)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.scale * m.x[t] + t)
    game = ps.Game(m, m.u, m.w)
    policy = ps.solve(game, feedback=[m.y], nfe=10).policy
    assert ps.evaluate(game, policy).certified
    m.scale = 2
    with pytest.raises(ps.ModelError, match="defines differently"):
        ps.evaluate(game, policy)


def test_a_policy_is_saved_loaded_verified_and_drawn(balanced, tmp_path):
    balanced.save(path := tmp_path / "law.json")
    times, x = np.linspace(0, 3, 50), np.linspace(-1, 1, 50)[:, None]
    for other in (ps.load(path), ps.verify(balance(), path), pickle.loads(pickle.dumps(balanced))):
        assert other.certified and "u from x" in str(other)
        assert other.policy["u"](times, x) == pytest.approx(balanced.policy["u"](times, x))
    assert not ps.verify(balance(growth=1.01), path).certified
    assert not ps.verify(balance(force=0.7), path).certified
    balanced.plot(samples=2).savefig(io.BytesIO(), dpi=40)


@pytest.mark.parametrize("key", ["gains", "reference"])
def test_an_edited_law_does_not_verify(balanced, tmp_path, key):
    document = json.loads(json.dumps(balanced._document))
    document["game"]["feedback"][key]["coefficients"][3][0][0] += 0.01
    files.write_document(files.sealed(document), path := tmp_path / "law.json")
    assert ps.verify(balance(), path).status is ps.Status.MISMATCH


def test_only_what_is_listed_is_measured():
    odes = {"p": lambda s: s.v, "v": lambda s: s.p - 3 * s.v + s.u + s.w}
    game = games.make(8, odes, [0.2, 0], {"u": (-3, 3)}, {"w": (-0.1, 0.1)}, lambda s: s.p**2)
    result = ps.solve(game, feedback=[game.model.p])
    law = result.policy[game.model.u]
    assert law(4, [0.1, 0]) == law(4, [0.1, 5]) != law(4, [0.2, 0])
    # Under any fixed plan the follower moves p by more than 0.9 either way.
    assert result.value < 0.9**2 / 100


def test_without_feedback_the_policy_ignores_the_states():
    result = ps.solve(games.speed_limit(False))
    law, times = result.policy["u"], np.linspace(0, 2, 9)
    assert (
        law(times, [7, 7]).tolist() == law(times).tolist() == result.strategy["u"](times).tolist()
    )
    with pytest.raises(KeyError, match="does not follow"):
        result.policy["w"]


def test_a_saturated_plan_is_kept_where_no_gain_can_pay():
    result = ps.solve(games.speed_limit(False), feedback=True)
    assert result.value == pytest.approx(1, abs=1e-3)


def test_feedback_holds_an_unstable_plant_for_a_long_time_without_a_follower():
    """A fixed plan would need more digits than a number has."""
    game = games.make(
        50, {"x": lambda s: s.x + s.u}, [1], {"u": (-5, 5)}, running_cost=lambda s: s.x**2 + s.u**2
    )
    assert 1 + math.sqrt(2) <= ps.solve(game, feedback=True).value <= 1.02 * (1 + math.sqrt(2))


@pytest.mark.parametrize(
    ("feedback", "error", "text"),
    [
        (["w"], ps.ModelError, "cannot measure w"),
        (["u"], ps.ModelError, "cannot measure u"),
        (["y"], ps.ModelError, "The states are: x"),
        ([], ValueError, "lists no variable"),
        (3, TypeError, "True, False or a list of Vars"),
    ],
)
def test_a_bad_measurement_is_named(feedback, error, text):
    with pytest.raises(error, match=text):
        ps.solve(balance(), feedback=feedback)


def test_feedback_is_refused_where_it_cannot_apply(balanced):
    with pytest.raises(ps.ModelError, match="varies in time"):
        ps.solve(games.funnel(), feedback=True)
    with pytest.raises(ValueError, match=r"result\.policy"):
        ps.evaluate(balance(), {"u": 0}, feedback=True)
    with pytest.raises(ValueError, match="Only solve"):
        ps.transcribe(balance(), feedback=True)
    with pytest.raises(ValueError, match="in this order: x"):
        balanced.policy["u"](1.0, [0, 0])


def test_the_pyomo_solver_and_the_command_line_design_feedback(tmp_path, capsys):
    m = balance().model
    solved = pyo.SolverFactory("stackelberg").solve(m, leader=m.u, follower=m.w, feedback=True)
    assert m.u[0].value == pytest.approx(solved.result.policy[m.u](0, [0.3]))
    script = tmp_path / "balance.py"
    script.write_text(f"from {__name__} import balance as build\n")
    assert main(["solve", str(script), "--measure", "x", "--save", f"{tmp_path}/law.json"]) == 0
    assert main(["verify", str(script), f"{tmp_path}/law.json"]) == 0
    assert capsys.readouterr().out.count("u from x") == 2


def test_the_cart_pole():
    def rate(x, force, push):
        _, speed, spin, tilt = x
        sin, cos = math.sin(tilt), math.cos(tilt)
        cart = (force + push + 0.1 * sin * (0.5 * spin**2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
        return speed, cart, (9.81 * sin - cos * cart) / 0.5, spin

    game = cart_pole.build()
    result = ps.solve(game, feedback=True)
    assert result.value <= 0.035 and result.state_names == ("place", "speed", "spin", "tilt")
    law = result.policy[game.model.force]
    worst = result.response[game.model.push]((law.breaks[1:] + law.breaks[:-1]) / 2)
    for push in (worst, -worst):
        _, x, force = closed_loop(rate, [0, 0, 0, 0.1], law, push)
        assert np.abs(force).max() <= 10 and np.abs(x[:, 3]).max() <= 0.3
        assert ((x[-1] - [1, 0, 0, 0]) ** 2).sum() <= result.value


def test_gains_leave_room_in_a_curved_limit_on_the_inputs():
    odes, free = {"x": lambda s: s.x + s.u + s.v + s.w}, {"u": (-1, 1), "v": (None, None)}
    limits = {"disc": lambda s: s.u**2 + s.v**2 <= 0.2}
    game = games.make(1, odes, [0.3], free, {"w": (-0.3, 0.3)}, lambda s: s.x**2, limits=limits)
    result = ps.solve(game, feedback=True)
    assert result.certified
    assert result.value < (0.3 * (math.e - 1)) ** 2 / 2  # half of the best fixed plan's
