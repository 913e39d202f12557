import numpy as np
import pytest

from pyomo_stackelberg.propose.evidence.scan import excesses

WHOLE = np.array([0.0, 1.0])


def hill(top):
    return lambda times, within: top - 50 * (times - 0.4321) ** 2


@pytest.mark.parametrize(("top", "fails"), [(-1e-6, False), (1e-6, True)])
def test_a_peak_between_the_samples_is_found(top, fails):
    times, _ = excesses(hill(top), WHOLE, 1e-9)
    assert bool(len(times)) == fails
    assert np.abs(times - 0.4321).max(initial=0) < 1e-3


def test_an_undefined_bound_fails():
    assert len(excesses(lambda t, _: np.where(t > 0.9, np.nan, -1.0), WHOLE, 1e-9)[0])
