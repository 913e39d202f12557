"""Seeded random games against oracles that share no code with the package."""

import numpy as np
import pytest

import pyomo_stackelberg as ps
from benchmarks.linear_games import Strategy, random_linear_game
from benchmarks.nonlinear_games import STEPS, bang_bang, random_nonlinear_game


@pytest.mark.parametrize("seed", range(12))
def test_linear_games_are_sound_and_within_two_percent(seed):
    game = random_linear_game(seed, most_states=4)
    result = ps.solve(game.build(), method="alternating")
    assert result.certified
    strategy, idle = Strategy.of(result), Strategy.idle(game.T, game.B1.shape[1])
    worst = game.worst(strategy, game.c)
    spread = game.worst(idle, game.c, steps=40) + game.worst(idle, -game.c, steps=40)
    assert worst - 1e-5 * spread <= result.value <= worst + 0.02 * spread
    assert result.response.value <= worst + 1e-3 * spread
    for direction, bound in game.limits:
        assert (
            max(game.worst(strategy, direction, share, 60) for share in np.linspace(0.1, 1, 10))
            <= bound + 1e-4
        )


@pytest.mark.parametrize("seed", [1, 3, 9, 14, 19, 21, 30, 37])
def test_no_simulated_trajectory_leaves_a_nonlinear_tube(seed):
    game = random_nonlinear_game(seed)
    result = ps.solve(game.build(), method=("alternating", "simultaneous")[seed % 2], starts=1)
    assert result.certified
    states = game.simulate(Strategy.of(result), bang_bang(seed, 400))
    payoffs = game.c @ states[-1]
    assert payoffs.max() <= result.value + 1e-7
    assert result.gap <= 0.1 * (result.response.value - payoffs.min())
    for step in range(0, STEPS + 1, 25):
        for tube in (result.forward, result.backward):
            assert tube(game.T * step / STEPS).contains(states[step].T).all()
