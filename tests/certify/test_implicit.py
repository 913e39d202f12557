"""Enclosures of the roots of implicit equations, also where floating point misleads them."""

from itertools import product

import casadi as ca
import numpy as np
import pytest
from flint import arb
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebval

import pyomo_stackelberg as ps
from pyomo_stackelberg.certify import Witness
from pyomo_stackelberg.certify.arithmetic import Formula, Interval, Model, Numbers, Path, implicit
from pyomo_stackelberg.deadline import UNLIMITED
from pyomo_stackelberg.problem import Piecewise
from pyomo_stackelberg.problem.implicit import ImplicitBlock
from tests.dae_games import fold, gust

pytestmark = pytest.mark.usefixtures("quietly")

QUICK = {"method": "alternating", "nfe": 4, "starts": 1}


def block(rows, unknowns=1, coefficients=1):
    z, p = ca.SX.sym("z", unknowns), ca.SX.sym("p", coefficients)
    names = [f"z{k}" for k in range(unknowns)]
    return ImplicitBlock.of(names, names, ca.Function("g", [z, p], [ca.vertcat(*rows(z, p))]))


SQUARE = block(lambda z, p: [z * z - p])
LAMBERT = block(lambda z, p: [z * ca.exp(z) - p])
CUBIC = block(lambda z, p: [z * z * z - z - z - z - p])
CIRCLE = block(lambda z, p: [z[0] * z[0] + z[1] * z[1] - p[0], z[0] * z[1] - p[1]], 2, 2)
UPPER = (0.0, 3**0.5)
"""An anchor of the cubic, on the branch that folds at p = -2."""


def on_circle(p0, p1):
    total, difference = (p0 + 2 * p1) ** 0.5, (p0 - 2 * p1) ** 0.5
    return (total + difference) / 2, (total - difference) / 2


def enclose(own, anchor, *spans):
    boxes = [Interval(np.array([low], float), np.array([high], float)) for low, high in spans]
    return implicit.enclose(own, *boxes, *map(Interval.of, anchor))


def is_refused(roots):
    return all(np.isnan(root.low + root.high).all() for root in roots)


def holds(box, exact):
    """It may be narrower than the ball around the exact value."""
    low, high = box.low.item(), box.high.item()
    return low <= high and not (exact < low or exact > high)


@pytest.fixture
def mislead(monkeypatch):
    """Replaces the guessed centre and extremes by a function of the coefficients' ends."""

    def patch(own, guess):
        def spread(low, high, _):
            centre, *ends = guess(low, high)
            return centre, *ends, np.abs(centre)

        monkeypatch.setattr(implicit._equations(own), "_spread", spread)

    for remembered in (caches := (implicit._root, implicit._first_root)):
        remembered.cache_clear()
    yield patch
    for remembered in caches:
        remembered.cache_clear()


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.floats(-0.36, 50), st.floats(0, 5))
def test_a_root_is_enclosed_to_rounding(low, width):
    (z,) = enclose(LAMBERT, (0.0, 0.0), (low, low + width))
    least, most = arb(low).lambertw(), arb(low + width).lambertw()
    assert holds(z, least) and holds(z, most)
    assert (z.high - z.low).item() <= float(most - least) + 1e-12


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.floats(4, 9), st.floats(-1, 1), st.floats(0, 0.3))
def test_a_coupled_root_is_enclosed(p0, p1, width):
    spans = (p0, p0 + width), (p1, p1 + width)
    roots = enclose(CIRCLE, (5.0, 2.0, 2.0, 1.0), *spans)
    exact = [on_circle(*map(arb, corner)) for corner in product(*spans)]
    for root, values in zip(roots, zip(*exact, strict=True), strict=True):
        assert all(holds(root, value) for value in values)
        assert (root.high - root.low).item() <= 2 * np.ptp([float(v) for v in values]) + 1e-12


@pytest.mark.parametrize("sign", [1, -1])
def test_the_anchor_chooses_the_root(sign):
    (z,) = enclose(SQUARE, (1.0, sign), (1e-6, 100))
    assert holds(z, sign * arb(1e-6).sqrt()) and holds(z, arb(10 * sign))
    assert (z * sign).low > 0


def test_a_root_ends_at_its_fold():
    assert enclose(CUBIC, UPPER, (-1.999, 5))[0].low > 1
    for span in ((-2, 5), (-2.001, 5), (-3, -3), (0, np.inf), (np.nan, np.nan)):
        assert is_refused(enclose(CUBIC, UPPER, span))


def test_the_first_two_derivatives_are_those_of_the_root():
    x, numbers = ca.SX.sym("x", 2), Numbers()
    coefficients = [4 + x[0] ** 2, 0.3 * x[0] * x[1]]
    ours, theirs = CIRCLE(*coefficients, 5, 2, 2, 1), on_circle(*coefficients)
    ranges = []
    for z in (ours, theirs):
        hessian, gradient = ca.hessian(numbers.hidden(x[1] * z[0] / z[1], x), x)
        formula = Formula(ca.horzcat(hessian, gradient), x, numbers)
        ranges.append(formula.range([Interval.of(1.1), Interval.of(0.7)], ()))
    assert (ranges[0].low <= ranges[1].high).all() and (ranges[1].low <= ranges[0].high).all()
    assert (ranges[0].high - ranges[0].low < 1e-10).all()
    assert not ca.cse(ours[0] - ours[1]).is_zero()


@pytest.mark.parametrize("guessed", ["but the first", "all"])
def test_a_guess_on_another_branch_is_refused(mislead, guessed):
    def other(low, high):
        signs = np.where((low == 1) & (high == 1) & (guessed != "all"), 1, -1)
        return [signs * np.sqrt(each) for each in ((low + high) / 2, low, high)]

    mislead(SQUARE, other)
    assert is_refused(enclose(SQUARE, (1.0, 1.0), (2, 3)))


def test_a_root_beyond_a_gap_in_its_branch_is_refused(mislead):
    """z**2 = p0**2 + p1 has no root for p0 near 0, yet at both ends its positive roots agree."""
    own = block(lambda z, p: [z * z - p[0] * p[0] - p[1]], 1, 2)

    def guess(low, high):
        ends = [np.sqrt(each[:, :1] ** 2 + each[:, 1:]) for each in (low, high)]
        return (ends[0] + ends[1]) / 2, *ends

    mislead(own, guess)
    assert holds(enclose(own, (2.0, -1.0, 3**0.5), (3, 3), (-1, -1))[0], arb(8).sqrt())
    assert is_refused(enclose(own, (2.0, -1.0, 3**0.5), (-2, -2), (-1, -1)))


def test_a_guess_that_is_too_narrow_is_widened_or_refused(mislead, monkeypatch):
    mislead(CIRCLE, lambda low, high: [np.column_stack(on_circle(*((low + high) / 2).T))] * 3)
    spans = (4.8, 5.2), (1, 1)
    equations, anchor = implicit._equations(CIRCLE), np.array([5, 1, *on_circle(5, 1)])
    p = Interval(*np.array(spans, float).T[:, None])
    z = equations.some_root(p, anchor)
    for corner in product(*spans):
        assert all(holds(z[:, k], v) for k, v in enumerate(on_circle(*map(arb, corner))))
    monkeypatch.setattr(implicit, "_WIDENINGS", 1)
    assert is_refused([equations.some_root(p, anchor)])


def test_faces_are_checked_away_from_the_centre_too(mislead):
    """z1 = z0**2, whose slope in z0 is zero at the centre. So z1 seems not to move there."""
    own = block(lambda z, p: [z[0] - p[0], z[1] - z[0] * z[0]], 2, 1)
    ends = np.array([[0.0, 0.0]]), np.array([[-0.11, -1e-3]]), np.array([[0.11, 1e-3]])
    mislead(own, lambda *_: ends)
    p = Interval(np.array([[-0.1]]), np.array([[0.1]]))
    assert holds(implicit._equations(own).some_root(p, np.zeros(3))[:, 1], arb(0.1) ** 2)


def test_a_box_with_three_roots_is_refused(mislead):
    mislead(CUBIC, lambda low, _: [low * 0 + each for each in (2.0, -2.5, 6.0)])
    origin = Interval.of(np.zeros((1, 1)))
    assert is_refused([implicit._equations(CUBIC).some_root(origin, np.array(UPPER))])


def test_two_roots_are_one_only_where_the_equations_are_defined_and_regular():
    def are_one(own, first, second):
        boxes = (Interval.of(np.array([each], float)) for each in (first, second))
        return implicit.are_one_root(own, *boxes, Interval.of(np.ones((1, own.coefficients))))

    logarithm = block(lambda z, p: [ca.log(z) - p])
    assert are_one(logarithm, [1], [2]) and not are_one(logarithm, [-1], [-2])
    assert are_one(CIRCLE, [2, 1], [2.1, 0.9]) and not are_one(CIRCLE, [2, 1], [1.4, 1.5])
    # Here the diagonal keeps its sign, and the determinant does not.
    crossed = block(lambda z, p: [z[0] - z[1] * z[1] - p[0], z[1] - z[0] * z[0] - p[1]], 2, 2)
    assert are_one(crossed, [-0.4, -0.4], [0.4, 0.4]) and not are_one(crossed, [-1, -1], [1, 1])


@pytest.mark.parametrize(("error", "most"), [(0.0, 1e-9), (0.1, 0.2)])
def test_a_model_of_a_root_holds_it_however_poor_the_guess(monkeypatch, error, most):
    equations, series = implicit._equations(SQUARE), np.array([2.0, 0.5, 0.05])
    monkeypatch.setattr(equations, "roots", lambda p, _: np.sqrt(p) + error)
    (z,) = implicit.enclose(SQUARE, Model.exact(series[None]), Interval.of(1), Interval.of(1))
    times = np.linspace(-1, 1, 201)
    misses = np.abs(chebval(times, z.coefficients[0]) - np.sqrt(chebval(times, series)))
    assert misses.max() <= z.radius[0] <= most


def test_a_model_is_checked_between_its_guess_and_the_root(monkeypatch):
    """Near the other root the residual is tiny too."""
    monkeypatch.setattr(implicit._equations(SQUARE), "roots", lambda p, _: -np.sqrt(p))
    p = Model.exact(np.array([[2.0, 0.5]]))
    assert implicit.enclose(SQUARE, p, Interval.of(1), Interval.of(1))[0].range.low > 0


def test_an_anchor_must_be_constant():
    with pytest.raises(ValueError, match="anchor"):
        implicit.enclose(SQUARE, Interval.of(2), Interval.of(1), Interval.of([1.0, -1.0]))


@pytest.mark.parametrize(
    "rows", [lambda z, p: [3 * z * z - p], lambda z, p: [z + ca.sign(z) - p], lambda z, p: [p]]
)
def test_a_block_is_smooth_and_holds_its_unknowns_and_no_numbers(rows):
    with pytest.raises(ValueError, match=r"it (holds|is singular)"):
        block(rows)


@pytest.mark.parametrize(("push", "certified"), [(1.95, True), (2.02, False)])
def test_a_root_that_nothing_reads_must_last_all_the_same(push, certified):
    result = ps.solve(fold(push, felt=False), **QUICK)
    assert result.certified == certified
    assert certified or "cubic (for z)" in result.message


@pytest.mark.parametrize(("strength", "certified"), [(1.9, True), (2.05, False)])
def test_a_root_must_last_under_every_reply(strength, certified):
    result = ps.solve(gust(strength, felt=False), **QUICK)
    assert result.certified == certified
    assert certified or "cubic (for z)" in result.message


def test_a_root_must_last_along_the_witness_too():
    enclosure = ps.solve(gust(1.0, felt=False), **QUICK)._enclosure
    known, (unknown,) = enclosure.known, enclosure.checker.roots
    play = known.replying(np.zeros(0), Piecewise.constant([0.0]))
    for level, met in ((-1.9, True), (-2.1, False)):
        path = Path.of(Piecewise.constant([level, 0.0]))
        witness = Witness(play.including(known.game.moved, path), ())
        assert enclosure.root(unknown, witness, UNLIMITED).met == met
