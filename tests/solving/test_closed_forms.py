"""Each kind of game that the package takes, against an answer worked out by hand."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.solving.stages import tightening
from tests import games

LOOSE = {
    "keep-out zone": 0.3,
    "nonlinear rule": 0.03,
    "rule on state and input": 0.02,
    "nonlinear input": 0.02,
}
UNIT = {"w": (-1, 1)}


@pytest.mark.parametrize("method", ["alternating", "simultaneous"])
@pytest.mark.parametrize("name", games.CLOSED_FORMS)
def test_the_value_is_close_and_on_the_safe_side(name, method):
    build, exact = games.CLOSED_FORMS[name]
    result = ps.solve(build(), method=method, nfe=20)
    excess = (result.value - exact) * (-1 if name == "maximised" else 1)
    assert -1e-6 <= excess <= max(LOOSE.get(name, 0.005), 0.08 * (method == "simultaneous"))
    assert result.response.value == pytest.approx(exact, abs=0.02)
    assert (result.method, result.converged) == (method, True)


def drifting(**arguments):
    return games.make(
        1, {"x": lambda s: s.a, "y": lambda s: s.b / 2}, [0, 0], None, games.BOX, **arguments
    )


# The follower reaches the box |x| <= 1, |y| <= 1/2. Each limit has its true worst case.
LIMITS = {
    "linear": (lambda s: s.x + s.y, 1.5),
    "quadratic": (lambda s: s.x**2 + s.y**2, 1.25),
    "indefinite": (lambda s: s.x * s.y, 0.5),
    "concave": (lambda s: 1 - (s.x - 0.3) ** 2, 1),
    "exponential": (lambda s: pyo.exp(s.y / 2), math.exp(0.25)),
    "with an input": (lambda s: s.x + s.b, 2),
    "peak in time": (lambda s: s.x * math.sin(7 * s.t), 0.245),
}


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.parametrize("final", [False, True])
def test_a_true_limit_is_certified_and_a_nearby_false_one_is_not(name, final):
    function, worst = LIMITS[name]
    if name == "peak in time":
        worst = math.sin(7)
    if final and name == "with an input":
        with pytest.raises(ps.ModelError, match="b"):
            drifting(final_limits={"cap": lambda s: function(s) <= worst})
        return
    if name == "peak in time" and not final:
        times = np.linspace(0, 1, 10001)
        worst = (times * np.abs(np.sin(7 * times))).max()
    kind = "final_limits" if final else "limits"
    true, false = (
        ps.solve(drifting(**{kind: {"cap": lambda s, k=k: function(s) <= k * worst}}))
        for k in (1.02, 0.995)
    )
    assert (true.certified, true.value) == (True, 0)
    assert false.status is ps.Status.CONSTRAINT_NOT_MET
    assert "cap" in false.message
    assert false.counterexample is not None


def test_a_tube_that_is_too_wide_is_told_apart_from_a_violation(monkeypatch):
    rules = {"zone": lambda s: (s.x - 1.5) ** 2 >= 1}
    game = games.make(
        1, {"x": lambda s: s.w}, [0], None, UNIT, rules=rules, limits={"cap": lambda s: s.x <= 0.55}
    )
    assert ps.solve(game, nfe=10).certified
    monkeypatch.setattr(tightening, "_FOR_LIMITS", 0.0)
    result = ps.solve(game, nfe=10)
    assert result.status is ps.Status.CONSTRAINT_NOT_MET
    assert result.counterexample is None
    assert "too wide" in result.message


def test_a_maximiser_without_a_certificate_gets_minus_infinity(caplog):
    game = games.make(
        1,
        {"x": lambda s: s.w},
        [0],
        None,
        UNIT,
        lambda s: s.x,
        limits={"cap": lambda s: s.x <= 0.5},
        sense=pyo.maximize,
    )
    assert ps.solve(game).value == -math.inf
    assert "Not certified" in caplog.text


@pytest.mark.parametrize(
    ("rate", "start", "words", "latest"),
    [
        (lambda s: s.x**2 + 3 * s.w, 0, "diverges in x", math.pi / 2 / math.sqrt(3)),
        (lambda s: 0.01 * pyo.log(s.x) + s.w, 0.5, "domain", 0.5),
        (lambda s: 0.01 * pyo.sqrt(s.x) + s.w, 0.5, "domain", 0.51),
        (lambda s: s.x**2 + 0.01 * s.w, 2, "x", 0.5),
    ],
)
def test_a_tube_that_ends_says_when_and_where(rate, start, words, latest, capfd):
    result = ps.solve(games.make(1, {"x": rate}, [start], None, UNIT, lambda s: s.x))
    assert (result.status, result.value) == (ps.Status.TUBE_DIVERGED, math.inf)
    assert words in result.message
    assert 0 < float(result.message.split("t = ")[1].split(" ")[0].rstrip(".,")) <= latest + 1e-3
    assert capfd.readouterr().out == ""
    with pytest.raises(ValueError, match="no tube"):
        result.forward(0.1)


def test_the_leader_steers_away_from_a_start_that_diverges():
    game = games.make(
        2, {"x": lambda s: s.x**2 + s.u + 0.01 * s.w}, [1], {"u": (-3, 3)}, UNIT, lambda s: s.x
    )
    result = ps.solve(game, method="alternating")
    assert result.value == pytest.approx(-math.sqrt(3), abs=0.02)


def test_a_better_local_optimum_is_found_from_another_start():
    def payoff(s):
        return (s.x**2 - 1) ** 2 - 0.3 * s.x

    game = games.make(1, {"x": lambda s: s.u + 0.001 * s.w}, [0], {"u": (-2, 1.5)}, UNIT, payoff)
    assert ps.solve(game, method="alternating", starts=1).value > 0.25
    assert ps.solve(game, method="alternating").value < -0.3


@pytest.mark.parametrize(
    "kinked",
    [
        lambda s: pyo.sqrt(s.x**2),
        lambda s: (s.x**2) ** 0.5,
        lambda s: pyo.sqrt((s.x - s.w) * (s.x - s.w)),
    ],
)
def test_a_disguised_absolute_value_is_refused(kinked):
    with pytest.raises(ps.ModelError, match=r"equation of x .* abs"):
        games.make(1, {"x": lambda s: kinked(s) + s.w}, [-0.1], None, UNIT, lambda s: s.x)
    with pytest.raises(ps.ModelError, match=r"cap .* abs"):
        games.make(
            1, {"x": lambda s: s.w}, [-0.1], None, UNIT, limits={"cap": lambda s: kinked(s) <= 3}
        )


@pytest.mark.parametrize(
    ("kinked", "sign"),
    [
        (lambda x: (x**4) ** 0.25, -1),
        (lambda x: pyo.asin(pyo.sin(3 * x)), 1),
        (lambda x: pyo.atan(pyo.tan(3 * x)), 1),
    ],
)
def test_a_kink_or_jump_made_of_smooth_functions_is_never_certified(kinked, sign):
    """A legal reply reaches it by t = 0.23. The best reply does not, so only the tube can tell."""
    rates = {"x": lambda s: kinked(s.x) + s.w}
    game = games.make(0.3, rates, [-0.1], None, UNIT, lambda s: sign * s.x)
    assert ps.solve(game, method="alternating", nfe=4).status is ps.Status.TUBE_DIVERGED
