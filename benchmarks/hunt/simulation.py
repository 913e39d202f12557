"""Plays a plant with SciPy, sharing no code with the package or with the closed forms."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from .plant import Plant, Play


@dataclass(frozen=True)
class Trajectory:
    plant: Plant
    points: list[SimpleNamespace]
    """At each of the integrator's steps, which hold every break."""

    def state(self, t: float) -> np.ndarray:
        nearest = min(self.points, key=lambda point: abs(point.t - t))
        return np.array([getattr(nearest, name) for name in self.plant.start])

    def output(self) -> float:
        """The largest while the limit applies."""
        opens, closes = self.plant.window or (self.plant.horizon,) * 2
        return max(self.plant.output(point) for point in self.points if opens <= point.t <= closes)

    def is_legal(self) -> bool:
        points = self.points[-1:] if self.plant.rule_at_end else self.points
        return not self.plant.rule or max(map(self.plant.rule, points)) <= 1e-10

    def violation(self) -> float:
        """Of the bounds and the terminal equalities, relative to each state's largest value."""
        shares = [0.0]
        for name in self.plant.start:
            values = np.array([getattr(point, name) for point in self.points])
            size = np.abs(values).max() or 1
            if name in self.plant.nonnegative:
                shares.append(-values.min() / size)
            if name in self.plant.targets:
                shares.append(abs(values[-1] - self.plant.targets[name]) / size)
        return max(shares)


def simulate(plant: Plant, strategy: Play, reply: Play, breaks: Iterable[float] = ()) -> Trajectory:
    inputs = {name: value for name, value in (strategy | reply).items() if name not in plant.start}

    def point(t: float, x: Any) -> SimpleNamespace:
        values = {name: value(t) if callable(value) else value for name, value in inputs.items()}
        states = dict(zip(plant.start, x, strict=True))
        return SimpleNamespace(t=t, exp=math.exp, **values, **states)

    def rates(t: float, x: Any, begin: float, end: float) -> Any:
        # Stay just inside the piece, so that a jump at either end is read from the right side.
        inset = 1e-14 * plant.horizon
        return plant.rates(point(min(max(t, begin + inset), end - inset), x))

    inner = {t for t in (*plant.breaks, *breaks) if 0 < t < plant.horizon}
    x = [float(reply.get(name, start)) for name, start in plant.start.items()]
    # A state that starts away from 0 may fall by e^-30 and return, so its error stays relative.
    floors = [1e-28 if start else 1e-15 for start in x]
    points = []
    for piece in pairwise([0, *sorted(inner), plant.horizon]):
        run = solve_ivp(rates, piece, x, "DOP853", args=piece, rtol=1e-13, atol=floors)
        if not run.success:
            raise ArithmeticError(run.message)
        points += map(point, run.t, run.y.T)
        x = run.y[:, -1]
    return Trajectory(plant, points)
