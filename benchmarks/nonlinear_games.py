"""Random nonlinear games, and a simulator that shares no code with the package."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

from .linear_games import Strategy

TERMS = (
    lambda lib, a, b: lib.sin(a),
    lambda lib, a, b: lib.tanh(a + b),
    lambda lib, a, b: a * b / 2,
    lambda lib, a, b: lib.cos(a) * b,
    lambda lib, a, b: a / (1 + a**2),
    lambda lib, a, b: lib.exp(-(a**2)),
    lambda lib, a, b: lib.sqrt(1 + a**2),
)
STEPS = 200


@dataclass(frozen=True)
class NonlinearGame:
    """x' = A x + b1 u + b2 w, plus one nonlinear term in each row, with |u| <= 1 and |w| <= 1."""

    A: np.ndarray
    b1: np.ndarray
    b2: np.ndarray
    terms: list[tuple[float, int, int, int]]
    """For each row a weight, a kind, and two indices into (x, u, w * |b2|)."""
    start: np.ndarray
    c: np.ndarray
    T: float
    ceiling: float | None = None
    """The follower keeps c'x below this."""

    def rate(self, lib: Any, i: int, x: Any, u: Any, w: Any) -> Any:
        weight, kind, first, second = self.terms[i]
        operands = [*x, u, w * float(np.abs(self.b2).max())]
        linear = sum(a * value for a, value in zip(self.A[i].tolist(), x, strict=True))
        curved = weight * TERMS[kind](lib, operands[first], operands[second])
        return linear + float(self.b1[i]) * u + float(self.b2[i]) * w + curved

    def build(self) -> ps.Game:
        m, states = pyo.ConcreteModel(), range(len(self.A))
        m.t = dae.ContinuousSet(bounds=(0, self.T))
        m.x = pyo.Var(states, m.t)
        m.dx = dae.DerivativeVar(m.x)
        m.u, m.w = (pyo.Var(m.t, bounds=(-1, 1)) for _ in range(2))

        @m.Constraint(states, m.t)
        def ode(m: Any, i: int, t: float) -> Any:
            return m.dx[i, t] == self.rate(pyo, i, [m.x[j, t] for j in states], m.u[t], m.w[t])

        def score(t: float) -> Any:
            return sum(float(self.c[i]) * m.x[i, t] for i in states)

        for i in states:
            m.x[i, 0].fix(float(self.start[i]))
        m.payoff = pyo.Objective(expr=score(self.T))
        if self.ceiling is None:
            return ps.Game(m, leader=[m.u], follower=[m.w])
        m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: score(t) <= self.ceiling)
        return ps.Game(m, leader=[m.u], follower=[m.w], follower_constraints=[m.ceiling])

    def simulate(self, strategy: Strategy, w: np.ndarray) -> np.ndarray:
        """The legal ones among the runs `w[step, run]`, by step, state and run. It uses RK4."""
        h = self.T / STEPS
        u = strategy(h * (np.arange(STEPS) + 0.5))[:, 0]
        path = [np.repeat(self.start[:, None], w.shape[1], axis=1)]
        for k in range(STEPS):
            stages = [0 * path[-1]]
            for share in (0, 0.5, 0.5, 1):
                x = path[-1] + share * h * stages[-1]
                stages.append(np.array([self.rate(np, i, x, u[k], w[k]) for i in range(len(x))]))
            path.append(path[-1] + h / 6 * (stages[1] + 2 * stages[2] + 2 * stages[3] + stages[4]))
        states = np.array(path)
        legal = (self.c @ states).max(0) <= (
            np.inf if self.ceiling is None else self.ceiling - 1e-5
        )
        return states[:, :, legal]


def bang_bang(seed: int, runs: int) -> np.ndarray:
    """Inputs at their bounds, with up to three switches each."""
    random = np.random.default_rng(seed)
    switches = random.integers(0, 2 * STEPS, (3, 1, runs))
    flips = (np.arange(STEPS)[:, None] >= switches).sum(0)
    return random.choice([-1.0, 1.0], runs) * (-1.0) ** flips


def random_nonlinear_game(seed: int, strength: float = 1.0) -> NonlinearGame:
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 5))
    terms = [
        (
            float(random.normal(scale=0.6)),
            int(random.integers(len(TERMS))),
            int(random.integers(n)),
            int(random.integers(n + 2)),
        )
        for _ in range(n)
    ]
    game = NonlinearGame(
        A=random.normal(size=(n, n)) / np.sqrt(2 * n) - 0.5 * np.eye(n),
        b1=0.4 * random.normal(size=n),
        b2=strength * random.uniform(0.02, 0.1) * random.normal(size=n),
        terms=terms,
        start=0.5 * random.normal(size=n),
        c=random.normal(size=n),
        T=float(random.uniform(1, 2.5)),
    )
    if random.random() < 0.3:
        idle = game.simulate(Strategy.idle(game.T, 1), np.zeros((STEPS, 1)))
        game = replace(game, ceiling=float((game.c @ idle).max()) + 0.01)
    return game
