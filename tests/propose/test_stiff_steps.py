"""The tube estimates of a stiff game, against an adaptive integrator on the same equations."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_stackelberg.deadline import UNLIMITED
from pyomo_stackelberg.options import Options
from pyomo_stackelberg.problem import Piecewise
from pyomo_stackelberg.propose.estimates.estimator import Estimator, Seeds
from pyomo_stackelberg.propose.estimates.stiff_steps import StiffSteps
from pyomo_stackelberg.propose.grid import Grid
from pyomo_stackelberg.solving.job import Job
from tests import games

MESH = np.linspace(0, 1, 21)


def stepper_of(seed):
    random = np.random.default_rng(seed)
    speed, spring = 10 ** random.uniform(3, 7), random.uniform(0.5, 2)
    odes = {
        "p": lambda s: s.v,
        "v": lambda s: s.a - spring * pyo.sin(s.p) + s.w,
        "a": lambda s: speed * (s.u + pyo.sin(3 * s.t) - s.a),
    }
    game = games.make(2, odes, [1, 0, 0], {"u": (-1, 1)}, {"w": (-0.05, 0.05)}, lambda s: s.p)
    workspace = Job(game, Options()).workspace
    strategy = Piecewise.steps(MESH[::5], random.uniform(-1, 1, (4, 1)))
    return workspace, workspace.on(Grid(MESH)).stepper, strategy


@pytest.mark.parametrize("seed", range(3))
def test_few_steps_follow_the_tube_however_stiff_it_is(seed):
    workspace, stepper, strategy = stepper_of(seed)
    assert isinstance(stepper.steps, StiffSteps) and len(stepper.h) < 200
    estimated = Estimator(stepper, strategy).estimate(stepper.neutral).y[-1]
    plan = stepper.neutral.plan(stepper.mesh)
    true = workspace.certifier.tube_flow.run(strategy, plan, np.zeros(0), UNLIMITED)(1.0)
    (centre, shape), (true_centre, true_shape) = map(
        workspace.equations.layout.ellipsoids, (estimated, true)
    )
    assert centre == pytest.approx(true_centre, abs=3e-4)
    assert shape == pytest.approx(true_shape, rel=1e-2)


def test_the_adjoint_agrees_with_a_difference():
    _, stepper, strategy = stepper_of(0)
    estimator, last = Estimator(stepper, strategy), len(stepper.sample_steps) - 1
    estimate = estimator.estimate(stepper.neutral)
    seeds = Seeds(np.array([last]), np.ones((1, estimate.y.shape[1])))
    above, below = (
        Estimator(stepper, strategy.affine(1.0, step)).estimate(stepper.neutral).y[-1].sum()
        for step in (1e-4, -1e-4)
    )
    assert estimator.gradient(estimate, seeds).inputs.sum() == pytest.approx(
        (above - below) / 2e-4, rel=1e-4
    )
