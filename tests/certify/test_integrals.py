"""Whatever the checker is handed, its bounds on games with integrals hold the true worst cases."""

import math
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.certify import Known, Unproved
from pyomo_stackelberg.certify.arithmetic import Cells
from pyomo_stackelberg.certify.game import ExactGame
from pyomo_stackelberg.certify.stages import Stages
from pyomo_stackelberg.certify.tubes import budgets, totals
from pyomo_stackelberg.certify.tubes.tube import END
from pyomo_stackelberg.lookups.record import certifier_for
from pyomo_stackelberg.problem import Condition, Piecewise
from pyomo_stackelberg.problem.costs import integral_states
from pyomo_stackelberg.propose.evidence import prover
from pyomo_stackelberg.propose.evidence.candidates import weights
from tests.games import make

pytestmark = pytest.mark.usefixtures("quietly")

UNIT = {"w": (-1, 1)}


def room(start=0, **more):
    """x' = w - x up to t = 3, with a squared error."""
    chosen = ["a"] * callable(start)
    follower = UNIT | dict.fromkeys(chosen, (-1, 1))
    odes, cost = {"x": lambda s: s.w - s.x}, lambda s: s.x**2
    return lambda: make(
        3, odes, [start], None, follower, running_cost=cost, constants=chosen, **more
    )


def error_from(start):
    """Of `room`, under w = 1."""
    return 3 + 2 * (start - 1) * (1 - math.exp(-3)) + (start - 1) ** 2 * (1 - math.exp(-6)) / 2


def spender(rate, most):
    odes, rules = {"x": lambda s: s.w, "e": rate}, {"budget": lambda s: s.e <= most}
    return lambda: make(1, odes, [0, 0], None, {"w": (-3, 3)}, lambda s: s.x, final_rules=rules)


# Each has its true worst case.
GAMES = {
    "cost": (room(), error_from(0)),
    "curved start": (room(lambda s: s.a + 0.2 * s.a**2), error_from(1.2)),
    "ruled start": (
        room(lambda s: s.a, final_rules={"near": lambda s: pyo.cosh(s.a) <= math.cosh(0.5)}),
        error_from(0.5),
    ),
    "budget": (spender(lambda s: s.w**2, 0.25), 0.5),
    # By the Riccati equation, x(1)**2 <= tan(1) times the integral.
    "indefinite budget": (spender(lambda s: s.w**2 - s.x**2, 1), math.tan(1) ** 0.5),
}
TOTALS = [name for name in GAMES if name != "budget"]


@cache
def solved(name):
    """Without the tube that may have beaten a total, so that the first is the total's host."""
    record = ps.solve(GAMES[name][0](), method="alternating", nfe=4)._record
    hosts = tuple(plan for plan in record.proposal.tubes if plan.totals) or record.proposal.tubes
    record = replace(record, proposal=replace(record.proposal, tubes=hosts))
    return record, certifier_for(record)


def enclosed(name, **changes):
    record, certifier = solved(name)
    plan = replace(record.proposal.tubes[0], **changes)
    return certifier.enclosure(record.proposal.strategy, [plan])


def proved_value(name, **changes):
    enclosure = enclosed(name, **changes)
    return enclosure.top(enclosure.checker.payoff, END, None)[0] if enclosure else math.inf


@cache
def parts(name):
    """The ledger, the host, the backward candidate, and the start's multipliers."""
    found, build, bound = [], totals.Total.__init__, totals.Total.bound
    solved(name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(totals.Total, "__init__", lambda *a: (found.append(a[1:]), build(*a))[1])
        patch.setattr(totals.Total, "bound", lambda *a: (found.append(a[1:]), bound(*a))[1])
        enclosed(name)
    return *found[-2], *found[-1]


def total(ledger, host, candidate, start):
    try:
        return totals.Total(ledger, host, candidate).bound(start).totals[ledger.condition]
    except Unproved:
        return math.inf


@pytest.mark.parametrize("name", GAMES)
def test_an_unspoilt_bound_is_nearly_exact(name):
    assert 1 <= proved_value(name) / GAMES[name][1] < (1.05 if name == "ruled start" else 1.01)


def scaled(candidate, factor, stages=("path", "end"), form=True):
    def times(given):
        return replace(given, alpha=given.alpha * factor, beta=given.beta * factor)

    changes = {stage: times(getattr(candidate, stage)) for stage in stages}
    if form:
        old = candidate.form
        changes["form"] = replace(old, ends=old.ends * factor, bubbles=old.bubbles * factor)
    return replace(candidate, **changes)


SPOILT = {
    "all lighter": lambda c, s: (scaled(c, 0.5), replace(s, alpha=s.alpha / 2, beta=s.beta / 2)),
    "light integrands": lambda c, s: (scaled(c, 0.5, ["path"]), s),
    "no weight": lambda c, s: (scaled(c, 0.0, ["end"], False), s),
    "negative weight": lambda c, s: (scaled(c, -1.0, ["end"], False), s),
    "flat form": lambda c, s: (scaled(c, 0.5, []), s),
    "free start": lambda c, s: (c, replace(s, alpha=0 * s.alpha, beta=0 * s.beta)),
    "overstated start rule": lambda c, s: (c, replace(s, bend=s.bend + 30.0)),
    "undefined start": lambda c, s: (c, replace(s, beta=s.beta * np.inf)),
}


@pytest.mark.parametrize("kind", SPOILT)
@pytest.mark.parametrize("name", TOTALS)
def test_a_spoilt_total_is_refused_or_true(name, kind):
    ledger, host, *given = parts(name)
    assert total(ledger, host, *SPOILT[kind](*given)) >= GAMES[name][1]


def test_a_total_must_be_a_number():
    ledger, host, candidate, start = parts("cost")
    weightless = replace(candidate, end=replace(candidate.end, beta=0 * candidate.end.beta))
    ends, bubbles = candidate.form.ends * 0, candidate.form.bubbles * 0
    ends[:, 0, 0] = -1e-3
    weightless = replace(weightless, form=replace(candidate.form, ends=ends, bubbles=bubbles))
    with pytest.raises(Unproved, match="no bound"):
        totals.Total(ledger, host, weightless).bound(start)


def test_multipliers_just_too_small_are_raised_and_misfits_ignored():
    (plan,) = solved("cost")[0].proposal.tubes[0].totals
    truth, alone = GAMES["cost"][1], proved_value("cost", totals=())
    small = replace(plan, path=Piecewise(plan.path.breaks, 0.99 * plan.path.coefficients))
    assert truth <= proved_value("cost", totals=(small,)) < 1.05 * truth < alone
    for misfit in (replace(plan, final=np.ones(3)), replace(plan, limit=7)):
        assert proved_value("cost", totals=(misfit,)) == alone


@pytest.mark.parametrize("factors", [(1, 1), (1, 1e-3), (1e-3, 1), (-1, -1)])
def test_any_weights_of_a_budget_give_a_true_tube(monkeypatch, factors):
    plan, original = solved("budget")[0].proposal.tubes[0], weights.Weights.multipliers

    def uneven(self, scales):
        given, late = original(self, scales), np.arange(len(scales)) >= len(scales) / 2
        return replace(given, beta=given.beta * np.take(factors, late.astype(int))[:, None])

    monkeypatch.setattr(prover.Repairs, "note", lambda *arguments, **keywords: False)
    monkeypatch.setattr(weights.Weights, "multipliers", uneven)
    ample = Piecewise.constant(plan.forward(0.5) * 0 + plan.budgets[0] / 10)
    for changes in ({}, {"forward": ample, "budgets": 0 * plan.budgets}):
        if enclosure := enclosed("budget", **changes):
            height = Condition("height", enclosure.checker.game.problem.x[0])
            tops = enclosure.bounders(height, None)[0](Cells.at([0.25, 1])).top
            assert (tops >= [0.25, 0.5]).all()


@cache
def workbench():
    """A problem whose expressions the tests below replace. Its states are x, e and s."""
    odes = {
        "x": lambda s: s.w + s.z,
        "e": lambda s: s.w**2,
        "s": lambda s: pyo.sin(s.t) + s.u + s.c,
    }
    leader, follower = {"u": (0, 1), "c": (0, 1)}, UNIT | {"z": (-1, 1), "a": (-1, 1)}
    game = make(
        1, odes, [lambda s: s.a, 0, 0], leader, follower, lambda s: s.x, constants=["a", "c"]
    )
    return game.read()


class Symbols:
    def __init__(self):
        p = workbench()
        names = *p.state_names[:3], *p.leader.names, *p.follower.names
        symbols = *p.x.elements()[:3], *p.u.elements(), *p.w.elements()
        self.__dict__.update(zip(names, symbols, strict=True), a=p.v[0], d=p.d[0])


def game_with(rate=lambda s: s.w**2, start=lambda s: 0, rules=()):
    p = workbench()
    rates, starts, place = ca.SX(p.rate), ca.SX(p.start), p.state_names.index("e")
    rates[place], starts[place] = rate(Symbols()), start(Symbols())
    return ExactGame(replace(p, rate=rates, start=starts, rules=tuple(rules)))


def rule(expression, when="path", **more):
    return Condition("rule", expression(Symbols()), when, **more)


@pytest.mark.parametrize(
    ("rate", "rises"),
    [
        (lambda s: s.w**2 + 0.3 * (s.x - s.u) ** 2, True),
        (lambda s: s.w**2 - 1e-6 * s.x**2, False),
        (lambda s: s.w**2 + 1.9 * s.w * s.z + s.z**2, True),
        (lambda s: s.w**2 + 2.1 * s.w * s.z + s.z**2, False),
        (lambda s: s.w**2 + s.w * s.z + s.z**2 - 1e-3 * s.z, False),
        (lambda s: s.w**2 + s.w * s.z + s.z**2 + s.u, False),
        (lambda s: (s.d + 0.5) * s.w**2, True),
        (lambda s: (s.d - 0.5) * s.w**2, False),
        (lambda s: s.x**2 + s.x**3, False),
        (lambda s: s.w**2 - ca.fabs(s.u), False),
        (lambda s: ca.cosh(s.w) - 1, True),
        (lambda s: ca.cosh(s.w) - 1.001, False),
    ],
)
def test_only_an_integral_that_cannot_fall_is_a_budget(rate, rises):
    assert bool(budgets.rise_of(game_with(rate), rule(lambda s: s.e - s.c))) == rises


def test_a_budget_must_be_fixed_and_hold_at_the_end():
    game = game_with()
    assert budgets.rise_of(game, rule(lambda s: s.e - 1))
    assert not budgets.rise_of(game, rule(lambda s: s.e - 1, windows=((0, 0.5),)))
    for size in (lambda s: s.u, lambda s: s.d, lambda s: s.w, lambda s: ca.sign(s.s)):
        assert not budgets.rise_of(game, rule(lambda s, size=size: s.e - size(s)))
    assert not budgets.rise_of(game_with(start=lambda s: s.a), rule(lambda s: s.e - 1))


def test_a_floor_below_zero_is_paid_for(monkeypatch):
    game, limit = game_with(), rule(lambda s: s.e - 0.25)
    known = Known.under(game, Piecewise.constant([0, 0]))
    sinking = replace(budgets.rise_of(game, limit), floor=-1.0)
    assert sinking.left(known).mean[0] == pytest.approx(1.25)
    ledger, *rest = parts("cost")
    monkeypatch.setattr(totals, "rise_of", lambda *_: sinking)
    always = totals.Ledger(ledger, replace(ledger.condition, when="path"))
    assert total(always, *rest) == pytest.approx(total(ledger, *rest) + 1)


def test_a_negative_weight_takes_nothing_from_the_level():
    game = game_with(rules=[rule(lambda s: s.e - 0.25, "end")])
    known = Known.under(game, Piecewise.constant([0, 0]))
    stage = budgets.forward_stage(Stages(game, {}), game.moved, True)
    for beta, expected in (([2, 4], 1), ([-2, -4], 0)):
        credit = budgets.credit(known, stage, np.array(beta)[:, None])
        assert credit.mean[0] == pytest.approx(expected)


UNSPLIT = [lambda s: s.e**2, lambda s: s.e * s.x, lambda s: s.e * s.u, lambda s: ca.sign(s.e)]


@pytest.mark.parametrize("expression", UNSPLIT)
def test_a_ledger_takes_only_what_is_affine_in_the_integrals(expression):
    cost, fuel, other = rule(lambda s: s.c * s.e, "end"), rule(lambda s: s.e), rule(expression)
    stages = Stages(game_with(rules=[fuel, other]), {})
    ledger = totals.Ledger(stages, cost)
    assert ledger.get("end", ledger.steered, True).conditions[1:] == [fuel]
    assert not {fuel, other} & {*ledger.get("path", ledger.steered, True).conditions}
    with pytest.raises(Unproved, match="not affine"):
        totals.Ledger(stages, replace(other, when="end"))


def test_a_limit_that_may_fall_is_not_bounded_by_its_final_value():
    assert totals.Ledger(Stages(game_with(), {}), rule(lambda s: s.e)).floor == 0
    with pytest.raises(Unproved, match="may fall"):
        totals.Ledger(Stages(game_with(lambda s: s.w**2 - s.x), {}), rule(lambda s: s.e))


def test_an_integral_starts_for_certain_and_drives_nothing():
    assert integral_states(game_with().problem) == (workbench().state_names.index("e"),)
    assert not integral_states(game_with(start=lambda s: s.a).problem)
    assert not integral_states(game_with(lambda s: s.w**2 - s.e).problem)


def test_a_cost_that_the_host_only_estimates_cannot_be_given_curvature(monkeypatch):
    """Its start is the follower's choice, so it is no integral, and the total reads it."""
    game = make(
        1,
        {"x": lambda s: s.w, "c": lambda s: s.w**2},
        [0, lambda s: s.v],
        follower=UNIT | {"v": (-0.001, 0.001)},
        payoff=lambda s: s.c + pyo.exp(0.01 * s.x),
        running_cost=lambda s: s.x**2,
        constants=["v"],
    )
    record = ps.solve(game, method="alternating", nfe=4)._record

    def proved_totals():
        proposal = record.proposal
        return certifier_for(record).enclosure(proposal.strategy, proposal.tubes).tubes[0].totals

    (value,) = proved_totals().values()
    assert 4 / 3 + math.exp(0.01) + 0.001 <= value <= 2.36

    def bent(ledger, plan, host, when, stage, cells):
        given = weights_on(ledger, plan, host, when, stage, cells)
        if when != "end":
            return given
        costs = np.isin(stage.rules.variables, list(ledger.game.sides))
        return replace(given, bend=given.bend + 0.05 * np.diag(costs))

    weights_on = prover.weights_on
    monkeypatch.setattr(prover, "weights_on", bent)
    assert not proved_totals()
