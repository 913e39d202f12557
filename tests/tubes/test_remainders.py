"""The automatic nonlinearity bounds hold at sampled points of random ellipsoids."""

import casadi as ca
import numpy as np
import pytest

from pyomo_stackelberg.tubes.taylor import EXACT, Expander

z = ca.SX.sym("z", 4)  # three states, then an input
a, b, c, w = z.elements()
MIX = 0.3 * a - 0.2 * b + 0.1 * w
FUNCTIONS = {
    **{name: getattr(ca, name)(6 * MIX) for name in ("sin", "cos", "atan", "tanh", "asinh")},
    **{
        name: getattr(ca, name)(MIX)
        for name in ("tan", "asin", "acos", "atanh", "exp", "sinh", "cosh")
    },
    **{name: getattr(ca, name)(2 + MIX) for name in ("log", "sqrt", "acosh")},
    "product": a * b * c,
    "quadratic": a * b - c**2 + 2 * a * w - w**2,
    "quotient": a / (3 + b + w / 4),
    "cube": a**3 - w**3,
    "power of a square": (MIX**2) ** 1.5,
    "even power": MIX**4,
    "fractional power": (2 + a) ** 1.7,
    "negative power": (b - 3) ** -3,
    "variable power": (2 + a) ** b,
    "constant base": 2**c,
    "composition": ca.sin(a * ca.exp(b)) * ca.sqrt(1 + c**2),
}


def bounds(expression, centre, Q):
    """The remainder's range, and the Hessians of the quadratics below and above."""
    widths = ca.SX(np.append(np.sqrt(Q.diagonal()), 1))
    expansion = Expander(expression, z, ca.SX(0, 1))(ca.SX(centre), widths, ca.SX(0, 1), EXACT)
    parts = *expansion.remainder(ca.SX(Q), EXACT), expansion.curvature(-1), expansion.curvature(1)
    return [ca.evalf(part).full() for part in parts]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("seed", range(4))
def test_the_remainder_lies_within_its_bounds(name, seed):
    random = np.random.default_rng(seed)
    factor = random.normal(size=(3, 3)) * random.uniform(0.01, 0.25)
    centre = np.append(random.uniform(-0.7, 0.7, 3), 0)
    low, high, below, above = bounds(FUNCTIONS[name], centre, factor @ factor.T)
    ball = random.normal(size=(2000, 3))
    ball *= np.minimum(random.uniform(0, 2, (2000, 1)), 1) / np.linalg.norm(ball, axis=1)[:, None]
    offsets = np.column_stack([ball @ factor.T, random.uniform(-2, 2, 2000).clip(-1, 1)])
    function = ca.Function("f", [z], [FUNCTIONS[name], ca.gradient(FUNCTIONS[name], z)])
    value, slope = (each.full().ravel() for each in function(centre))
    remainder = function((centre + offsets).T)[0].full().ravel() - value - offsets @ slope
    assert low - 1e-12 <= remainder.min() <= remainder.max() <= high + 1e-12
    assert (remainder >= ((offsets @ below) * offsets).sum(1) / 2 - 1e-12).all()
    assert (remainder <= ((offsets @ above) * offsets).sum(1) / 2 + 1e-12).all()


def test_an_affine_expression_has_no_remainder():
    assert not any(part.any() for part in bounds(3 * a - w + 1, np.zeros(4), np.eye(3)))


def test_the_remainder_of_a_quadratic_in_two_states_is_exact():
    low, high, _, _ = bounds(a**2 - 3 * b**2, np.zeros(4), np.diag([4.0, 1, 1]))
    assert (low.item(), high.item()) == pytest.approx((-3, 4))


def test_the_bound_is_local():
    near, far = (bounds(ca.sin(a), [centre, 0, 0, 0], 0.01 * np.eye(3)) for centre in (0, 1.5))
    assert abs(near[0].item()) < abs(far[0].item()) / 10


@pytest.mark.parametrize(
    "expression",
    [
        ca.log(a),
        ca.sqrt(a),
        1 / a,
        a**1.5,
        a**-3,
        ca.asin(1 - a),
        ca.atanh(1 - a),
        ca.tan(a + 1.5),
        ca.acosh(1 + a),
        a**b,
    ],
)
def test_leaving_the_domain_gives_no_bound(expression):
    inside, across = (
        bounds(expression, [0.5, 1, 0, 0], radius**2 * np.eye(3)) for radius in (0.4, 0.51)
    )
    assert np.isfinite(inside[1]).all()
    assert np.isnan(across[0]).all() and np.isnan(across[1]).all()


def test_an_absolute_value_has_no_expansion():
    with pytest.raises(ValueError, match="not smooth"):
        Expander(ca.sqrt(a**2), z, ca.SX(0, 1))
