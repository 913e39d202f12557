"""Intervals, Chebyshev models and paths hold what Arb computes to 300 bits."""

import math
import operator
from functools import cache

import casadi as ca
import numpy as np
import pytest
from flint import arb, arb_poly, ctx

from pyomo_stackelberg.certify.arithmetic import (
    Cells,
    Formula,
    Interval,
    Model,
    Numbers,
    Path,
    Spline,
    functions,
    intervals,
)
from pyomo_stackelberg.certify.arithmetic.paths import integral
from pyomo_stackelberg.deadline import Deadline, OutOfTime, running_until
from pyomo_stackelberg.problem.tape import BINARY, UNARY

pytestmark = pytest.mark.usefixtures("quietly")
ctx.prec = 300

EXACT = {
    **{name: operator.methodcaller(name) for name in UNARY},
    "neg": operator.neg,
    "sq": lambda a: a * a,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "fabs": abs,
    "sign": lambda a: a.sgn(),
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "constpow": operator.pow,
}
POINTS = (-1, -0.83, -0.3, 0, 0.41, 0.9, 1)


def holds(interval, index, exact):
    """An interval that claims to be defined must hold the value, which must then exist."""
    low, high = float(interval.low[index]), float(interval.high[index])
    if math.isnan(low) or math.isnan(high):
        return True
    return exact.is_finite() and not (exact < low or exact > high)


def series(coefficients):
    return sum(
        (arb_poly(chebyshev(k)) * arb(float(c)) for k, c in enumerate(coefficients)), arb_poly()
    )


@cache
def chebyshev(k):
    return [int(c) for c in np.polynomial.chebyshev.cheb2poly([0] * k + [1])]


def at(model, index, s):
    return series(model.coefficients[index])(arb(s))


def follows(model, index, s, exact):
    radius = float(model.radius[index])
    if not math.isfinite(radius):
        return True
    return exact.is_finite() and not abs(exact - at(model, index, s)) > radius


def random_model(random, *shape, spread=None, doubt=0.0):
    size = 10.0 ** random.uniform(-2, 0.7, (*shape, 1))
    decay = spread or 10.0 ** random.uniform(-2, -0.2, (*shape, 1))
    coefficients = size * random.normal(size=(*shape, 9)) * decay ** np.arange(9)
    return Model(coefficients, doubt * size[..., 0])


def member(model, index, s, random):
    """The value at s of some function that the model stands for."""
    return at(model, index, s) + arb(float(model.radius[index])) * int(random.choice([-1, 1]))


@pytest.mark.parametrize("name", UNARY + BINARY)
def test_intervals_hold_the_exact_result(name):
    random, operands = np.random.default_rng(0), []
    for _ in range(1 + (name in BINARY)):
        low = random.normal(size=300) * 10.0 ** random.choice(
            [-170, -20, -1, 0, 0, 0, 1, 2, 15], 300
        )
        low = np.where(random.random(300) < 0.2, low.round(), low)
        operands.append(Interval(low, low + random.choice([0, 0, 1e-9, 0.3, 4], 300)))
    if name.endswith("pow"):
        operands[1] = operands[1].clip(-40, 40)
    result = intervals.ARITHMETIC[name](*operands)
    assert np.isfinite(result.low).sum() > 20
    for k in range(300):
        for shares in random.choice([0, 0, 1, 1, 0.2, 0.4, 0.6, 0.8], (8, len(operands))):
            ends = [(arb(float(a.low[k])), arb(float(a.high[k]))) for a in operands]
            point = [(a + (b - a) * float(s)).mid() for (a, b), s in zip(ends, shares, strict=True)]
            assert holds(result, k, EXACT[name](*point)), point


@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("inv", [(-1, 2)]),
        ("div", [(1, 1), (0, 2)]),
        ("log", [(0, 1)]),
        ("tan", [(1, 2)]),
        ("atanh", [(0, 1)]),
        ("pow", [(-1, 2), (-2, -2)]),
        ("pow", [(-2, -1), (2, 4)]),
        ("pow", [(math.nan, math.nan), (0, 0)]),
        ("mul", [(math.nan, math.nan), (0, 0)]),
    ],
)
def test_a_pole_inside_an_interval_leaves_it_undefined(name, ends):
    result = intervals.ARITHMETIC[name](*(Interval(*np.array(each, float)) for each in ends))
    assert np.isnan(result.low) and np.isnan(result.high)


def test_what_is_exact_stays_exact():
    anything = Interval(np.array(-np.inf), np.array(np.inf))
    for result in (anything * 0, Interval.of(0.3) - 0.3, 1 - Interval.of(0.7) / 0.7):
        assert (result.low, result.high) == (0, 0)
    assert (Interval.of(0.1) + 0.2).low < (Interval.of(0.1) + 0.2).high


@pytest.mark.parametrize("doubt", [0, 1e-4])
@pytest.mark.parametrize("name", UNARY + BINARY)
def test_models_follow_the_exact_result(name, doubt):
    random = np.random.default_rng(1)
    operands = [random_model(random, 30, doubt=doubt) for _ in range(1 + (name in BINARY))]
    operands[0] += 1.0 * name.endswith(("acosh", "pow"))
    result = functions.ARITHMETIC[name](*operands)
    assert (result.radius < 1e-11 + 10 * doubt).sum() >= 3
    for k in range(30):
        for s in POINTS:
            exact = EXACT[name](*(member(each, k, s, random) for each in operands))
            assert follows(result, k, s, exact)
            assert holds(result.range, k, exact)


@pytest.mark.parametrize("exponent", [-3, -0.5, 1, 1.7, 6, 7])
def test_models_follow_fixed_powers(exponent):
    base = random_model(np.random.default_rng(2), 30)
    result = functions.ARITHMETIC["pow"](base, Interval.of(exponent))
    assert (result.radius < 1e-11).sum() >= 3
    assert all(follows(result, k, s, at(base, k, s) ** exponent) for k in range(30) for s in POINTS)


@pytest.mark.parametrize("doubt", [0, 1e-4])
def test_matrix_products_and_sums_follow_the_exact_result(doubt):
    random = np.random.default_rng(3)
    a, b = (random_model(random, 3, *shape, doubt=doubt) for shape in ((2, 4), (4, 2)))
    product, total = a @ b, a.sum()
    for k, i, j in np.ndindex(3, 2, 2):
        for s in POINTS:
            row = [member(a, (k, i, m), s, random) for m in range(4)]
            exact = sum(x * member(b, (k, m, j), s, random) for m, x in enumerate(row))
            assert follows(product, (k, i, j), s, exact)
            assert follows(total, (k, i), s, sum(row))


def test_upper_bounds_lie_above():
    random = np.random.default_rng(4)
    a, b = (random_model(random, 60, spread=0.8) for _ in range(2))
    for k in range(60):
        for s in POINTS:
            x, y = at(a, k, s), at(b, k, s)
            for bound, exact in (
                (a.positive_part(), x.max(0)),
                (a.maximum(b), x.max(y)),
                (a.root(), x.max(0).sqrt()),
            ):
                assert not at(bound, k, s) + float(bound.radius[k]) < exact


@pytest.fixture
def spline():
    random = np.random.default_rng(5)
    breaks = np.array([0, 0.1, 0.1 + 1e-12, 0.7, 1])
    return Spline(breaks, 1e3 + random.normal(size=5), random.normal(size=(4, 11)))


def piece_of(spline, k):
    """As a polynomial in time, straight from the definition."""
    begin, end, first, last = (
        arb(float(x)) for x in (*spline.breaks[k : k + 2], *spline.ends[k : k + 2])
    )
    local = arb_poly([(first + last) / 2, (last - first) / 2])
    for degree, weight in enumerate(spline.bubbles[k], 2):
        local += (arb_poly(chebyshev(degree)) - arb_poly(chebyshev(degree % 2))) * arb(
            float(weight)
        )
    return local, begin, end


def test_a_spline_and_its_rate_are_followed_on_any_cell(spline):
    cells = Cells.between(spline.breaks, np.array([0.03, 0.1 + 3e-13, 0.2, 0.69999]))
    for own in (cells, Cells.at(cells.inside(0.3)), Cells.between(spline.breaks)):
        values, rates = spline.values.on(own), spline.rates.on(own)
        assert (values.radius < 1e-9).all()
        for k, piece in enumerate(spline.values.pieces_of(own)):
            local, begin, end = piece_of(spline, piece)
            for s in POINTS:
                low, high = arb(float(own.low[k])), arb(float(own.high[k]))
                x = (low + high + (high - low) * s - begin - end) / (end - begin)
                assert follows(values, k, s, local(x))
                assert follows(rates, k, s, local.derivative()(x) * 2 / (end - begin))


@pytest.mark.parametrize("doubt", [0, 1e-3])
@pytest.mark.parametrize("backward", [False, True])
def test_an_integral_is_followed(backward, doubt):
    cells, rate = (
        Cells.between(np.array([0, 0.1, 0.35, 0.9, 1])),
        random_model(np.random.default_rng(6), 4, doubt=doubt),
    )
    path, total = integral(Model.of(np.array([0.3])), rate, cells, backward), arb(0.3)
    for k in range(4)[:: -1 if backward else 1]:
        primitive = (series(rate.coefficients[k]) + float(rate.radius[k])).integral()
        half = (arb(float(cells.high[k])) - float(cells.low[k])) / 2
        for s in POINTS:
            part = (
                primitive(1) - primitive(arb(s)) if backward else primitive(arb(s)) - primitive(-1)
            )
            assert follows(path.model, k, s, total + half * part)
        total += half * (primitive(1) - primitive(-1))
    assert (path.model.radius < 1e-13 + 10 * doubt).all()


@pytest.mark.parametrize("breaks", [[0, 0.9], [0.1, 1], [0, 0.6, 0.4, 1]])
def test_a_path_covers_the_horizon(breaks):
    with pytest.raises(ValueError, match="rise from 0 to 1"):
        Path(np.array(breaks, float), Model.of(np.zeros(len(breaks) - 1)))


def test_a_cell_may_not_span_a_break(spline):
    with pytest.raises(ValueError, match="within one piece"):
        spline.values.on(Cells.between(np.array([0.6, 0.8])))


def test_differentiation_rounds_no_number():
    x, numbers = ca.SX.sym("x"), Numbers()
    slope = ca.jacobian(numbers.hidden(0.1 * (0.7 * x + 0.3 * ca.sin(x)) + x**1.3, x), x)
    found = Formula(slope, x, numbers).range([Interval.of(0.0)], ())
    assert found.low < found.high
    assert holds(found, (0, 0), arb(0.1) * (arb(0.7) + 0.3))


def test_a_large_product_stops_at_the_time_limit():
    large = Model.exact(np.ones((100, 40, 40, 2)))
    with running_until(Deadline.after(-1)), pytest.raises(OutOfTime):
        large @ large
    assert (large @ large).mean[0, 0, 0] == 60
