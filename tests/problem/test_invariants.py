"""Reaction invariants: the game stays the same, and its tubes get narrower."""

import json
from dataclasses import replace
from fractions import Fraction

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

import pyomo_stackelberg as ps
from pyomo_stackelberg import files
from pyomo_stackelberg.problem.invariants import with_invariants
from pyomo_stackelberg.problem.terms import Terms
from pyomo_stackelberg.solving import job
from tests.games import make

TUBES = {"method": "alternating"}


def tank_rates(a, b, c, w):
    return [1 - a - 4 * w * a * b, 2.4 - b - 8 * w * a * b, 4 * w * a * b - c]


def tank(**conditions):
    """A + 2 B -> C, with b - 2 a = 0.4 throughout. Slow reaction leaves the most of both."""
    odes = {name: lambda s, k=k: tank_rates(s.a, s.b, s.c, s.w)[k] for k, name in enumerate("abc")}
    return make(2, odes, [1, 2.4, 0], None, {"w": (0.7, 1.3)}, lambda s: s.b, **conditions)


def tank_path(w, times=(2,)):
    def rates(t, x):
        return tank_rates(*x, w(t))

    return solve_ivp(rates, (0, 2), [1, 2.4, 0], t_eval=times, rtol=1e-11, atol=1e-12).y.T


def pair(a, b, start=(1, 2), **conditions):
    game = make(1, {"a": a, "b": b}, start, {"u": (1, 2)}, {"w": (1, 2)}, **conditions)
    return game.read()


def react(s):
    return -s.w * s.a * s.b


@pytest.fixture(scope="module")
def solved():
    return ps.solve(tank(limits={"sign": lambda s: s.b >= 0}), **TUBES)


def test_the_value_is_tight(solved):
    worst = tank_path(lambda t: 0.7)[0, 1]
    assert solved.certified and worst <= solved.value <= worst + 1e-3


def test_the_users_states_keep_their_meaning(solved):
    assert solved.state_names == ("a", "b", "c")
    replies = lambda t: 0.7, lambda t: 1.3, lambda t: 1 + 0.3 * np.sin(9 * t)
    paths = np.array([tank_path(w, [0.3, 2]) for w in replies])
    for k, time in enumerate([0.3, 2]):
        assert solved.forward(time).contains(paths[:, k]).all()
    ends, section = paths[:, 1, 1], solved.forward(2)
    assert not section.contains(paths[0, 1] + [0, 1e-3, 0])
    assert section.support([-2, 1, 0]) == pytest.approx(0.4, abs=1e-5)
    low, high = solved.bounds("b", 2)
    assert ends.min() - 2e-3 <= low <= ends.min() and ends.max() <= high <= ends.max() + 2e-3
    assert solved.response["b"](2) == pytest.approx(ends.max(), abs=1e-5)
    assert solved.policy["b"](1, [1, 7, 0]) == 7


@pytest.mark.parametrize(("room", "holds"), [(1e-3, True), (-1e-4, False)])
def test_a_limit_on_a_reactant(room, holds):
    most = tank_path(lambda t: 0.7)[0, 0] + room
    result = ps.solve(tank(final_limits={"left": lambda s: s.a <= most}), **TUBES)
    assert result._record.problem.invariants and result.certified == holds


@pytest.mark.parametrize(("leak", "holds"), [(0, True), (1e-4, False)])
def test_signs_that_the_dynamics_keep(leak, holds):
    """All of b is used up, and a is read as what was fed plus b."""
    odes = {"a": lambda s: 2 + 3 * react(s), "b": lambda s: 3 * react(s)}
    odes["c"] = lambda s: -3 * react(s) * s.c - leak
    limits = {f"sign_{name}": lambda s, name=name: getattr(s, name) >= 0 for name in "abc"}
    game = make(2, odes, [1, 1, 0], None, {"w": (0.9, 1.1)}, lambda s: s.a, limits=limits)
    result = ps.solve(game, **TUBES)
    assert result._record.problem.invariants and result.certified == holds
    assert not holds or result.bounds("b", np.linspace(0, 2, 21))[0].min() >= -1e-8


def test_files_in_either_form_verify(solved, tmp_path, monkeypatch):
    solved.save(path := tmp_path / "new.json")
    assert ps.verify(tank(limits={"sign": lambda s: s.b >= 0}), path).certified
    assert ps.load(path).forward(2).shape == pytest.approx(solved.forward(2).shape, rel=1e-6)
    odes = {"a": react, "b": react}
    game = make(0.2, odes, [1, 2], None, {"w": (0.99, 1.01)}, lambda s: s.b)
    with monkeypatch.context() as patch:
        patch.setattr(job, "with_invariants", lambda problem: problem)
        ps.solve(game, **TUBES).save(path := tmp_path / "old.json")
    assert with_invariants(game.read()).invariants and ps.verify(game, path).certified


@pytest.mark.parametrize("part", ["written_rate", "projection"])
def test_edited_invariants_do_not_verify(solved, tmp_path, part):
    solved.save(path := tmp_path / "result.json")
    document = json.loads(path.read_text())
    document["game"]["invariants"][part].reverse()
    path.write_text(json.dumps(document | {"digest": files.digest(document)}))
    checked = ps.verify(tank(limits={"sign": lambda s: s.b >= 0}), path)
    assert checked.status is ps.Status.MISMATCH and "another game" in checked.message


def test_a_closed_loop_stays_as_written():
    odes = {"a": lambda s: s.u + react(s), "b": react}
    game = make(1, odes, [2, 1], {"u": (0, 1)}, {"w": (1, 2)}, lambda s: s.b)
    assert job.Job(game, job.Options.of({})).problem.invariants
    assert not job.Job(game, job.Options.of({"feedback": True})).problem.invariants


def test_the_reactant_in_excess_is_the_one_that_is_rebuilt():
    fed = with_invariants(pair(lambda s: s.u + react(s), react, (1, 1)))
    assert fed.invariants.projection.tolist() == [[0, 1, 1], [0, 1, 0], [0, 0, 1]]


def test_an_unstable_invariant_starts_from_the_exact_difference():
    """b - 3 a starts at 2.8e-17, and grows to 19,000."""
    odes = {"a": lambda s: 48 * s.a + react(s), "b": lambda s: 48 * s.b + 3 * react(s)}
    game = make(1, odes, [0.1, 0.1 * 3], None, {"w": (159, 161)}, lambda s: s.b)
    assert float(with_invariants(game.read()).start[2]) == Fraction(0.1 * 3) - 3 * Fraction(0.1)


@pytest.mark.parametrize(("shift", "defined"), [(2, True), (-2, False)])
def test_a_term_that_vanishes_with_the_invariant_must_still_be_defined(shift, defined):
    odes = {"a": react, "b": react, "c": lambda s: (s.b - s.a) * pyo.log(s.a + shift)}
    game = make(1, odes, [1, 1, 0], None, {"w": (0.9, 1.1)}, lambda s: s.a + s.c)
    assert ps.evaluate(game, {}, nfe=10, **TUBES).certified == defined


def huge(s, second):
    return 1e16 * react(s) + second * s.a**2 * s.b


@pytest.mark.parametrize(
    ("a", "b", "conditions"),
    [
        (lambda s: huge(s, 1e16), lambda s: huge(s, 1e16 + 2), {}),
        (lambda s: huge(s, 0), lambda s: huge(s, 1e-30), {}),
        (lambda s: react(s) - 1e16 * s.a, lambda s: react(s) - (1e16 + 2) * s.b, {}),
        (react, lambda s: react(s) + s.w, {}),
        (react, react, {"rules": {"rule": lambda s: s.a + s.b >= 0.1}}),
        (react, react, {"limits": {"limit": lambda s: s.a * s.b <= 3}}),
        (react, react, {"start": (1, 1e-20), "limits": {"limit": lambda s: s.a <= 3}}),
        (lambda s: 1e-200 * react(s), lambda s: 1e200 * react(s), {"start": (0, 1)}),
        (lambda s: 1 + react(s), react, {"start": (0, 1e-12)}),
    ],
    ids=["ulp", "trace term", "decay", "moved", "rule", "limit", "trace start", "overflow", "fed"],
)
def test_what_is_left_alone(a, b, conditions):
    problem = pair(a, b, **conditions)
    assert with_invariants(problem) is problem


def test_huge_terms_that_cancel_exactly():
    changed = with_invariants(pair(lambda s: huge(s, 3), lambda s: 2 * huge(s, 3) + 1, (1, 3)))
    assert float(changed.rate[2]) == 1 and float(changed.start[2]) == 1


def test_a_square_is_not_multiplied_out():
    """Expanded and rounded, the feed would be off by about 1 where it is 0."""
    problem = pair(react, react)
    feed = (problem.u - (1e8 + 0.1)) ** 2
    changed = with_invariants(replace(problem, rate=problem.rate + ca.vertcat(0, feed)))
    assert float(ca.substitute(changed.rate[2], problem.u, 1e8 + 0.1)) == 0


def random_expression(random, leaves, depth):
    if not depth:
        return leaves[random.integers(len(leaves))]
    a, b = (random_expression(random, leaves, random.integers(depth)) for _ in range(2))
    c = random.uniform(0.5, 2)
    forms = a + b, a - c * b, a * b, a / (c + b**2), -a, 2 * a, a**2, ca.sin(a), c - a, a / c
    return (*forms, a / leaves[0], a - a * 1.5 + a / 2)[random.integers(len(forms) + 2)]


def test_terms_add_up_to_their_expression():
    random, x = np.random.default_rng(0), ca.SX.sym("x", 4)
    given = ca.vertcat(*(random_expression(random, x.elements(), 5) for _ in range(300)))
    terms = Terms(x, {0, 1}, given)
    both = ca.Function("f", [x], [given, ca.vertcat(*map(terms.expression, terms.sums))])
    for point in random.uniform(0.5, 1.5, (5, 4)):
        old, new = map(np.array, both(point))
        assert new == pytest.approx(old, rel=1e-11, abs=1e-11)


def test_nested_squares_are_read_quickly():
    x = y = ca.SX.sym("x")
    for _ in range(60):
        y = 1.1 * y**2
    assert len(Terms(x, {0}, y).sums[0]) == 1


@pytest.mark.parametrize("seed", range(10))
def test_the_game_is_the_same(seed):
    """A random reaction in a tank. The change of variables must commute with the rates."""
    random = np.random.default_rng(seed)
    odes = {name: lambda s: s.u + s.w * pyo.sin(s.a) for name in "abc"}
    usage = -random.uniform(0.5, 2, 3)
    start, feed = (-usage * np.sort(random.uniform(0, 2, 3)) for _ in range(2))
    p = make(1, odes, start, {"u": (1, 2)}, {"w": (1, 2)}).read()
    (a, b, c), leaves = p.x.elements(), [*p.x.elements(), p.u, p.w]
    reaction = a * b * c * ca.exp(p.w * ca.sin(random_expression(random, leaves, 3)))
    flow = random.uniform(0, 2) * (p.u + 1)
    rate = ca.DM(usage) * reaction + flow * (feed - p.x)
    p = replace(p, rate=rate, payoff=a * b + c)
    q = with_invariants(p)
    P = q.invariants.projection
    assert q.x.numel() == 5 and q.moved_states() == [0, 1, 2]
    # Each D is one row of (1 - P) x, which is zero on a trajectory.
    lift = np.vstack([np.eye(3), (np.eye(3) - P[:3, :3])[P[:3, 3:].argmax(0)]])
    old = ca.Function("old", [p.x, p.u, p.w], [lift @ p.rate, lift @ p.rate, p.payoff])
    new = ca.Function("new", [q.x, q.u, q.w], [q.rate, q.invariants.written_rate, q.payoff])
    assert np.array(ca.evalf(q.start - lift @ p.start)) == pytest.approx(0, abs=1e-13)
    for *x, u, w in random.uniform(0.5, 2, (5, 5)):
        for was, now in zip(old(x, u, w), new(lift @ x, u, w), strict=True):
            assert np.array(now) == pytest.approx(np.array(was), rel=1e-10, abs=1e-10)
