"""Conditions over whole cells of time, bounds that the dynamics keep, and the checker's guards."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.certify import Enclosure, Known, Unproved
from pyomo_stackelberg.certify.arithmetic import Interval
from pyomo_stackelberg.certify.ceilings import Bound
from pyomo_stackelberg.certify.conditions import prove
from pyomo_stackelberg.certify.game import ExactGame, ranges
from pyomo_stackelberg.certify.invariance import kept_box
from pyomo_stackelberg.certify.roots import Roots
from pyomo_stackelberg.certify.tubes.tube import END
from pyomo_stackelberg.deadline import UNLIMITED
from pyomo_stackelberg.lookups.record import certifier_for
from pyomo_stackelberg.problem import Condition, Piecewise
from pyomo_stackelberg.propose.evidence import Reply
from pyomo_stackelberg.propose.evidence.guide import FloatingGuide
from tests.games import funnel, make

pytestmark = pytest.mark.usefixtures("quietly")

QUICK = {"method": "alternating", "nfe": 4, "starts": 1}
UNIT = {"w": (-1, 1)}


def is_met(*tops, windows=None):
    bounders = [
        lambda cells, top=top: Bound(top(cells), top(cells) - 9, 0 * cells.low) for top in tops
    ]
    condition = Condition("limit", None, windows=windows)
    return prove(
        condition, np.array([0.0, 1.0]), bounders, lambda cells, _: 0 * cells.low, UNLIMITED
    ).met


def spike(height):
    """It is 1e-9 wide, and its bound is looser on a wider cell."""
    return lambda cells: np.where(
        (cells.low <= 0.4321 + 1e-9) & (cells.high >= 0.4321), height + cells.high - cells.low, -1
    )


def test_a_spike_between_all_instants_is_found():
    assert is_met(spike(-1e-6))
    assert not is_met(spike(1e-6))


@pytest.mark.parametrize(("overlap", "met"), [(1e-7, True), (-1e-7, False)])
def test_several_bounds_must_cover_all_of_time(overlap, met):
    assert is_met(lambda cells: cells.high - 0.37 - overlap, lambda cells: 0.37 - cells.low) == met


@pytest.mark.parametrize(
    ("windows", "met"),
    [
        (((0, 0.43), (0.44, 1)), True),
        (((0, 0.2), (0.43, 0.44)), False),
        (((0.4321, 0.4321),), False),
    ],
)
def test_a_condition_holds_in_its_windows_alone(windows, met):
    assert is_met(spike(1), windows=windows) == met


def test_what_stays_undecided_is_not_met():
    assert not is_met(lambda cells: np.where(cells.high > cells.low, 1.0, -1.0))
    assert not is_met(lambda cells: np.where(cells.high > 0.9, np.nan, -1.0))


def reaction(rates, start=(1, 0), floor=lambda s: s.b >= 0):
    odes = {"a": lambda s: rates(s)[0], "b": lambda s: rates(s)[1]}
    game = make(
        1, odes, start, follower={"k": (0.5, 1.5)}, limits={"floor": floor}, constants=["k"]
    )
    return ps.solve(game, **QUICK)


KEPT = {
    "product": (lambda s: (-s.k * s.a, s.k * s.a), lambda s: (-s.k * s.a, s.k * s.a - 0.5001)),
    # The true one needs a >= 0, which the model does not state.
    "chain": (lambda s: (-3 * s.k * s.a, s.a - s.b), lambda s: (-3 * s.k, s.a - s.b)),
    "saturation": (
        lambda s: (-s.k * s.a, s.k * s.a / (1 + s.b)),
        lambda s: (-s.k * s.a, (s.a - 0.6) / (1 + s.b)),
    ),
}


@pytest.mark.parametrize("name", KEPT)
def test_a_bound_that_the_dynamics_keep_is_proved_exactly(name):
    kept, broken = map(reaction, KEPT[name])
    assert kept.certified and kept.margins["floor"].worst == 0
    assert not broken.certified


def test_invariance_needs_a_start_inside():
    def game(least):
        odes, limits = {"x": lambda s: s.x * s.w}, {"floor": lambda s: s.x >= 0}
        return make(
            1,
            odes,
            [lambda s: s.v],
            follower={"v": (least, 1), "w": (-1, 0)},
            limits=limits,
            constants=["v"],
        )

    assert ps.solve(game(0), **QUICK).certified
    assert not ps.solve(game(-1e-6), **QUICK).certified


def test_an_estimate_of_a_cost_from_below_keeps_no_bound_from_above():
    game = make(
        1,
        {"x": lambda s: s.w},
        [0],
        follower=UNIT,
        running_cost=lambda s: s.x**2,
        sense=pyo.maximize,
    )
    enclosure = ps.solve(game, **QUICK)._enclosure
    exact, (cost,) = enclosure.checker.game, enclosure.checker.game.sides
    box = [Interval(np.array(-1.0), np.array(1.0))] * exact.variables.numel()
    box[cost] = Interval.of(-1.0)
    assert kept_box(exact, box, box).high[cost] >= 1 / 3


def test_a_rule_counts_only_in_its_window():
    def game(roof):
        early = {"early": lambda s: s.x <= 0.2 if s.t <= 0.5 else pyo.Constraint.Skip}
        return make(
            1,
            {"x": lambda s: s.w},
            [0],
            None,
            UNIT,
            lambda s: s.x,
            rules=early,
            limits={"roof": lambda s: s.x <= roof},
        )

    # The reader makes an expression zero outside its window, but the checker does not rely on it.
    record = ps.solve(game(0.75), method="alternating")._record
    (early,), (roof,) = record.problem.rules, record.problem.limits
    always = replace(early, expression=record.problem.x[0] - 0.2)
    for limit in (
        roof,
        replace(roof, expression=always.expression),
        replace(roof, expression=always.expression, when="end"),
    ):
        certifier = certifier_for(
            replace(record, problem=replace(record.problem, rules=(always,), limits=(limit,)))
        )
        plans = [
            replace(plan, forward=plan.forward.affine(1, [0, 1, 0]))
            for plan in record.proposal.tubes
        ]
        certificate = certifier.certify(
            replace(record.proposal, tubes=(*record.proposal.tubes, *plans))
        )
        assert certificate.certified == (limit is roof)
        assert certificate.enclosure.top(certificate.enclosure.checker.payoff, END, None) >= 0.7


def test_a_final_rule_says_nothing_of_earlier_times():
    same = {"roof": lambda s: s.x <= 0.2}, {"last": lambda s: s.x <= 0.2}
    for owner, certified in (("final_limits", True), ("limits", False)):
        game = make(
            1, {"x": lambda s: s.w}, [0], None, UNIT, final_rules=same[1], **{owner: same[0]}
        )
        assert ps.solve(game, **QUICK).certified == certified


def test_a_bound_may_be_kept_under_one_strategy_and_not_another():
    game = make(
        1,
        {"x": lambda s: s.u + s.w},
        [0],
        {"u": (0, 2)},
        UNIT,
        limits={"floor": lambda s: s.x >= 0},
    )
    assert ps.evaluate(game, {"u": 1}, **QUICK).margins["floor"].worst == 0
    assert not ps.evaluate(game, {"u": 1 - 1e-5}, **QUICK).certified


@pytest.mark.parametrize(
    ("rule", "true", "false"),
    [
        (lambda s: s.x <= 0, lambda s: 3 * s.x <= 0, lambda s: 3 * s.x <= -1e-5 * s.t),
        (
            lambda s: pyo.exp(s.x) <= 1.5,
            lambda s: pyo.exp(s.x) <= 1.5,
            lambda s: pyo.exp(s.x) <= 1.4999,
        ),
        (
            lambda s: s.x + s.y <= 1.1,
            lambda s: 3 * (s.x + s.y) <= 3.3,
            lambda s: s.x + s.y <= 1.0999,
        ),
        (
            lambda s: s.x <= 0.2 if s.t <= 0.5 else pyo.Constraint.Skip,
            lambda s: s.x <= 0.71,
            lambda s: s.x <= 0.2,
        ),
    ],
)
def test_a_limit_that_the_follower_may_ride_follows_from_its_rule(rule, true, false):
    for limit, certified in ((true, True), (false, False)):
        odes = {"x": lambda s: s.w, "y": lambda s: 0.5 * s.w + 0.1}
        game = make(1, odes, [0, 0], follower=UNIT, limits={"limit": limit}, rules={"rule": rule})
        assert ps.solve(game, method="alternating").certified == certified


@cache
def trapped():
    """x' = u + w + c, and the follower must keep x <= 0.5."""
    odes, rules = (
        {"x": lambda s: s.u + s.w + s.c, "clock": lambda s: 1},
        {"roof": lambda s: s.x <= 0.5},
    )
    leader = {"u": (0, 2), "c": (0, 1)}
    game = make(1, odes, [0, 0], leader, UNIT, lambda s: s.x, rules=rules, constants=["c"])
    record = ps.evaluate(game, {"u": 1, "c": 0}, **QUICK)._record
    certifier = certifier_for(record)
    return certifier, certifier.certify(record.proposal)


def reply(level):
    return Reply(np.zeros(0), Piecewise.constant([level]))


def test_only_a_legal_witness_gives_a_value():
    certifier, certificate = trapped()
    for level, legal in ((-0.501, True), (-0.499, False)):
        proof = certifier.certify(replace(certificate.proposal, witness=reply(level))).proof
        assert math.isfinite(proof.value) == legal


def test_a_reply_must_keep_the_followers_bounds():
    known = trapped()[1].enclosure.known
    known.replying(np.zeros(0), Piecewise.constant([-1]))
    for inputs in (
        Piecewise.constant([-1.001]),
        Piecewise(np.array([0.0, 1.0]), np.full((1, 2, 1), 0.9)),
    ):
        with pytest.raises(Unproved, match="bounds"):
            known.replying(np.zeros(0), inputs)


def test_the_parts_of_a_proof_must_belong_together():
    certificate = trapped()[1]
    checker, enclosure, witness = (
        certificate.enclosure.checker,
        certificate.enclosure,
        certificate.proof.witness,
    )
    known, (tube, *_) = enclosure.known, enclosure.tubes
    bare = Known.under(checker.game, known.strategy)
    for own, tubes in (
        (known, []),
        (replace(known), [tube]),
        (known, [replace(tube, states=())]),
        (bare, [replace(tube, known=bare)]),
    ):
        with pytest.raises(ValueError, match="do not enclose"):
            Enclosure(checker, own, tubes)
    with pytest.raises(ValueError, match="not known"):
        checker.witness(known, UNLIMITED)
    other = replace(witness.play, strategy=Piecewise.constant([0, 0]))
    with pytest.raises(ValueError, match="one strategy"):
        enclosure.proof(replace(witness, play=other), {}, UNLIMITED)


@pytest.mark.parametrize(
    ("steps", "complaint"),
    [([[1, 0], [1, 0.1]], "c is a constant"), ([[1, 0], [-1e-6, 0]], "lower bound of u")],
)
def test_a_strategy_must_be_the_leaders_to_choose(steps, complaint):
    certifier, certificate = trapped()
    proposal = replace(
        certificate.proposal,
        strategy=certifier.strategies.adopt(Piecewise.steps([0, 0.5, 1], steps)),
        witness=reply(-1),
    )
    assert complaint in certifier.certify(proposal).message
    # The checker does not rely on its caller for that.
    enclosure = certifier.enclosure(proposal.strategy, proposal.tubes)
    witness = enclosure.checker.witness(
        certifier._legal(proposal.strategy, proposal.witness), UNLIMITED
    )
    if "constant" in complaint:
        with pytest.raises(ValueError, match="constant"):
            enclosure.proof(witness, {}, UNLIMITED)
    else:
        assert enclosure.proof(witness, {}, UNLIMITED).value == math.inf


def test_a_negative_weight_cannot_turn_a_rule_round(monkeypatch):
    game = make(
        1,
        {"x": lambda s: s.w},
        [0],
        follower=UNIT,
        payoff=lambda s: s.x,
        rules={"far": lambda s: s.x <= 1.5},
    )
    enclosure = ps.solve(game, **QUICK)._enclosure
    blend = dict.fromkeys(enclosure.checker.game.problem.rules, -1.0)
    for weights in ([0, -0.2], [1.0, 0]):
        monkeypatch.setattr(
            FloatingGuide, "weights", lambda _, f, cuts, Q, w=weights: np.array([w])
        )
        assert enclosure.top(enclosure.checker.payoff, END, None, blend) >= 1


def test_the_reported_ellipsoids_hold_the_exact_sets():
    result = ps.solve(funnel(squared=True), method="alternating")
    for t in (0, 0.3, 0.6, 0.9, 1):
        reach, viable = min(t, 1.2 - t), min(0.2 + 3 * (1 - t), 1.2 - t)
        assert (result.forward(t).support([[1], [-1]]) >= reach).all()
        assert (result.backward(t).support([[1], [-1]]) >= viable).all()
        assert result.backward(t).support([1]) < viable + 0.4


@pytest.mark.parametrize(("power", "exact"), [(0.5, 2 / 3), (1.5, 2 / 5)])
@pytest.mark.parametrize("base", ["rising", "falling"])
def test_a_fractional_power_may_touch_zero(base, power, exact):
    def game(end):
        odes = {"x": lambda s: 1 if base == "rising" else -1, "y": lambda s: s.x**power + s.w}
        return make(1, odes, [(base == "falling") + end, 0], follower=UNIT, payoff=lambda s: s.y)

    result = ps.solve(game(0), **QUICK)
    assert 0 <= result.value - 1 - exact < 1e-6
    assert "fractional power" in result.assumptions[0]
    assert ps.verify(game(0), result).assumptions == result.assumptions
    assert not ps.solve(game(-1e-6), **QUICK).certified


def test_a_shifted_root_holds_the_true_one():
    game = make(1, {"x": lambda s: s.u**0.5 + s.u**2.5}, [0], {"u": (0, 1)}).read()
    exact = ExactGame(game, dict.fromkeys(Roots(game).bases, 0.1))
    for u in (0, 0.05, 1):
        values = ranges(Known.under(exact, Piecewise.constant([u])).on(END))
        rate = exact.formula(exact.rate).range(values, (1,))
        assert rate.low <= u**0.5 + u**2.5 <= rate.high


def test_a_counterexample_is_proved_to_break_its_limit():
    game = make(
        1,
        {"x": lambda s: s.w},
        [0],
        follower=UNIT,
        limits={"roof": lambda s: s.x <= 0.5 if s.t < 0.8 else pyo.Constraint.Skip},
    )
    result = ps.solve(game, **QUICK)
    certifier = result._frame.certifier
    play, (roof,) = certifier._legal(result._proposal.strategy, reply(1)), certifier.original.limits
    roof = replace(roof, expression=certifier.original.x[0] - 0.5)  # not zero outside its window
    breaches = [result._enclosure.checker.breach(play, roof, t) for t in (0.5, 0.51, 0.9)]
    assert breaches == pytest.approx([0, 0.01, 0])
    assert result.counterexample["x"](0.79) > 0.5
