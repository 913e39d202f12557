"""Seeded games in which the follower has a constraint on the states, for problem (26)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

Function = Callable[[Sequence[Any]], Any]

RULES = ("ellipsoid", "half-space", "slab", "exponential", "at the end")
_HORIZON = 2.0


def _dot(weights: np.ndarray, x: Sequence[Any]) -> Any:
    return sum(weight * each for weight, each in zip(weights.tolist(), x, strict=True))


def _square(form: np.ndarray, x: Sequence[Any]) -> Any:
    return sum(each * _dot(row, x) for each, row in zip(x, form, strict=True))


def _game(
    rate: Callable[[Sequence[Any], Any, Any], list[Any]],
    start: Sequence[float],
    reach: tuple[float, float],
    rule: Function,
    at_end: bool = False,
) -> ps.Game:
    """Build a game whose payoff is the first state at the end. `reach` bounds the two inputs."""
    m, states = pyo.ConcreteModel(), range(len(start))
    m.t = dae.ContinuousSet(bounds=(0, _HORIZON))
    m.x = pyo.Var(states, m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.u, m.w = (pyo.Var(m.t, bounds=(-most, most)) for most in reach)

    def x(t: float) -> list[Any]:
        return [m.x[i, t] for i in states]

    m.ode = pyo.Constraint(
        states, m.t, rule=lambda m, i, t: m.dx[i, t] == rate(x(t), m.u[t], m.w[t])[i]
    )
    if at_end:
        m.rule = pyo.Constraint(expr=rule(x(_HORIZON)) <= 0)
    else:
        m.rule = pyo.Constraint(m.t, rule=lambda m, t: rule(x(t)) <= 0)
    for i in states:
        m.x[i, 0].fix(start[i])
    m.payoff = pyo.Objective(expr=m.x[0, _HORIZON])
    return ps.Game(m, leader=m.u, follower=m.w, follower_constraints=m.rule)


def dense_game(states: int, seed: int = 7) -> ps.Game:
    """Return a linear game with full matrices and one full ellipsoid as the rule."""
    random, n = np.random.default_rng(seed), states
    A, B, root = (random.normal(size=shape) / np.sqrt(n) for shape in ((n, n), (n, 2), (n, n)))
    form = root @ root.T + 0.5 * np.eye(n)
    return _game(
        lambda x, u, w: [_dot(A[i], x) + _dot(B[i], [u, w]) for i in range(n)],
        [0.0] * n,
        (0.1, 2.0),
        lambda x: _square(form, x) - 1,
    )


def _paths(rate: Callable[..., list[Any]], start: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the states under an idle leader, by state, time and reply.

    They only serve to place a rule, so Euler's method is accurate enough.
    """
    x, path = np.tile(start[:, None], len(inputs)), []
    for w in inputs.T:
        x = x + _HORIZON / inputs.shape[1] * np.array(rate(x, 0.0, w, np.sin))
        path.append(x)
    return np.stack(path, axis=1)


def ruled_game(seed: int) -> ps.Game:
    """Return a game with two or three states, whose dynamics are nonlinear if the seed is odd.

    The rule leaves an idle follower legal, and forbids the reply that would otherwise be worst.
    """
    random, kind = np.random.default_rng(seed), RULES[seed // 2 % len(RULES)]
    n = int(random.integers(2, 4))
    A, B = random.normal(size=(n, n)) / np.sqrt(n) - 0.5 * np.eye(n), random.normal(size=(n, 2))
    B /= np.linalg.norm(B, axis=0)
    start, reach = random.uniform(-0.2, 0.2, n), (0.1, random.uniform(0.4, 0.7))
    term, (row, i, j) = random.integers(3), random.integers(n, size=3)
    strength = seed % 2 * random.choice([-1, 1]) * random.uniform(0.15, 0.3)

    def rate(x: Sequence[Any], u: Any, w: Any, sin: Any = pyo.sin) -> list[Any]:
        rates = [_dot(A[k], x) + _dot(B[k], [u, w]) for k in range(n)]
        if strength:
            rates[row] += strength * (sin(2 * x[i]) / 2, x[i] * x[j], x[i] ** 3)[term]
        return rates

    # The idle reply, and then all that switch once between the bounds.
    switching = np.where(np.arange(100) < np.arange(0, 100, 5)[:, None], -1, 1) * reach[1]
    paths = _paths(rate, start, np.vstack([np.zeros(100), switching, -switching]))
    worst = paths[:, :, paths[0, -1].argmax()]
    root, normal = random.normal(size=(n, n)) / np.sqrt(n), random.normal(size=n)
    away = worst[:, -1] - paths[:, -1, 0]
    normal = normal / np.linalg.norm(normal) + 1.5 * away / np.linalg.norm(away)
    form = root @ root.T + 0.5 * np.eye(n)

    def shape(x: Sequence[Any], exp: Any = pyo.exp) -> Any:
        if kind in ("ellipsoid", "at the end"):
            return _square(form, x)
        along = _dot(normal, x)
        return exp(along / 2) if kind == "exponential" else along**2 if kind == "slab" else along

    times = slice(-1, None) if kind == "at the end" else slice(None)
    idle, wanted = (shape(each[:, times], np.exp).max() for each in (paths[:, :, 0], worst))
    level = float(idle + random.uniform(0.4, 0.7) * abs(wanted - idle))
    return _game(
        rate,
        start.tolist(),
        reach,
        lambda x: shape(x) - level,
        kind == "at the end",
    )
