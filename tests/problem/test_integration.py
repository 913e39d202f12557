import math

import casadi as ca
import numpy as np
import pytest

from pyomo_stackelberg.problem import Piecewise
from pyomo_stackelberg.problem.batch import dense_function
from pyomo_stackelberg.problem.integration import Diverged, Flow

y, u = ca.SX.sym("y"), ca.SX.sym("u")
TIMES = np.linspace(0, 1, 101)
ONE = Piecewise.constant([1.0])


def flow(rate):
    return Flow(dense_function([y, u], [rate]))


def test_a_fast_oscillation_is_resolved_between_the_nodes():
    pair = ca.SX.sym("pair", 2)
    rate = dense_function([pair, u], [200 * u * ca.vertcat(pair[1], -pair[0])])
    path = Flow(rate).run(np.array([0.0, 1.0]), [ONE])
    assert path(TIMES)[:, 0] == pytest.approx(np.sin(200 * TIMES), abs=1e-8)


def test_a_narrow_pulse_is_not_stepped_over():
    pulse = Piecewise.steps([0, 0.3, 0.3 + 1e-7, 1], [[0], [1e7], [0]])
    assert flow(u).run(np.zeros(1), [pulse])(1.0) == pytest.approx(1, abs=1e-8)


def test_a_stiff_equation_is_solved():
    path = flow(1e7 * (u - y)).run(np.zeros(1), [ONE])
    assert path([1e-7, 0.5])[:, 0] == pytest.approx([1 - 1 / math.e, 1], abs=1e-8)


def test_backward_in_time():
    ramp = Piecewise(np.array([0.0, 1.0]), np.array([[[0.5], [0.5]]]))
    path = flow(u * y).run(np.ones(1), [ramp], backward=True)
    assert path(TIMES)[:, 0] == pytest.approx(np.exp((TIMES**2 - 1) / 2), abs=1e-10)


@pytest.mark.parametrize(("rate", "end"), [(2 * y**2, 0.5), (-2 / y, 0.25), (ca.sqrt(y - 2), 0)])
def test_a_solution_that_ends_says_when_and_prints_nothing(rate, end, capfd):
    with pytest.raises(Diverged) as caught:
        flow(rate).run(np.ones(1), [ONE])
    assert caught.value.time == pytest.approx(end, abs=1e-3)
    assert capfd.readouterr() == ("", "")
