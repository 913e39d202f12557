"""Allowances are in the user's units, follow the strategy at hand, and are reported."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from tests.games import make

QUICK = {"method": "alternating", "nfe": 4, "starts": 1}


def ramp(unit=1.0, start=0.0, follower=None, bounds=(-9, 9), **conditions):
    odes = {"x": lambda s: unit * (s.u + (s.w if follower else 0))}
    return make(1, odes, [start * unit], {"u": bounds}, follower, lambda s: s.x, **conditions)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e12])
def test_an_inequality_may_fail_by_a_relative_1e_8(unit):
    game = ramp(unit, limits={"roof": lambda s: s.x <= 2 * unit})
    result = ps.evaluate(game, {"u": 2 * (1 + 5e-9)}, **QUICK)
    assert result.certified
    assert result.margins["roof"] == pytest.approx((1e-8 * unit, 2e-8 * unit), rel=0.1, abs=0)
    assert "roof may fail by" in str(result)
    assert not ps.evaluate(game, {"u": 2 * (1 + 2e-8)}, **QUICK).certified


def test_a_margin_is_the_proved_room_and_ignores_other_strategies():
    margins = []
    for bounds in ((0, 2), (-1e9, 1e9)):
        game = ramp(follower={"w": (-1, 1)}, bounds=bounds, limits={"roof": lambda s: s.x <= 3})
        result = ps.evaluate(game, {"u": 1}, **QUICK)
        margins.append(result.margins[game.model.roof])
        assert "allowances" not in str(result)
    assert margins[0].allowance == margins[1].allowance == pytest.approx(3e-8)
    assert all(-1 <= margin.worst < -0.999 for margin in margins)


def test_a_large_earlier_value_buys_no_allowance():
    game = ramp(start=1e6, bounds=(-2e6, 0), limits={"floor": lambda s: s.x >= 1})
    assert ps.evaluate(game, {"u": 1.001 - 1e6}, **QUICK).certified
    assert not ps.evaluate(game, {"u": 0.999 - 1e6}, **QUICK).certified


def test_a_state_may_end_exactly_on_a_bound_at_zero():
    game = ramp(start=1, limits={"floor": lambda s: s.x >= 0})
    assert ps.evaluate(game, {"u": -1}, **QUICK).margins["floor"].allowance <= 1e-12
    assert ps.evaluate(game, {"u": -1}, **QUICK).certified
    assert not ps.evaluate(game, {"u": -1 - 5e-13}, **QUICK).certified


def test_an_equality_may_use_the_largest_size():
    game = ramp(
        start=5, final_limits={"home": lambda s: s.x == 0}, limits={"floor": lambda s: s.x >= 0}
    )
    result = ps.evaluate(game, {"u": -5 - 2e-8}, **QUICK)
    assert result.certified
    assert result.margins["home"] == pytest.approx((2e-8, 5e-8), rel=0.01)
    for miss in (-1e-7, 1e-7):
        assert not ps.evaluate(game, {"u": miss - 5}, **QUICK).certified


@pytest.mark.parametrize(("dip", "certified"), [(0, True), (0.1, False)])
def test_a_start_on_the_boundary_gains_nothing_from_later_growth(dip, certified):
    odes = {"x": lambda s: 30 * s.x + s.y - dip, "y": lambda s: 100}
    game = make(1, odes, [0, 0], limits={"floor": lambda s: s.x + s.y / 1e9 >= 0})
    assert ps.solve(game, **QUICK).certified == certified


@pytest.mark.parametrize("owner", ["limits", "rules"])
def test_nor_does_it_gain_from_sizes_outside_its_window(owner):
    def game(roof):
        early = {"early": lambda s: s.x <= roof * s.t if s.t <= 0.1 else pyo.Constraint.Skip}
        return make(
            1, {"x": lambda s: 25 * s.x + s.w}, [0], follower={"w": (0.5, 1)}, **{owner: early}
        )

    assert not ps.solve(game(0), **QUICK).certified
    assert ps.solve(game(6), method="alternating").certified


def test_a_sum_of_states_may_start_on_its_bound():
    odes = {"x": lambda s: s.y, "y": lambda s: 2 + s.w, "z": lambda s: s.y * s.w / 9}
    game = make(
        1, odes, [0, 0, 0], follower={"w": (-1, 1)}, limits={"floor": lambda s: s.x + s.y >= 0}
    )
    result = ps.solve(game, **QUICK)
    assert result.certified and result.margins["floor"].allowance < 1e-9


def test_the_wide_allowances_end_with_the_instants_that_force_them():
    def dipping(depth):
        return {
            "u": lambda t: (
                1e6 if t < 0.002 else -1e6 if t < 0.004 else -depth if t < 0.51 else depth
            )
        }

    game = ramp(
        bounds=(None, None),
        limits={"floor": lambda s: s.x + 1e-9 * s.t >= 0},
        final_limits={"home": lambda s: s.x == 0},
    )
    assert ps.evaluate(game, dipping(-1e-5), **QUICK).certified
    assert not ps.evaluate(game, dipping(1e-5), **QUICK).certified


def test_a_state_that_stays_at_zero_keeps_a_rule_at_zero():
    def game(leak):
        odes = {"x": lambda s: 1 + s.w - s.x, "y": lambda s: leak - s.x * s.y}
        return make(1, odes, [0, 0], None, {"w": (-1, 1)}, rules={"dry": lambda s: s.y <= 0})

    assert ps.solve(game(0), **QUICK).certified
    assert not ps.solve(game(1e-20), **QUICK).certified


def test_a_huge_input_at_another_time_buys_no_allowance():
    game = ramp(bounds=(0, None))
    for dip, certified in ((0, True), (-1e-6, False)):
        given = {"u": lambda t, dip=dip: dip if t < 0.5 else 1e12}
        assert ps.evaluate(game, given, **QUICK).certified == certified


@pytest.mark.parametrize("inputs", ["constant", "linear"])
@pytest.mark.parametrize(
    "limit",
    [lambda s: s.u <= s.t, lambda s: s.u <= 0 if 0.25 <= s.t <= 0.5 else pyo.Constraint.Skip],
)
def test_an_input_may_be_forced_onto_zero(limit, inputs):
    game = ramp(-1, bounds=(0, 1), limits={"off": limit})
    assert ps.solve(game, leader_inputs=inputs, **QUICK).certified
    assert not ps.evaluate(game, {"u": 1e-9}, **QUICK).certified


@pytest.mark.parametrize(("rule", "start"), [("rules", 0), ("final_rules", -1)])
def test_the_only_legal_reply_may_ride_a_bound_at_zero(rule, start):
    def game(leak):
        odes, floor = {"x": lambda s: s.w - leak}, {"floor": lambda s: s.x >= 0}
        return make(1, odes, [start], None, {"w": (-1, -start)}, lambda s: s.x, **{rule: floor})

    assert ps.solve(game(0), **QUICK).certified
    assert ps.solve(game(1e-9), **QUICK).status is ps.Status.NO_LEGAL_REPLY


@pytest.mark.parametrize(
    ("target", "method"), [(3, "alternating"), (0, "alternating"), (1, "simultaneous")]
)
def test_the_search_meets_terminal_equalities_to_their_allowance(target, method):
    odes = {"x": lambda s: s.v, "v": lambda s: s.u - pyo.sin(s.x)}
    ends = {"there": lambda s: s.x == target, "still": lambda s: s.v == 0}
    game = make(4, odes, [0, 0], {"u": (-2, 3)}, running_cost=lambda s: s.u**2, final_limits=ends)
    result = ps.solve(game, method=method, starts=1, nfe=20)
    assert result.certified and len(result.mesh) == 21
    assert result.response["x"](4) == pytest.approx(target, abs=5e-8)


def test_a_tolerance_replaces_the_allowance():
    limits = {"roof": lambda s: s.x <= 2, "band": lambda s: (-1, s.x, 2.05)}
    game = ramp(follower={"w": (-1, 1)}, limits=limits)
    m, given = game.model, {"u": 1.1}
    for tolerance, certified in (
        (0.11, True),
        (0.09, False),
        ({m.roof: 0.11}, False),
        ({m.roof: 0.11, "band": 0.06}, True),
        (pyo.ComponentMap([(m.roof, 0.11), (m.band, 0.06)]), True),
    ):
        result = ps.evaluate(game, given, tolerance=tolerance, **QUICK)
        assert result.certified == certified
    assert (
        result.margins["band (upper)"]
        == result.margins[m.band]
        == pytest.approx((0.05, 0.06), abs=1e-3)
    )
    checked = ps.verify(game, result)
    assert checked.certified
    assert "of the 0.11 allowed" in str(checked)
    assert "allows roof to fail by 0.11" in checked.assumptions[0] and not result.assumptions


def test_a_tolerance_can_be_stricter():
    game = ramp(limits={"roof": lambda s: s.x <= 2})
    assert not ps.evaluate(game, {"u": 2 + 1e-9}, tolerance=0, **QUICK).certified
    assert ps.evaluate(game, {"u": 2 - 1e-9}, tolerance=0, **QUICK).certified


@pytest.mark.parametrize(("floor", "certified"), [(1, True), (5, False)])
def test_a_witness_that_needs_its_tolerance_counts_as_a_reply(floor, certified):
    rules, limits = {"roof": lambda s: s.x <= 1}, {"floor": lambda s: s.x >= floor}
    game = ramp(follower={"w": (-1, 1)}, final_rules=rules, final_limits=limits)
    result = ps.evaluate(game, {"u": 2.05}, tolerance={"roof": 0.1}, **QUICK)
    assert result.certified == certified
    assert result.value >= 1.05
    low, high = result.bounds("x", 1)
    assert low <= result.response["x"](1) <= high


def test_a_member_at_one_time_is_no_key_for_all_times():
    game = ramp(limits={"roof": lambda s: s.x <= 2})
    with pytest.raises(ValueError, match=r"roof\[1\] is not among"):
        ps.solve(game, tolerance={game.model.roof[1]: 1})


@pytest.mark.parametrize(
    "tolerance", [-1, math.nan, math.inf, True, "0.1", {"rof": 1}, {"roof": -1}, {3: 1}]
)
def test_a_wrong_tolerance_is_refused(tolerance):
    with pytest.raises(ValueError, match="tolerance"):
        ps.solve(ramp(limits={"roof": lambda s: s.x <= 2}), tolerance=tolerance)


def test_assumptions_name_what_was_only_sampled(tmp_path):
    def game(cos):
        return make(1, {"x": lambda s: s.u + cos(s.t)}, [0], {"u": (-1, 1)}, payoff=lambda s: s.x)

    traced = ps.evaluate(game(pyo.cos), {"u": 0.5}, **QUICK)
    assert (
        traced.assumptions == ps.evaluate(game(pyo.cos), traced.strategy, **QUICK).assumptions == ()
    )
    assert "assumptions" not in str(traced)
    ps.evaluate(game(math.cos), {"u": math.sin}, **QUICK).save(tmp_path / "sampled.json")
    for result in (
        ps.load(tmp_path / "sampled.json"),
        ps.verify(game(math.cos), tmp_path / "sampled.json"),
    ):
        data, strategy = result.assumptions
        assert result.certified and "x_ode" in data and " u " in strategy
        assert data in str(result)
