"""Linear games as matrices, and their true worst cases by convex programming.

The oracle shares no code with the package: it discretises exactly and calls Clarabel.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps


@dataclass(frozen=True)
class Strategy:
    """The leader's inputs, with one row of `values` for each piece."""

    breaks: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, result: ps.Result) -> Strategy:
        middles = (result.mesh[1:] + result.mesh[:-1]) / 2
        return cls(
            result.mesh, np.column_stack([each(middles) for each in result.strategy.values()])
        )

    @classmethod
    def idle(cls, horizon: float, inputs: int) -> Strategy:
        return cls(np.array([0, horizon]), np.zeros((1, inputs)))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.breaks[1:-1], times)]


@dataclass(frozen=True)
class LinearGame:
    """x' = A x + B1 u + B2 w from x = 0, with |u| <= 1, |w| <= 1 and the payoff c'x(T)."""

    A: np.ndarray
    B1: np.ndarray
    B2: np.ndarray
    c: np.ndarray
    T: float
    half_spaces: Sequence[np.ndarray] = ()
    """The follower keeps a'x <= 1."""
    ellipsoids: Sequence[np.ndarray] = ()
    """The follower keeps |L x| <= 1. One row makes a slab."""
    limits: Sequence[tuple[np.ndarray, float]] = field(default=())
    """The leader keeps a'x <= b."""
    round_inputs: bool = False
    """Whether w lies in a ball rather than a box."""

    def build(self) -> ps.Game:
        m = pyo.ConcreteModel()
        m.t = dae.ContinuousSet(bounds=(0, self.T))
        m.x = pyo.Var(range(len(self.A)), m.t)
        m.dx = dae.DerivativeVar(m.x)
        m.u, m.w = (pyo.Var(range(B.shape[1]), m.t, bounds=(-1, 1)) for B in (self.B1, self.B2))

        def dot(row: np.ndarray, variable: Any, t: float) -> Any:
            return sum(value * variable[k, t] for k, value in enumerate(row.tolist()))

        @m.Constraint(range(len(self.A)), m.t)
        def ode(m: Any, i: int, t: float) -> Any:
            inputs = dot(self.B1[i], m.u, t) + dot(self.B2[i], m.w, t)
            return m.dx[i, t] == dot(self.A[i], m.x, t) + inputs

        @m.Constraint(range(len(self.half_spaces)), m.t)
        def half_space(m: Any, k: int, t: float) -> Any:
            return dot(self.half_spaces[k], m.x, t) <= 1

        @m.Constraint(range(len(self.ellipsoids)), m.t)
        def ellipsoid(m: Any, k: int, t: float) -> Any:
            return sum(dot(row, m.x, t) ** 2 for row in self.ellipsoids[k]) <= 1

        @m.Constraint(range(len(self.limits)), m.t)
        def limit(m: Any, k: int, t: float) -> Any:
            return dot(self.limits[k][0], m.x, t) <= self.limits[k][1]

        if self.round_inputs:
            m.ball = pyo.Constraint(m.t, rule=lambda m, t: sum(w**2 for w in m.w[:, t]) <= 1)
        m.x[:, 0].fix(0)
        m.payoff = pyo.Objective(expr=dot(self.c, m.x, self.T))
        rules = [rule for rule in (m.half_space, m.ellipsoid) if len(rule)]
        return ps.Game(m, leader=[m.u], follower=[m.w], follower_constraints=rules)

    def worst(
        self, strategy: Strategy, direction: np.ndarray, share: float = 1.0, steps: int = 240
    ) -> float:
        """The greatest direction'x at the time `share * T` over legal replies, or NaN."""
        import cvxpy as cp  # slow to import, and not to be counted in the timings
        from scipy.linalg import expm
        from scipy.sparse import block_diag

        times = np.union1d(np.linspace(0, self.T, steps + 1).round(10), strategy.breaks.round(10))
        n, inputs, steps = len(self.A), np.hstack([self.B1, self.B2]), len(times) - 1
        generator = np.zeros((n + inputs.shape[1],) * 2)
        generator[:n] = np.hstack([self.A, inputs])
        transition = block_diag([expm(h * generator)[:n] for h in np.diff(times)])
        x, w = cp.Variable((steps + 1, n)), cp.Variable((steps, self.B2.shape[1]))
        before = cp.hstack([x[:-1], strategy((times[1:] + times[:-1]) / 2), w])
        rows = [x[0] == 0, cp.vec(x[1:], "C") == transition @ cp.vec(before, "C"), w <= 1, w >= -1]
        rows += [x @ a <= 1 for a in self.half_spaces]
        rows += [cp.norm(x @ L.T, axis=1) <= 1 for L in self.ellipsoids]
        rows += [cp.norm(w, axis=1) <= 1] * self.round_inputs
        objective = cp.Maximize(x[np.abs(times - share * self.T).argmin()] @ direction)
        try:
            return float(cp.Problem(objective, rows).solve(cp.CLARABEL, canon_backend="SCIPY"))
        except cp.SolverError:  # where the legal replies have almost no interior
            return np.nan


def random_linear_game(seed: int, most_states: int = 8) -> LinearGame:
    """A game in which u = 0 is feasible, with constraints placed where they tend to matter."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, most_states + 1))
    A = random.normal(size=(n, n)) / np.sqrt(n) - random.uniform(0, 0.5) * np.eye(n)
    B1, B2 = (random.normal(size=(n, random.integers(1, 3))) for _ in range(2))
    game = LinearGame(A, 0.5 * B1, B2, random.normal(size=n), float(random.uniform(1, 3)))
    game = replace(game, round_inputs=B2.shape[1] == 2 and random.random() < 0.5)

    idle = Strategy.idle(game.T, B1.shape[1])

    def cutting() -> np.ndarray:
        """A direction, scaled so that the follower could reach well beyond 1 along it."""
        direction = random.normal(size=n) + game.c * random.random()
        return direction / (random.uniform(0.3, 0.8) * game.worst(idle, direction, steps=20))

    half_spaces = [cutting() for _ in range(random.choice([0, 0, 1, 2]))]
    sizes = random.choice([1, 2, n], random.choice([0, 0, 1]))
    ellipsoids = [np.array([cutting() for _ in range(rows)]) / np.sqrt(rows) for rows in sizes]
    game = replace(game, half_spaces=half_spaces, ellipsoids=ellipsoids)
    if random.random() < 0.5:
        direction = random.normal(size=n)
        reach = max(game.worst(idle, direction, share, 40) for share in np.linspace(0.1, 1, 10))
        game = replace(game, limits=[(direction, reach * random.uniform(1.1, 1.5) + 0.01)])
    return game
