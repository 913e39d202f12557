"""Random mixtures of every kind of dynamics, rule and objective, against plain simulation."""

import math
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from tests import games

STEPS, RUNS = 100, 4000
CURVES = [
    lambda s, f: 0,
    lambda s, f: 0,
    lambda s, f: 0.4 * f.sin(s.x) * s.y,
    lambda s, f: 0.3 * s.k * s.x,
    lambda s, f: 0.2 * s.a * s.y + 0.1 * s.b**2,
    lambda s, f: 0.5 * f.tanh(s.u * s.x + 0.3 * s.a),
    lambda s, f: math.cos(5 * s.t) * s.y + (0.3 if s.t < 0.5 else -0.3) * s.b,
]
RULES = [
    lambda s, f: s.x + 0.5 * s.y - 0.4 - 0.2 * s.t,
    lambda s, f: s.x**2 + 2 * s.y**2 - 0.4,
    lambda s, f: 0.04 - (s.x - 0.4) ** 2 - (s.y + 0.3) ** 2,
    lambda s, f: f.exp(s.y) + 0.2 * s.x**3 - 1.5,
    lambda s, f: s.a + s.x * (1 + s.u) - 0.8,
    lambda s, f: s.a * s.y + s.b**2 - 0.7,
    lambda s, f: s.a**2 + s.a * s.b + s.b**2 - 1,
    lambda s, f: s.a - 2 * s.b - 1 + s.t / 2,
    lambda s, f: s.k * s.x - 0.2,
]
FINAL_RULES = [lambda s, f: s.y - 0.1, lambda s, f: s.x**2 - 0.05, lambda s, f: s.k**2 + s.j**2 - 1]
PAYOFFS = [
    lambda s, f: s.x - s.y,
    lambda s, f: s.x**2 + s.x * s.y,
    lambda s, f: f.cos(2 * s.x) + s.y * s.k,
    lambda s, f: s.x + s.z,
    lambda s, f: s.y - s.z,
]


def mixture(seed):
    random = np.random.default_rng(seed)
    A, B = (random.normal(size=(2, 2, 2)) * [[[0.7]], [[0.3]]]).tolist()

    def pick(table, count):
        return [table[k] for k in random.choice(len(table), count, replace=False)]

    def row(i, curve):
        return lambda s, f: (
            A[i][0] * s.x + A[i][1] * s.y + B[i][0] * s.a + B[i][1] * s.b + 0.2 * s.u + curve(s, f)
        )

    odes = {name: row(i, *pick(CURVES, 1)) for i, name in enumerate("xy")}
    odes["z"] = lambda s, f: s.x**2 - 0.5 * s.y * s.a
    rules, final_rules = pick(RULES, random.integers(3)), pick(FINAL_RULES, random.integers(2))
    return SimpleNamespace(
        odes=odes, rules=rules, final_rules=final_rules, payoff=pick(PAYOFFS, 1)[0]
    )


def start(s):
    return [0.1 * s.j, 0.05 * s.k * s.j, 0 * s.j]


def build(mix):
    def inequalities(prefix, functions):
        return {f"{prefix}{k}": lambda s, g=g: g(s, pyo) <= 0 for k, g in enumerate(functions)}

    return games.make(
        1,
        {name: lambda s, g=g: g(s, pyo) for name, g in mix.odes.items()},
        [lambda s, k=k: start(s)[k] for k in range(3)],
        {"u": (-1, 1)},
        dict.fromkeys("abjk", (-1, 1)),
        lambda s: mix.payoff(s, pyo),
        rules=inequalities("rule", mix.rules),
        final_rules=inequalities("final", mix.final_rules),
        constants="jk",
    )


def simulate(mix, strategy, seed):
    """The states and payoffs of the legal ones among random replies, by RK4."""
    random = np.random.default_rng(seed)
    j, k = random.uniform(-2, 2, (2, RUNS)).clip(-1, 1)
    inputs = random.uniform(-2, 2, (2, 4, RUNS)).clip(-1, 1)
    path, worst = [np.array(start(SimpleNamespace(j=j, k=k)))], np.full(RUNS, -np.inf)
    for step in range(STEPS):
        a, b = inputs[:, step * 4 // STEPS]
        known = {"a": a, "b": b, "j": j, "k": k, "u": strategy((step + 0.5) / STEPS)}
        rates = [0 * path[-1]]
        for share in (1e-9, 0.5, 0.5, 1 - 1e-9):
            states = dict(zip("xyz", path[-1] + share / STEPS * rates[-1], strict=True))
            now = SimpleNamespace(t=(step + share) / STEPS, **known, **states)
            rates.append(np.array([rate(now, np) for rate in mix.odes.values()]))
            worst = np.max([worst, *(rule(now, np) for rule in mix.rules)], axis=0)
        path.append(path[-1] + (rates[1] + 2 * rates[2] + 2 * rates[3] + rates[4]) / 6 / STEPS)
    end = SimpleNamespace(**known, **dict(zip("xyz", path[-1], strict=True)))
    legal = np.max([worst, *(rule(end, np) for rule in mix.final_rules)], axis=0) <= -1e-4
    return np.array(path)[:, :, legal], mix.payoff(end, np)[legal]


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 8, 13, 16, 22, 57])
def test_no_legal_trajectory_beats_the_value_or_leaves_a_tube(seed):
    mix = mixture(seed)
    result = ps.solve(
        build(mix), nfe=10, starts=1, method=("alternating", "simultaneous")[seed % 2]
    )
    assert result.certified, result.message
    states, payoffs = simulate(mix, result.strategy["u"], seed)
    assert payoffs.max(initial=result.response.value) <= result.value + 1e-8
    for step in (0, 37, 80, STEPS):
        assert result.forward(step / STEPS).contains(states[step].T).all()
        assert result.backward(step / STEPS).contains(states[step].T).all()
    low, high = result.bounds("y", 0.37)
    assert ((low <= states[37, 1]) & (states[37, 1] <= high)).all()
