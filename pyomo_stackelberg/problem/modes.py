"""The rates of the linearised dynamics, which decide how fine a mesh must be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from .batch import Batch
from .description import Problem
from .piecewise import Array, Piecewise

_STIFF = 80.0
"""A mode that decays faster than this, and hardly turns meanwhile, needs no elements of its own."""
_USUALLY = 0.8
"""The quantile over time that gives the lasting rate, so that brief spells do not count."""
_TIMES = np.linspace(0, 1, 17)


@dataclass(frozen=True)
class Modes:
    """Rates per horizon, from the eigenvalues of the Jacobian at some points."""

    fastest: float
    lasting: float
    """The fastest rate that is not stiff, leaving out brief spells."""
    growth: float
    """The largest real part."""
    final: float
    """The fastest rate at the final time."""

    @classmethod
    def at(cls, problem: Problem, x: Array, u: Array, w: Array, times: Array) -> Modes:
        p, n = problem, problem.x.numel()
        (A,) = Batch([p.x, p.u, p.w, p.d], [ca.jacobian(p.rate, p.x)])(x, u, w, p.data(times))
        rates = np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0).reshape(-1, n, n))
        stiff = -rates.real > np.maximum(_STIFF, np.abs(rates.imag) / 2)
        sizes = np.abs(rates)
        lasting = np.quantile((sizes * ~stiff).max(1), _USUALLY)
        return cls(
            float(sizes.max()),
            float(lasting),
            float(rates.real.max()),
            float(sizes[times == 1].max()),
        )

    @classmethod
    def near_start(cls, problem: Problem) -> Modes:
        """Return the modes of a scaled problem near its start, before any strategy is known."""
        p, random = problem, np.random.default_rng(0)
        times = _TIMES[::2]
        x, u, w = (random.uniform(-0.5, 0.5, (len(times), s.numel())) for s in (p.x, p.u, p.w))
        return cls.at(p, x / 5, u.clip(p.leader.lower, p.leader.upper), w, times)

    @classmethod
    def along(cls, problem: Problem, strategy: Piecewise, paths: Sequence[Piecewise]) -> Modes:
        """Return the modes of a scaled problem along some trajectories of one strategy."""
        times = np.tile(_TIMES, len(paths))
        x = np.vstack([path(_TIMES) for path in paths])
        w = np.random.default_rng(0).uniform(-0.5, 0.5, (len(times), problem.w.numel()))
        return cls.at(problem, x, strategy(times), w, times)
