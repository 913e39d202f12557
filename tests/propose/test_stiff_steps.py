"""The sketch of a stiff game, against the tube equations as an adaptive integrator solves them."""

import games
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_stackelberg.deadline import UNLIMITED
from pyomo_stackelberg.options import Options
from pyomo_stackelberg.problem import Piecewise
from pyomo_stackelberg.propose.grid import Grid
from pyomo_stackelberg.propose.multipliers.sketch import Seeds, Sketch
from pyomo_stackelberg.propose.multipliers.stiff_steps import StiffSteps
from pyomo_stackelberg.solving.job import Job

MESH = np.linspace(0, 1, 21)


def sketcher_of(seed):
    random = np.random.default_rng(seed)
    speed, spring = 10 ** random.uniform(3, 7), random.uniform(0.5, 2)
    odes = {
        "p": lambda s: s.v,
        "v": lambda s: s.a - spring * pyo.sin(s.p) + s.w,
        "a": lambda s: speed * (s.u + pyo.sin(3 * s.t) - s.a),
    }
    game = games.make(2, odes, [1, 0, 0], {"u": (-1, 1)}, {"w": (-0.05, 0.05)}, lambda s: s.p)
    toolkit = Job(game, Options()).toolkit
    strategy = Piecewise.steps(MESH[::5], random.uniform(-1, 1, (4, 1)))
    return toolkit, toolkit.on(Grid(MESH)).sketcher, strategy


@pytest.mark.parametrize("seed", range(3))
def test_few_steps_follow_the_tube_however_stiff_it_is(seed):
    toolkit, sketcher, strategy = sketcher_of(seed)
    assert isinstance(sketcher.steps, StiffSteps) and len(sketcher.h) < 200
    sketched = Sketch(sketcher, strategy).outline(sketcher.neutral).y[-1]
    plan = sketcher.neutral.plan(sketcher.mesh)
    true = toolkit.certifier.estimator.forward(strategy, plan, np.zeros(0), UNLIMITED)(1.0)
    (centre, shape), (true_centre, true_shape) = map(
        toolkit.equations.layout.ellipsoids, (sketched, true)
    )
    assert centre == pytest.approx(true_centre, abs=3e-4)
    assert shape == pytest.approx(true_shape, rel=1e-2)


def test_the_adjoint_agrees_with_a_difference():
    _, sketcher, strategy = sketcher_of(0)
    sketch, last = Sketch(sketcher, strategy), len(sketcher.sample_steps) - 1
    outline = sketch.outline(sketcher.neutral)
    seeds = Seeds(np.array([last]), np.ones((1, outline.y.shape[1])))
    above, below = (
        Sketch(sketcher, strategy.affine(1.0, step)).outline(sketcher.neutral).y[-1].sum()
        for step in (1e-4, -1e-4)
    )
    assert sketch.gradient(outline, seeds).inputs.sum() == pytest.approx(
        (above - below) / 2e-4, rel=1e-4
    )
