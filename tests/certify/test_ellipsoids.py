"""Bounds over moving ellipsoids hold at random points and times, whatever guides them."""

import casadi as ca
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

from pyomo_stackelberg.certify import Unproved
from pyomo_stackelberg.certify.arithmetic import Cells, Interval, Model
from pyomo_stackelberg.certify.ellipsoids import Quadratic, Region, symmetric, top_eigenvalue
from pyomo_stackelberg.certify.expansions import Expansion, Host
from pyomo_stackelberg.certify.game import ExactGame
from pyomo_stackelberg.certify.stages import Stage
from pyomo_stackelberg.problem import Condition
from pyomo_stackelberg.propose.evidence.guide import FloatingGuide
from tests.games import make

pytestmark = pytest.mark.usefixtures("quietly")
CELLS = 12


def at(model, s):
    return chebval(s, np.moveaxis(model.coefficients, -1, 0))


def top(model, s):
    return at(model, s) + model.radius


def moving(random, *shape, speed):
    return Model.exact(random.normal(size=(CELLS, *shape, 2)) * [1, speed])


def shape_of(random, size, speed, scale=1.0):
    """A factor L, and L L'. Some are nearly flat."""
    factor = moving(random, size, size, speed=speed) * (
        scale * random.choice([1, 1, 1e-5], (CELLS, 1, size))
    )
    return factor, factor @ factor.T


def points(random, factor, s, inputs=0):
    """By cell and sample. Most are on the boundary, and at corners of the box."""
    z = random.normal(size=(CELLS, 3000, factor.shape[1]))
    z *= random.choice([1, 1, 1, 0.5, 0], (CELLS, 3000, 1)) / np.linalg.norm(
        z, axis=2, keepdims=True
    )
    box = random.uniform(-3, 3, (CELLS, 3000, inputs)).clip(-1, 1)
    return np.concatenate([z @ at(factor, s).swapaxes(1, 2), box], axis=2)


def values(function, d, s):
    bent = 0 if function.bend is None else ((d @ at(function.bend, s)) * d).sum(2)
    return at(function.value, s)[:, None] + (d * at(function.gradient, s)[:, None]).sum(2) + bent


@pytest.mark.parametrize("speed", [0, 1e-3, 0.3])
@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_top_eigenvalue_is_bounded_to_second_order(size, speed):
    random = np.random.default_rng(size)
    G, (factor, Q) = (
        symmetric(moving(random, size, size, speed=speed)),
        shape_of(random, size, speed),
    )
    bound = top_eigenvalue(G, Q)
    for s in np.linspace(-1, 1, 7):
        spectrum = np.linalg.eigvalsh(at(factor, s).swapaxes(1, 2) @ at(G, s) @ at(factor, s))
        excess = top(bound, s) - spectrum[:, -1]
        assert (excess >= -1e-14).all()
        assert np.median(excess) <= 1e-5 + 100 * speed**2


def test_the_top_eigenvalue_allows_for_doubt_in_the_matrix():
    G = Model.of(np.zeros((1, 2, 2))).widened(1.0)
    assert top_eigenvalue(G, Model.of(np.eye(2)[None])).range.high >= 2


@pytest.mark.parametrize("guided", [True, False])
@pytest.mark.parametrize(
    ("states", "inputs", "curved"), [(3, 0, True), (2, 2, True), (2, 2, False), (0, 2, True)]
)
def test_a_peak_is_above_every_point(states, inputs, curved, guided):
    random, guide, size = np.random.default_rng(7), FloatingGuide(), states + inputs
    bend = symmetric(moving(random, size, size, speed=1e-3)) if curved else None
    function = Quadratic(moving(random, speed=1e-3), moving(random, size, speed=1e-3) * 3, bend)
    factor, Q = shape_of(random, states, 1e-3)
    if guided:
        bound = Region(Q, guide.shares(function, Q)).peak(function, guide.anchor)
    else:
        region = Region(Q, 5 * random.random((CELLS, 1 + inputs)))
        bound = region.peak(function, lambda *_: moving(random, size, speed=0.5) * 0.3)
    for s in (-1, 0.2, 1):
        excess = top(bound, s) - values(function, points(random, factor, s, inputs), s).max(1)
        assert (excess >= 0).all()
        if guided and not (inputs and curved):
            assert np.median(excess) < 0.03


def test_shares_that_are_not_positive_give_no_bound():
    function = Quadratic(*map(Model.of, (np.zeros(1), np.zeros((1, 2)), np.eye(2)[None])))
    region = Region(Model.of(np.ones((1, 1, 1))), np.array([[2.0, -1.0]]))
    assert not region.peak(function, lambda *_: function.gradient).range.high < 2


@pytest.fixture(scope="module")
def game():
    odes = {"x": lambda s: s.a, "y": lambda s: s.b}
    return ExactGame(make(1, odes, [0, 0], follower={"a": (-1, 1), "b": (-1, 1)}).read())


FUNCTIONS = {
    "bilinear": lambda x, y, a, b: x * y,
    "cubic": lambda x, y, a, b: x**3 - y**3,
    "wave": lambda x, y, a, b: ca.sin(2 * x + y),
    "state times input": lambda x, y, a, b: (x - y) * a,
    "curved state times input": lambda x, y, a, b: x**2 * a,
    "two inputs": lambda x, y, a, b: a * b,
    "curved input": lambda x, y, a, b: a**3 + b**2,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_remainder_and_the_envelopes_hold_on_the_host(game, name):
    random, variables = np.random.default_rng(8), game.x + game.w
    expression = FUNCTIONS[name](*game.symbols(variables).elements())
    expansion = Expansion(game, game.exact(expression), variables)
    centre, (factor, Q) = moving(random, 2, speed=0.01) * 0.1, shape_of(random, 2, 0.01, scale=0.4)
    host = Host([centre[:, 0], centre[:, 1], Interval.of(0.0), Interval.of(0.0)], game.x, game.w, Q)
    (low, high), (value, slopes) = (
        expansion.curved[0].remainder(host),
        expansion.linear(host.centre, CELLS),
    )
    below, above = expansion.envelope(host, -1), expansion.envelope(host, 1)
    exact = ca.Function("f", [game.symbols(variables)], [expression])
    for s in (-1, 1):
        d = points(random, factor, s, 2)[:, :500]
        where = d + np.pad(at(centre, s), [(0, 0), (0, 2)])[:, None]
        truth = exact(where.reshape(-1, 4).T).full().reshape(CELLS, -1)
        rest = truth - values(Quadratic(value[:, 0], slopes[:, 0]), d, s)
        assert (rest.max(1) <= top(high, s) + 1e-12).all()
        assert (-rest.min(1) <= top(-low, s) + 1e-12).all()
        assert (values(below, d, s) - 1e-12 <= truth).all()
        assert (truth <= values(above, d, s) + 1e-12).all()


@pytest.mark.parametrize("name", ["cubic", "wave", "curved state times input"])
def test_the_excess_covers_any_stand_in_for_a_rules_curvature(game, name):
    random, variables = np.random.default_rng(9), game.x + game.w
    expression = FUNCTIONS[name](*game.symbols(variables).elements())
    stage = Stage(
        game, game.rate, game.x, game.w, [(Condition(name, expression), game.exact(expression))]
    )
    factor, Q = shape_of(random, 2, 0, scale=0.4)
    host = Host([Interval.of(0.3)] * 2 + [Interval.of(0.0)] * 2, game.x, game.w, Q)
    size, places = len(stage.rules.variables), host.places(stage.rules.variables)
    bend = symmetric(moving(random, size, size, speed=0)) * 0.1
    value, slopes = stage.rules.linear(host.centre, CELLS)
    d = points(random, factor, 0, 2)[:, :500]
    exact = ca.Function("f", [game.symbols(variables)], [expression])
    truth = exact((d + np.array([0.3, 0.3, 0, 0])).reshape(-1, 4).T).full().reshape(CELLS, -1)
    overstated = values(Quadratic(value[:, 0], slopes[:, 0], bend), d[:, :, places], 0) - truth
    assert (
        overstated.max(1) <= top(stage.excess(host, np.ones((CELLS, 1)), bend), 0) + 1e-12
    ).all()


def test_a_rule_has_no_weight_that_is_negative_or_outside_its_window(game):
    rule = Condition("early", game.symbols(game.x[:1]), windows=((0, 0.5),))
    stage = Stage(game, game.rate, game.x, game.w, [(rule, rule.expression)])
    cells = Cells.between(np.array([0, 0.2, 0.4, 0.6, 1]))
    assert stage.weights(np.array([[2.0], [-2], [2], [2]]), cells).ravel().tolist() == [2, 0, 0, 0]


def test_a_kink_has_no_expansion(game):
    with pytest.raises(Unproved, match="not smooth"):
        Expansion(game, ca.fabs(game.symbols(game.x[:1])), game.x)
