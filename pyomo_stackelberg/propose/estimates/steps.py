"""The explicit steps with which tubes are estimated.

Small multipliers make the tube equations stiff. As in a Kalman filter, a step therefore applies
the follower's inputs and the rules as exact jumps, staggered in time, with the drift in between.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from ...problem import Array
from ...problem.batch import Batch, call, dense_function
from ...tubes.equations import (
    Homogeneous,
    Linearisation,
    TubeEquations,
    clipped,
    divide,
    forward_rate,
)
from ...tubes.layout import pack, unpack
from ...tubes.taylor import EXACT

NODES = np.linspace(0, 1, 5)
"""The positions in a step at which the inputs and the data are needed."""
_BATCH_ENTRIES = 50_000
"""Steps run in batches with about this many entries of y, so that a time limit can end them."""


class Recurrence:
    """The recurrence y[k + 1] = step(y[k], varied[k], fixed[k]), with its adjoint."""

    def __init__(
        self, y: ca.SX, varied: ca.SX, fixed: ca.SX, following: ca.SX, check: Callable[[], None]
    ) -> None:
        """`check` is called between batches of steps, and raises once time is up."""
        self._check, self._batch = check, max(_BATCH_ENTRIES // y.numel(), 1)
        self._symbols, self._following = (y, varied, fixed), ca.densify(following)
        self._step = dense_function(self._symbols, [following])
        self._chains: dict[tuple[bool, int], ca.Function] = {}

    @cached_property
    def _adjoint_step(self) -> ca.Function:
        y, varied, fixed = self._symbols
        adjoint, seed = y.sym("adjoint", y.numel()), y.sym("seed", y.numel())
        pulled = ca.jtimes(self._following, ca.vertcat(y, varied), adjoint, True)
        by_y, by_varied = ca.vertsplit(pulled, [0, y.numel(), pulled.numel()])
        return dense_function([adjoint, y, varied, fixed, seed], [by_y + seed, by_varied])

    def _chain(self, adjoint: bool, count: int) -> ca.Function:
        if (adjoint, count) not in self._chains:
            step = self._adjoint_step if adjoint else self._step
            self._chains[adjoint, count] = step.mapaccum(count)
        return self._chains[adjoint, count]

    def _in_batches(self, adjoint: bool, start: Array, *by_step: Array) -> list[Array]:
        """Return each output of the steps or their adjoints, with a row for each step."""
        batches = []
        for first in range(0, len(by_step[0]), self._batch):
            self._check()
            own = [each[first : first + self._batch] for each in by_step]
            batches.append(call(self._chain(adjoint, len(own[0])), start, *own))
            start = batches[-1][0][-1]
        return [np.concatenate(output) for output in zip(*batches, strict=True)]

    def run(self, start: Array, varied: Array, fixed: Array) -> Array:
        return np.vstack([start, self._in_batches(False, start, varied, fixed)[0]])

    def pull_back(self, y: Array, varied: Array, fixed: Array, seeds: Array) -> tuple[Array, Array]:
        """Return the derivatives of sum(seeds * y) with respect to each y[k] and varied[k]."""
        reverse = (each[::-1] for each in (y[:-1], varied, fixed, seeds[:-1]))
        by_y, by_varied = self._in_batches(True, seeds[-1], *reverse)
        return np.vstack([by_y[::-1], seeds[-1]]), by_varied.reshape(varied.shape)[::-1]


def _runge_kutta(rate: Callable[[ca.SX, int], ca.SX], y: ca.SX, node: int, h: ca.SX) -> ca.SX:
    """Take one classical Runge-Kutta step, from NODES[node] to NODES[node + 2]."""
    k1 = rate(y, node)
    k2 = rate(y + h / 2 * k1, node + 1)
    k3 = rate(y + h / 2 * k2, node + 1)
    k4 = rate(y + h * k3, node + 2)
    return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


class Steps:
    """The recurrences of the forward tube, the backward tube and the nominal trajectory.

    Their varied arguments are the leader's inputs at NODES, then any multipliers, then any host
    tube. Their fixed ones are the step's length, the strength, and the data at NODES. A strength
    below 1 bounds the remainders on a narrower tube, which helps to find multipliers under which
    the tube lasts.
    """

    def __init__(self, equations: TubeEquations, check: Callable[[], None]) -> None:
        self._check = check
        self._equations, self._layout, problem = equations, equations.layout, equations.problem
        self._u = [ca.SX.sym("u", problem.u.numel()) for _ in NODES]
        self._d = [ca.SX.sym("d", problem.d.numel()) for _ in NODES]
        self._h, self._strength = ca.SX.sym("h"), ca.SX.sym("strength")
        self._held = ca.SX.sym("remainder", self._layout.n + self._layout.nz)
        self._fixed = ca.vertcat(self._h, self._strength, *self._d)
        path, multipliers = equations.path, equations.multipliers
        rates_read_inputs, rates_read_states = (
            [ca.depends_on(rate, symbols) for rate in path.rates]
            for symbols in (problem.w, self._layout.z)
        )
        on_states = np.append(np.zeros(path.slots.size), np.logical_not(rates_read_inputs))
        on_states[path.slots.beta] = np.logical_not(path.reads_inputs)
        self._rule_part = multipliers * ca.sparsify(ca.DM(on_states))
        self._input_part = multipliers * ca.sparsify(ca.DM(1 - on_states))
        mixed = np.logical_and(
            path.reads_inputs + rates_read_inputs, path.reads_states + rates_read_states
        ).any()
        self._has_rules = bool(on_states.any())
        self._staggered = self._has_rules and not mixed

    def _linearise(self, y: ca.SX, u: ca.SX, d: ca.SX, multipliers: ca.SX) -> Linearisation:
        narrowed = ca.vertcat(y[:-1], self._strength * y[-1])
        return self._equations.path.linearise(narrowed, u, d, ca.densify(multipliers), EXACT)

    def _at_nodes(
        self, build: Callable[[ca.SX, ca.SX, ca.SX], ca.SX]
    ) -> Callable[[ca.SX, int], ca.SX]:
        """Build an expression of (y, u, d) once, and return it as a function of y and a node."""
        y, u, d = self._equations.y, self._equations.problem.u, self._equations.problem.d
        others = [self._equations.multipliers, self._h, self._strength, self._held]
        function = dense_function([y, u, d, *others], [build(y, u, d)])
        return lambda y, node: function(y, self._u[node], self._d[node], *others)

    def _remainder(self, y: ca.SX, u: ca.SX, d: ca.SX) -> ca.SX:
        """Return the remainder's middle in each state, then half its range in each moved one."""
        local = self._linearise(y, u, d, self._input_part)
        return ca.vertcat(local.f - self._centre_rate(y, u, d), local.r)

    def _centre_rate(self, y: ca.SX, u: ca.SX, d: ca.SX) -> ca.SX:
        return self._equations.path.at_centre(y[: self._layout.n], u, d)

    def _drift(self, y: ca.SX, u: ca.SX, d: ca.SX) -> ca.SX:
        local, n = self._linearise(y, u, d, self._input_part), self._layout.n
        if not self._equations.path.affine:
            middle, ranges = ca.vertsplit(self._held, [0, n, self._held.numel()])
            r = ca.project(ranges, local.r.sparsity())
            local = replace(local, f=self._centre_rate(y, u, d) + middle, r=r)
        rate = forward_rate(self._layout, y, local, EXACT)
        if self._staggered:
            rate -= self._spread(y, u, d)
        return rate

    def _spread(self, y: ca.SX, u: ca.SX, d: ca.SX) -> ca.SX:
        """Return the part of the tube's rate that the follower's inputs cause."""
        local = self._linearise(y, u, d, self._input_part)
        spread = local.B @ divide(local.blocks()[2], local.B.T)
        return self._layout.join(ca.SX(self._layout.n, 1), spread, ca.SX(1, 1))

    def _clip(self, y: ca.SX, u: ca.SX, d: ca.SX) -> ca.SX:
        """Return the tube after the rules on its states have clipped it for half a step."""
        form = self._linearise(y, u, d, self._rule_part).blocks()[0]
        return clipped(self._layout, y, self._h / 2 * form)

    @cached_property
    def forward(self) -> Recurrence:
        drift, y = self._at_nodes(self._drift), self._equations.y
        clip = self._at_nodes(self._clip) if self._has_rules else lambda y, _: y
        first = clip(y, 0)
        middle = _runge_kutta(drift, first, 0, self._h / 2)
        spread = self._h * self._at_nodes(self._spread)(middle, 2) if self._staggered else 0
        following = clip(_runge_kutta(drift, middle + spread, 2, self._h / 2), 4)
        if not self._equations.path.affine:
            # The remainder costs most by far, so it is held at its value in the step's middle.
            remainder = self._at_nodes(self._remainder)
            foreseen = ca.substitute(middle + spread / 2, self._held, remainder(first, 0))
            following = ca.substitute(following, self._held, remainder(foreseen, 2))
        varied = ca.vertcat(*self._u, self._equations.multipliers)
        return Recurrence(y, varied, self._fixed, following, self._check)

    @cached_property
    def backward(self) -> Recurrence:
        """The backward tube's step. Its hosts are the forward tube at the step's two ends."""
        varied, _, following = self._backward_step(
            lambda W, middle: _runge_kutta(lambda W, _: middle.drift(W), W, 0, self._h / 2)
        )
        return Recurrence(self._equations.packed_W, varied, self._fixed, following, self._check)

    def _backward_step(
        self, drifted: Callable[[ca.SX, Homogeneous], ca.SX]
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return the varied arguments, the drift's matrix, and the next W.

        `drifted` carries W along the drift for half a step.
        """
        equations, layout, h = self._equations, self._layout, self._h
        hosts = [ca.SX.sym("y", layout.size) for _ in range(2)]

        def local(y: ca.SX, node: int, multipliers: ca.SX) -> Homogeneous:
            return Homogeneous.of(
                layout, y, self._linearise(y, self._u[node], self._d[node], multipliers)
            )

        def ruled(W: ca.SX, host: ca.SX, node: int) -> ca.SX:
            linear = self._linearise(host, self._u[node], self._d[node], self._rule_part)
            return W + h / 2 * Homogeneous.of(layout, host, replace(linear, r=0 * linear.r)).outer

        middle = local((hosts[0] + hosts[1]) / 2, 2, self._input_part)
        W = ruled(unpack(equations.packed_W), hosts[1], 4)
        W = drifted(W, middle)
        gain, R = middle.B.T @ W + middle.mixed, middle.R + h * middle.B.T @ W @ middle.B
        W = unpack(pack(W + h * (middle.outer - gain.T @ divide(ca.densify(R + R.T) / 2, gain))))
        W = ruled(drifted(W, middle), hosts[0], 0)
        varied = ca.vertcat(*self._u, equations.multipliers, *hosts)
        return varied, middle.A, pack(W)

    @cached_property
    def nominal(self) -> Recurrence:
        """The step of the trajectory under an idle follower."""
        p = self._equations.problem
        dynamics = dense_function([p.x, p.u, p.w, p.d], [p.rate])

        def rate(x: ca.SX, node: int) -> ca.SX:
            return dynamics(x, self._u[node], ca.SX.zeros(p.w.numel()), self._d[node])

        following = _runge_kutta(rate, _runge_kutta(rate, p.x, 0, self._h / 2), 2, self._h / 2)
        return Recurrence(p.x, ca.vertcat(*self._u), self._fixed, following, self._check)

    @cached_property
    def remainders(self) -> Batch:
        """The map from (y, u, d) to half the range of each state's remainder."""
        equations, p = self._equations, self._equations.problem
        local = equations.path.linearise(equations.y, p.u, p.d, equations.multipliers, EXACT)
        return Batch([equations.y, p.u, p.d], [self._layout.embed(local.r)])
