"""Whatever polynomials the checker is handed, a tube that it proves holds the true extremes.

Each game has one state, so that its tubes are nearly exact and nothing false can hide in them.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.certify import Unproved
from pyomo_stackelberg.certify.arithmetic import Cells, Model, Path, Spline
from pyomo_stackelberg.certify.stages import Residual
from pyomo_stackelberg.certify.tubes.forward import Escapes, Forward
from pyomo_stackelberg.certify.tubes.tube import END, Cut
from pyomo_stackelberg.lookups.record import certifier_for
from pyomo_stackelberg.problem import Condition, Piecewise
from pyomo_stackelberg.propose.evidence import TubePlan, prover
from pyomo_stackelberg.propose.evidence.candidates import integrator, weights
from tests.games import make

pytestmark = pytest.mark.usefixtures("quietly")

UNIT = {"w": (-1, 1)}


def drift(rate=lambda s: s.w, start=0, follower=UNIT, payoff=lambda s: s.x, **more):
    return lambda: make(1, {"x": rate}, [start], follower=follower, payoff=payoff, **more)


def funnel(rule):
    return drift(rules={"funnel": lambda s: rule(s.x - 3.2 + 3 * s.t)})


# Each has its true worst case.
GAMES = {
    "linear": (drift(), 1),
    "square": (drift(lambda s: 0.1 * s.x**2 + s.w), math.tan(0.1**0.5) / 0.1**0.5),
    "negative square": (
        drift(lambda s: s.w - 0.1 * s.x**2, payoff=lambda s: -s.x),
        math.tan(0.1**0.5) / 0.1**0.5,
    ),
    "curved rule": (drift(rules={"roof": lambda s: pyo.exp(0.3 * s.x) <= math.exp(0.15)}), 0.5),
    "cost": (drift(payoff=None, running_cost=lambda s: s.x**2), 1 / 3),
    "curved start": (drift(lambda s: 0, lambda s: s.w + s.w**2, constants=["w"]), 2),
    "funnel": (funnel(lambda excess: excess <= 0), 0.2),
    "curved funnel": (funnel(lambda excess: pyo.exp(0.1 * excess) <= 1), 0.2),
    "square funnel": (
        drift(lambda s: s.w - 0.05 * s.x**2, final_rules={"end": lambda s: s.x <= 0}),
        0,
    ),
    "round funnel": (drift(final_rules={"end": lambda s: s.x**2 <= 0.04}), 0.2),
    "certain and linear": (
        lambda: make(1, {"x": lambda s: s.x}, [1], payoff=lambda s: s.x),
        math.e,
    ),
    "certain": (lambda: make(1, {"x": lambda s: s.x**2}, [0.5], payoff=lambda s: s.x), 1),
}


@cache
def record_of(name):
    return ps.solve(GAMES[name][0](), method="alternating", nfe=4)._record


def proved_value(name):
    certificate = certifier_for(record_of(name)).certify(record_of(name).proposal)
    if not certificate.enclosure:
        return math.inf
    return certificate.enclosure.top(certificate.enclosure.checker.payoff, END, None)[0]


@pytest.fixture
def spoil(monkeypatch):
    """Changes what a method returns. The prover gets no chance to repair it."""
    monkeypatch.setattr(prover.Repairs, "note", lambda *arguments, **keywords: False)

    def patch(owner, method, change):
        original = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda *a, **k: change(original(*a, **k)))

    return patch


def times(spline, factor, offset=0.0):
    return Spline(spline.breaks, spline.ends * factor + offset, spline.bubbles * factor)


def with_multipliers(candidate, **changes):
    path = candidate.path
    return replace(
        candidate, path=replace(path, **{k: f(getattr(path, k)) for k, f in changes.items()})
    )


FORWARD = {
    "thin": lambda c: replace(c, shape=times(c.shape, 0.5)),
    "thin start": lambda c: replace(c, shape=times(c.shape, 1, -0.9 * c.shape.ends[0])),
    "negative shape": lambda c: replace(c, shape=times(c.shape, 1, -0.3 * c.shape.ends[-1])),
    "late centre": lambda c: replace(c, centre=times(c.centre, 0.8, 0.2 * c.centre.ends[0])),
    "low centre": lambda c: replace(c, centre=times(c.centre, 1, -0.1)),
    "negative alpha": lambda c: with_multipliers(c, alpha=np.negative),
    "negative beta": lambda c: with_multipliers(c, beta=lambda beta: -1 - beta),
    "nan": lambda c: replace(c, centre=times(c.centre, np.nan)),
}


@pytest.mark.parametrize("name", [name for name in GAMES if "funnel" not in name])
def test_an_unspoilt_tube_is_nearly_exact(name):
    assert 0 <= proved_value(name) - GAMES[name][1] < 0.03


@pytest.mark.parametrize("kind", FORWARD)
@pytest.mark.parametrize(
    "name", ["linear", "square", "curved rule", "curved start", "certain", "certain and linear"]
)
def test_a_spoilt_forward_tube_is_refused_or_true(spoil, name, kind):
    record_of(name)
    spoil(integrator.Integrator, "forward", lambda found: (FORWARD[kind](found[0]), *found[1:]))
    assert proved_value(name) >= GAMES[name][1]


WEIGHTS = {
    "no remainder": lambda w: replace(w, middle=w.middle * 0),
    "wrong remainder": lambda w: replace(w, middle=-w.middle),
    "little room": lambda w: replace(w, room=w.room * 0.3),
    "negative room": lambda w: replace(w, room=-w.room),
    "overstated rule": lambda w: replace(w, bend=w.bend + 2 * w.beta.sum(1)[:, None, None]),
}


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize(
    "name", ["square", "negative square", "curved rule", "cost", "curved start"]
)
def test_a_wrong_estimate_of_a_remainder_costs_only_tightness(spoil, name, kind):
    record_of(name)
    spoil(weights.Converter, "weights", WEIGHTS[kind])
    assert proved_value(name) >= GAMES[name][1]


def test_an_overstated_rule_does_not_hide_the_far_side_of_a_tube(spoil):
    record = record_of("curved rule")
    spoil(weights.Converter, "weights", lambda w: replace(w, bend=w.bend + 30.0))
    enclosure = certifier_for(record).enclosure(record.proposal.strategy, record.proposal.tubes)
    assert not enclosure or enclosure.top(Condition("depth", -record.problem.x[0]), END, None) >= 1


def captured(monkeypatch, owner, method):
    """The arguments of each call."""
    calls, original = [], getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a: (calls.append(a), original(*a))[1])
    return calls


def constant(level):
    return Path(np.array([0.0, 1.0]), Model.of(np.array([level])))


def test_a_tube_must_stay_inside_its_host(monkeypatch):
    record_of("square")
    calls = captured(monkeypatch, Forward, "prove")
    proved_value("square")
    check, host = calls[-1]
    check.prove(host)
    with pytest.raises(Escapes):
        check.prove(Path(host.breaks, host.model * 0.99))
    with pytest.raises(Unproved, match="domain"):
        check.prove(constant(np.nan))


def test_a_candidate_must_be_symmetric_and_whole(monkeypatch):
    record_of("cost")
    calls = captured(monkeypatch, Forward, "__init__")
    proved_value("cost")
    _, stages, known, states, candidate = calls[-1]
    skewed = replace(candidate, shape=times(candidate.shape, np.array(1), [[0, 1e-9], [0, 0]]))
    with pytest.raises(Unproved, match="not symmetric"):
        Forward(stages, known, states, skewed)
    with pytest.raises(Unproved, match="leaves out"):
        Forward(stages, known, states[1:], candidate)
    foreign = Cut(replace(known), states, *[constant(0)] * 3)
    with pytest.raises(Unproved, match="another strategy"):
        Forward(stages, known, states, replace(candidate, clip=(foreign, np.ones(1))))
    unscaled = with_multipliers(candidate, scales=lambda scales: scales * [1, -1])
    with pytest.raises(Unproved, match="absorb"):
        Forward(stages, known, states, unscaled).prove(constant(1e9))


def test_a_rule_that_is_concave_in_an_input_does_not_bound_it():
    game = drift(rules={"full": lambda s: s.w**2 >= 0.25})()
    record = ps.solve(game, method="alternating", nfe=4)._record
    for beta, lasts in ((0.1, True), (50, False)):
        plan = TubePlan(np.ones(1), Piecewise.constant([1, beta, 1]), np.zeros(0))
        assert bool(certifier_for(record).enclosure(record.proposal.strategy, [plan])) == lasts
    crossed = Model.of(np.array([[[1.0, 2, 0], [2, 1, 0], [0, 0, 0]]]))
    with pytest.raises(Unproved, match="absorb"):
        Residual.of(crossed, 2, np.ones((1, 2))).check(END)
    concave = Model.of(np.diag([1.0, -1.0, 0.0])[None])
    with pytest.raises(Unproved, match="not bounded"):
        Residual.of(concave, 1, np.ones((1, 1))).check(END)


PEAKS = {
    "funnel": 0.6,
    "curved funnel": 0.6,
    "round funnel": 0.6,
    "square funnel": math.tan(0.4 * 0.05**0.5) / 0.05**0.5,
}
"""The follower can be this high at t = 0.6, and still end legally."""


def backward_bound(name, clip=None, sign=1, time=0.6):
    record = record_of(name)
    certifier, (plan, *_) = certifier_for(record), record.proposal.tubes
    light = np.ones(plan.forward.size)
    light[certifier.equations.path.slots.beta] = 1e-3
    steps = Piecewise.steps(np.linspace(0, 1, 6), np.tile(light, (5, 1)))
    weight = 2 / (certifier.problem.rules[0].unit ** -1 * record.scaling.state_unit[0])
    weight *= {"curved funnel": 10, "round funnel": 2.5}.get(name, 1)
    plan = TubePlan(plan.start, steps, 0 * plan.final, steps, weight + 0 * plan.final, clip)
    enclosure = certifier.enclosure(record.proposal.strategy, [plan])
    height = Condition("height", sign * record.problem.x[0])
    if clip:  # the forward tube has to show it alone
        enclosure = replace(enclosure, tubes=[replace(enclosure.tubes[0], backward=None)])
        return enclosure.bounders(height, None)[0](Cells.at(time)).top[0]
    return enclosure.top(height, Cells.at(time), None)[0]


@pytest.mark.parametrize("name", PEAKS)
def test_an_unspoilt_backward_tube_cuts_the_forward_one(name):
    assert PEAKS[name] <= backward_bound(name) < PEAKS[name] + 0.1


@pytest.mark.parametrize("weight", [1.0, -1.0])
def test_a_backward_tube_clips_the_forward_one_from_one_side_only(spoil, monkeypatch, weight):
    record_of("funnel")

    integrate = integrator.Integrator.forward

    def weighted(self, known, opening, leg, level, clip, deadline):
        clip = clip and (clip[0], weight * clip[1])
        return integrate(self, known, opening, leg, level, clip, deadline)

    monkeypatch.setattr(integrator.Integrator, "forward", weighted)
    clip = Piecewise.steps([0, 0.7, 1], [[0], [3.0]])
    high, depth = (backward_bound("funnel", clip, sign, time=0.9) for sign in (1, -1))
    assert high >= 0.3 and depth >= 0.9
    assert (high < 0.85) == (weight > 0)


BACKWARD = {
    "no final rule": lambda c: replace(c, end=replace(c.end, beta=0 * c.end.beta)),
    "steep": lambda c: replace(c, form=times(c.form, 1, [[0, 1], [1, 0]])),
    "bent": lambda c: replace(c, form=times(c.form, 1, [[3, 0], [0, 0]])),
    "raised": lambda c: replace(c, form=times(c.form, 1, [[0, 0], [0, 1]])),
    "bent in time": lambda c: replace(
        c, form=times(c.form, 1, np.multiply.outer(1 - c.form.breaks, [[9, 0], [0, 0]]))
    ),
    "raised in time": lambda c: replace(
        c, form=times(c.form, 1, np.multiply.outer(1 - c.form.breaks, [[0, 0], [0, 3]]))
    ),
    "negative alpha": lambda c: with_multipliers(c, alpha=np.negative),
}


@pytest.mark.parametrize("kind", BACKWARD)
@pytest.mark.parametrize("name", PEAKS)
def test_a_spoilt_backward_tube_is_refused_or_true(spoil, name, kind):
    record_of(name)
    spoil(integrator.Integrator, "backward", lambda found: (BACKWARD[kind](found[0]), *found[1:]))
    assert backward_bound(name) >= PEAKS[name]


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("name", ["curved funnel", "square funnel"])
def test_a_wrong_estimate_costs_a_backward_tube_only_tightness(spoil, monkeypatch, name, kind):
    record_of(name)
    integrate = integrator.Integrator.backward

    def spoilt(self, host, *legs_and_more):
        closing, leg, *more = legs_and_more
        legs = (replace(each, weights=WEIGHTS[kind](each.weights)) for each in (closing, leg))
        return integrate(self, host, *legs, *more)

    monkeypatch.setattr(integrator.Integrator, "backward", spoilt)
    assert backward_bound(name) >= PEAKS[name]


def test_an_overstated_rule_along_the_path_costs_a_backward_tube_only_tightness(monkeypatch):
    record_of("curved funnel")
    integrate = integrator.Integrator.backward

    def spoilt(self, host, closing, leg, *more):
        leg = replace(leg, weights=replace(leg.weights, bend=leg.weights.bend + 3.0))
        return integrate(self, host, closing, leg, *more)

    monkeypatch.setattr(integrator.Integrator, "backward", spoilt)
    assert backward_bound("curved funnel") >= PEAKS["curved funnel"]
    assert backward_bound("curved funnel", sign=-1) >= 0.6


def test_a_negative_multiplier_cannot_turn_a_rule_round(spoil):
    record_of("curved rule")
    spoil(weights.Converter, "weights", lambda w: replace(w, beta=-w.beta, bend=-w.bend))
    assert proved_value("curved rule") >= 0.5
    record = record_of("funnel")
    plan = replace(record.proposal.tubes[0], forward=Piecewise.constant([1, 0.1, 1]), backward=None)
    enclosure = certifier_for(record).enclosure(record.proposal.strategy, [plan])
    assert not enclosure or enclosure.top(Condition("depth", -record.problem.x[0]), END, None) >= 1


@pytest.mark.parametrize("room", [1e9, -1e-3])
def test_room_for_a_remainder_must_be_in_the_backward_form(spoil, room):
    record_of("square funnel")
    spoil(weights.Converter, "weights", WEIGHTS["no remainder"])
    claim = lambda c: replace(c, room=Model.of(np.full(c.room.shape, room)))  # noqa: E731
    spoil(integrator.Integrator, "backward", lambda found: (claim(found[0]), *found[1:]))
    assert backward_bound("square funnel") >= PEAKS["square funnel"]
