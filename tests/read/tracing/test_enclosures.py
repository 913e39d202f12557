"""Discs hold what complex arithmetic gives, and cells find what closed forms say is there."""

import math

import numpy as np
import pytest

from pyomo_stackelberg.read.tracing.discs import ON_DISCS, Disc
from pyomo_stackelberg.read.tracing.enclosures import maxima, sign_changes
from pyomo_stackelberg.read.tracing.formulas import Formulas
from pyomo_stackelberg.read.tracing.numpy_calls import SMOOTH

FUNCTIONS = {
    **{name: (ON_DISCS[own], getattr(np, name)) for name, own in SMOOTH.items()},
    **{
        f"power {p}": (lambda a, p=p: ON_DISCS["pow"](a, p), lambda z, p=p: z**p) for p in (5, -2.5)
    },
    "own power": (lambda a: ON_DISCS["pow"](a, a), lambda z: z**z),
    "quotient": (lambda a: ON_DISCS["div"](ON_DISCS["sq"](a), a), lambda z: z),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_disc_holds_the_image_of_its_rim(name):
    on_discs, function = FUNCTIONS[name]
    random = np.random.default_rng(0)
    centres, radii = random.uniform(-4, 4, (2000, 1)), 10 ** random.uniform(-4, 0.7, (2000, 1))
    with np.errstate(all="ignore"):
        image = on_discs(Disc(centres, radii))
        rim = function(centres + radii * np.exp(1j * np.linspace(0, math.tau, 65)))
    known = np.isfinite(image.centre + image.radius)[:, 0]
    assert known.sum() > 200
    assert (np.abs(rim - image.centre)[known] <= image.radius[known] * (1 + 1e-9)).all()


def test_roots_that_nearly_touch():
    f = Formulas()
    gap = f.apply("sub", f.apply("cos", f.apply("mul", 7.0, f.time)), math.cos(1e-5))
    expected = [(k * math.tau + side * 1e-5) / 7 for k in (1, 2) for side in (-1, 1)]
    np.testing.assert_allclose(sign_changes(gap, 0.1, 2.0), expected, atol=1e-10, rtol=0)


def test_maximum_of_a_needle():
    f = Formulas()
    distance = f.apply("pow", f.apply("sub", f.time, 0.3217), 2.0)
    needle = f.apply("div", 1.0, f.apply("add", distance, 1e-12))
    expected = [1e12, 1 / (0.5 - 0.3217) ** 2]
    np.testing.assert_allclose(maxima(needle, np.array([0, 0.5, 1])), expected, rtol=1e-7)
