import importlib
import io
import pkgutil

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pyomo_stackelberg as ps
from pyomo_stackelberg import models
from pyomo_stackelberg.models import feedback, laub_loomis, platoon, receding_horizon, spring_chain

# The cart-pole needs feedback, and is tested with that.
NAMES = [each.name for each in pkgutil.iter_modules(models.__path__) if each.name != "cart_pole"]


@pytest.mark.parametrize("name", NAMES)
def test_each_model_is_certified_with_default_options(name):
    result = ps.solve(importlib.import_module(f"{models.__name__}.{name}").build())
    assert result.certified, result.message
    sense, samples = result._record.problem.sense, result.sample(200)
    payoffs = sense * np.array([each.value for each in (result.response, *samples)])
    assert payoffs.max() <= sense * result.value
    assert result.gap <= 0.1 * np.ptp(payoffs)
    for time in result.mesh[::5]:
        assert result.forward(time).contains([each.states(time) for each in samples]).all()
    if len(result.state_names) <= 6:  # the larger ones take long to draw
        result.plot(states=result.state_names[:1], samples=1).savefig(io.BytesIO(), dpi=40)


def test_feedback_beats_open_loop_within_the_force_limit():
    closed, open_loop = (
        ps.solve(feedback.build(each), method="alternating", starts=1) for each in (True, False)
    )
    assert closed.value < open_loop.value / 100
    times = np.linspace(0, 2, 201)
    assert max(np.abs(each["force"](times)).max() for each in closed.sample(100)) <= 1


@pytest.mark.parametrize(("states", "goal"), [(4, 0.76), (8, 0.72), (12, 0.73), (24, 0.615)])
def test_the_spring_chain(states, goal):
    result = ps.solve(spring_chain.build(states), nfe=40, starts=1)
    assert result.response.value <= result.value <= goal
    assert result.gap < 0.02


def test_the_platoon_is_not_certified_beyond_its_exact_reach():
    game = platoon.build(x1=-26.7, x4=-100, x7=-100)
    result = ps.solve(game)
    assert result.status is ps.Status.CONSTRAINT_NOT_MET
    assert (
        -26.848 <= result.counterexample[game.model.x[1, :]](np.linspace(0, 20, 2001)).min() < -26.7
    )


def test_laub_loomis_against_simulation_from_the_corners():
    def rate(_, x):
        x1, x2, x3, x4, x5, x6, x7 = x.reshape(7, -1)
        rates = [
            1.4 * x3 - 0.9 * x1,
            2.5 * x5 - 1.5 * x2,
            0.6 * x7 - 0.8 * x2 * x3,
            2 - 1.3 * x3 * x4,
        ]
        return np.ravel([*rates, 0.7 * x1 - x4 * x5, 0.3 * x1 - 3.1 * x6, 1.8 * x6 - 1.5 * x2 * x7])

    corners = np.array(laub_loomis.START)[:, None] + 0.1 * (
        2 * np.indices([2] * 7).reshape(7, -1) - 1
    )
    times = np.linspace(0, 20, 201)
    states = solve_ivp(
        rate, (0, 20), corners.ravel(), t_eval=times, rtol=1e-10, atol=1e-12
    ).y.reshape(7, -1, 201)
    result = ps.solve(laub_loomis.build(0.1, 5))
    assert result.certified
    for k in range(0, 201, 10):
        assert result.forward(times[k]).contains(states[:, :, k].T).all()
    assert not ps.solve(laub_loomis.build(0.1, states[3].max() - 0.01)).certified


def test_the_receding_horizon_brings_the_cart_home():
    positions = [state[0] for state, _ in receding_horizon.run(8)]
    assert (np.diff(positions) < 0).all()
    assert positions[-1] < 0.7
