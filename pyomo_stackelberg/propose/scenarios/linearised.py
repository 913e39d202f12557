"""Linearises a game along a design, to compute gains and predict their effect, in scaled units."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...problem import Array, Condition, Problem
from ...problem.batch import Batch
from .. import TINY
from ..grid import SAMPLES
from .problem import Design

PARTS = len(SAMPLES) - 1
"""The number of steps in an element. Each runs from one sample to the next."""

# The covariance from which states that are not measured are estimated:
_CORRELATION = 0.1
"""A follower's input counts as noise that is correlated over this share of the horizon."""
_FLOOR = 1e-2
"""Every state is taken to be disturbed by this share, so that no unstable mode is overlooked."""
_START_IN_SIZE, _FLOOR_AT_START = 100, 10
"""The start acts only once, so its part in the floor and the floor's in it are divided by these."""
_OUTPUT_PASSES = 8
"""Gains and covariance are updated in turn this often, since that need not converge."""

# Guards against overflow and division by zero:
_LARGEST, _LARGEST_FORM = 1e12, 1e100
"""Transitions and quadratic forms are clipped to these, so that an unstable loop stays finite."""


def _positive_part(matrices: Array) -> Array:
    """Return symmetric matrices with their negative eigenvalues set to zero."""
    values, axes = np.linalg.eigh(matrices)
    return np.asarray((axes * values.clip(0)[..., None, :]) @ axes.swapaxes(-1, -2))


def _held(A: Array, B: Array, lengths: Array) -> tuple[Array, Array]:
    """Return the transition of each step, and the effect of inputs that are held over it."""
    from scipy.linalg import expm  # slow to import

    steps, n, m = B.shape
    Z = np.concatenate([np.dstack([A, B]), np.zeros((steps, m, n + m))], axis=1)
    E = np.nan_to_num(expm(Z * lengths[:, None, None])).clip(-_LARGEST, _LARGEST)
    return E[:, :n, :n], E[:, :n, n:]


class Linearised:
    """The system dx/dt = A x + B u + E w with measurements C x, constant on each step.

    Here u holds only the inputs that feedback steers, and z stands for (x, u).
    """

    def __init__(
        self, problem: Problem, design: Design, steered: Sequence[int], measured: ca.SX
    ) -> None:
        p, grid, nominal = problem, design.grid, design.scenarios[0]
        self._problem, self._design, self._n = p, design, p.x.numel()
        self._z = z = ca.vertcat(p.x, p.u[list(steered)])
        self._signals = nominal.states, design.strategy, nominal.reply.inputs, p.data
        self.lengths = np.repeat(grid.lengths / PARTS, PARTS)
        middles = (SAMPLES[1:] + SAMPLES[:-1]) / 2
        self._A, self._B, self._E, self._C = (
            self._slopes(each, by, middles)
            for each, by in ((p.rate, p.x), (p.rate, z[self._n :]), (p.rate, p.w), (measured, p.x))
        )
        self.sizes = np.linalg.norm(self._C, axis=2).max(0) + TINY
        """What each measurement is divided by."""
        self._C = self._C / self.sizes[:, None]
        start = Batch([p.u, p.v], [ca.jacobian(p.start, p.v).T])
        first = start(design.strategy([0.0]), nominal.reply.constants[None])[0]
        self._start = first.reshape(self._n, p.v.numel())
        self._Phi, effects = _held(self._A, np.dstack([self._B, self._E]), self.lengths)
        self._Gamma, self._pushes = np.split(effects, [len(steered)], axis=2)

    def _at(self, expression: ca.SX, local: Array) -> Array:
        """Evaluate a matrix along the nominal trajectory, at these positions in each element."""
        p, grid = self._problem, self._design.grid
        count = grid.elements * len(local)
        points = [grid.values(each, local).reshape(count, each.size) for each in self._signals]
        (values,) = Batch([p.x, p.u, p.w, p.d], [expression.T])(*points)
        return np.nan_to_num(values, posinf=0, neginf=0).reshape(count, *expression.shape)

    def _slopes(self, expression: ca.SX, by: ca.SX, local: Array) -> Array:
        return self._at(ca.jacobian(expression, by), local)

    def normals(self, limit: Condition) -> tuple[Array, Array]:
        """Return a limit's gradient in z at each sample, and the most that w adds to it there."""
        by_w = self._slopes(limit.expression, self._problem.w, SAMPLES)
        return self._slopes(limit.expression, self._z, SAMPLES)[:, 0], np.abs(by_w).sum((1, 2))

    def is_curved(self, limit: Condition) -> bool:
        return not ca.is_linear(limit.expression, self._z)

    def bends(self, limit: Condition) -> Array:
        """Return the convex part of a limit's Hessian in z, at each sample."""
        return _positive_part(self._at(ca.hessian(limit.expression, self._z)[0], SAMPLES))

    def curvatures(self) -> tuple[Array, Array]:
        """Return the convex part of the Lagrangian's Hessian in z, by step and at the end."""
        p, design, size = self._problem, self._design, self._z.numel()
        grid = design.grid
        by_state = self._slopes(ca.vec(ca.jacobian(p.rate, self._z).T), self._z, grid.nodes)
        by_state = by_state.reshape(grid.elements, len(grid.nodes), self._n, size, size)
        running = -np.einsum("eki,ekiab->eab", design.costates, by_state)
        running *= (grid.lengths / PARTS)[:, None, None]
        final = self._at(ca.hessian(p.payoff, self._z)[0], np.ones(1))[-1]
        return np.repeat(_positive_part(running), PARTS, axis=0), _positive_part(final)

    def _spreads(self, gains: Array) -> Array:
        """Return the states' covariance at the start of each step, under gains on all states."""
        intensity = (_CORRELATION / self.lengths)[:, None, None]
        noise = self._pushes @ self._pushes.swapaxes(1, 2) * intensity
        carried = self._Phi - np.eye(self._n)
        drift = (carried @ self._start / self.lengths[:, None, None]) ** 2
        size = np.trace(noise.sum(0)) + np.median(drift.sum((1, 2)))
        size += (self._start**2).sum() / _START_IN_SIZE
        floor = _FLOOR * (size or 1) / self._n * np.eye(self._n)
        spreads = [self._start @ self._start.T + floor / _FLOOR_AT_START]
        for k, length in enumerate(self.lengths[:-1]):
            closed = self._Phi[k] + self._Gamma[k] @ gains[k]
            spread = closed @ spreads[-1] @ closed.T + noise[k] + length * floor
            spreads.append(spread.clip(-_LARGEST_FORM, _LARGEST_FORM))
        return np.array(spreads)

    def _backward_pass(self, weights: Array, final: Array, seen: Array | None) -> Array:
        """Return the Riccati recursion's gains on all states, by step.

        `seen` maps the states to their estimate from the measurements. If None, all are known.
        """
        n, P, gains = self._n, final[: self._n, : self._n], []
        for k in reversed(range(len(weights))):
            step = np.hstack([self._Phi[k], self._Gamma[k]])
            H = weights[k] + step.T @ P @ step
            gain = -np.linalg.lstsq(H[n:, n:], H[n:, :n], rcond=None)[0]
            gains.append(gain if seen is None else gain @ seen[k])
            closing = np.vstack([np.eye(n), gains[-1]])
            P = (closing.T @ H @ closing).clip(-_LARGEST_FORM, _LARGEST_FORM)
        return np.array(gains[::-1])

    def riccati(self, weights: Array, final: Array) -> Array:
        """Return gains on the measurements, by element, that make these quadratics in z small.

        Gains on states that are not measured go to their best estimate from those that are. That
        changes the estimate in turn, as in the method of Levine and Athans.
        """
        gains, C = self._backward_pass(weights, final, None), self._C
        for _ in range(_OUTPUT_PASSES if C.shape[1] < self._n else 1):
            spread = self._spreads(gains) @ C.swapaxes(1, 2)
            gains = self._backward_pass(weights, final, spread @ np.linalg.pinv(C @ spread) @ C)
        on_outputs = gains @ np.linalg.pinv(C)
        return np.asarray(on_outputs.reshape(-1, PARTS, *on_outputs.shape[1:]).mean(1))

    def activity(self, gains: Array) -> float:
        """Return how many time constants or radians the closed loop's fastest mode runs through."""
        closed = self._A + self._B @ np.repeat(gains, PARTS, axis=0) @ self._C
        return float(self.lengths @ np.abs(np.linalg.eigvals(np.nan_to_num(closed))).max(1))

    def deviations(self, gains: Array) -> Array:
        """Return the matrices that map the follower's constants and inputs to z at each sample."""
        elements, inputs, constants = len(gains), self._E.shape[2], self._start.shape[1]
        K = np.repeat(gains, PARTS, axis=0) @ self._C
        Phi, pushes = _held(self._A + self._B @ K, self._E, self.lengths)
        x = [np.pad(self._start, [(0, 0), (0, elements * inputs)])]
        for k, (transition, push) in enumerate(zip(Phi, pushes, strict=True)):
            x.append((transition @ x[-1]).clip(-_LARGEST, _LARGEST))
            first = constants + k // PARTS * inputs
            x[-1][:, first : first + inputs] += push
        nodes = PARTS * np.arange(elements)[:, None] + np.arange(PARTS + 1)
        steps = np.minimum(nodes, nodes[:, -2:-1]).ravel()
        states = np.array(x)[nodes.ravel()]
        return np.concatenate([states, K[steps] @ states], axis=1)

    def payoff_slope(self) -> Array:
        return self._slopes(self._problem.payoff, self._z, np.ones(1))[-1, 0]
