"""Random legal replies, simulated many at a time."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..problem import Array, Condition, Piecewise
from ..problem.batch import dense_function
from ..problem.integration import Diverged, Flow
from ..problem.piecewise import merge_breaks
from ..propose.evidence import Reply
from ..propose.evidence.plays import Play, Simulator
from ..propose.evidence.scan import POINTS, ceiling, cell_times, cells

_BATCH_STATES = 400
"""Replies are integrated together, as one system of up to this many states."""
_ROUNDS = 6
"""A reply that is still not legal after this many attempts is replaced by the witness."""
_ACCURACY = 1e-11
"""The integrator's tolerance. Samples must stay inside bounds that are padded by only 1e-9."""
_LOCAL = cell_times(*cells(np.array([0.0, 1.0])))[0]


def _draw(random: np.random.Generator, count: int, mesh: Array, inputs: int) -> Array:
    """Draw slow waves, some of them clipped into bang-bang, which reach the edge of the tube."""
    middles = (mesh[1:] + mesh[:-1]) / 2
    waves = np.cos(np.pi * np.arange(6)[:, None] * middles)
    weights = random.normal(size=(count, inputs, 6)) / (1 + np.arange(6)) ** random.uniform(
        0, 2, (count, 1, 1)
    )
    gain = np.exp(random.uniform(-1, 4, (count, 1, 1)))
    reach = 1 - 0.05 * random.random((count, inputs, 1)) ** 3  # keeps saturated draws distinct
    return (reach * np.clip(gain * weights @ waves, -1, 1)).transpose(0, 2, 1)


class Sampler:
    """Draws inputs at random, and pulls those that break a rule towards the witness."""

    def __init__(
        self, simulator: Simulator, witness: Play, response: Reply, mesh: Array, count: int
    ) -> None:
        p = simulator.problem
        self._simulator, self._count = simulator, count
        self._witness, self._response = witness, response
        self._mesh = merge_breaks(mesh, witness.reply.inputs.breaks, response.inputs.breaks)
        self._batch = min(count, max(_BATCH_STATES // p.x.numel(), 1))
        x, w = ca.SX.sym("x", p.x.numel(), self._batch), ca.SX.sym("w", p.w.numel(), self._batch)
        rate = dense_function([p.x, p.u, p.w, p.d], [p.rate])
        rates = [rate(x[:, k], p.u, w[:, k], p.d) for k in range(self._batch)]
        together = dense_function([ca.vec(x), p.u, ca.vec(w), p.d], [ca.vertcat(*rates)])
        self._flow = Flow(together, _ACCURACY)

    def sample(self, seed: int | None) -> list[Play]:
        p, random, count = self._simulator.problem, np.random.default_rng(seed), self._count
        middles = (self._mesh[1:] + self._mesh[:-1]) / 2
        w = _draw(random, count, self._mesh, p.w.numel())
        v = np.clip(random.uniform(-1.5, 1.5, (count, p.v.numel())), -1, 1)
        # Some start near the best response, since the worst cases are the ones of interest.
        near = np.where(np.arange(count) % 5 == 4, random.uniform(0.6, 1, count), 0)
        w += near[:, None, None] * (self._response.inputs(middles) - w)
        v += near[:, None] * (self._response.constants - v)
        safe_w, safe_v = self._witness.reply.inputs(middles), self._witness.reply.constants
        plays: dict[int, Play] = {}
        for attempt in range(_ROUNDS):
            pending = np.array([k for k in range(count) if k not in plays], int)
            for first in range(0, len(pending), self._batch):
                batch = np.resize(pending[first : first + self._batch], self._batch)
                legal, shares = self._simulate(w[batch], v[batch])
                plays |= {int(batch[k]): play for k, play in legal.items()}
                shares *= 0.98 * 0.7**attempt
                w[batch] = safe_w + shares[:, None, None] * (w[batch] - safe_w)
                v[batch] = safe_v + shares[:, None] * (v[batch] - safe_v)
        return [plays.get(k, self._witness) for k in range(count)]

    def _simulate(self, w: Array, v: Array) -> tuple[dict[int, Play], Array]:
        """Simulate a batch, and return its legal plays by position, and a share for each reply.

        If the rules are convex, the reply becomes legal at that share of its distance from the
        witness.
        """
        simulator, p, count = self._simulator, self._simulator.problem, self._batch
        strategy, n = self._witness.strategy, p.x.numel()
        inputs = Piecewise.steps(self._mesh, w.transpose(1, 0, 2).reshape(w.shape[1], -1))
        (start,) = simulator.start(np.tile(strategy(0.0), (count, 1)), v)
        try:
            path = self._flow.run(start.ravel(), [strategy, inputs, p.data])
        except Diverged:
            return {}, np.full(count, 0.5)
        legal, shares = np.ones(count, bool), np.ones(count)
        for rule, values, safe in self._rule_values(path, inputs, v):
            cell_values = values.reshape(count, -1, len(POINTS)) if rule.when == "path" else None
            worst = values[:, 0] if cell_values is None else ceiling(cell_values).max(1)
            legal &= worst <= simulator.allowance(rule)
            room = np.maximum(-safe, 1e-12)
            shares = np.fmin(shares, (room / (room + np.maximum(values, 0))).min(1))
        plays = {}
        for k in np.flatnonzero(legal).tolist():
            reply = Reply(v[k], Piecewise.steps(self._mesh, w[k]))
            plays[k] = Play(strategy, reply, path.select(slice(k * n, (k + 1) * n)))
        return plays, shares

    def _rule_values(
        self, path: Piecewise, inputs: Piecewise, v: Array
    ) -> Iterator[tuple[Condition, Array, Array]]:
        """Yield each rule with its values by reply and time, and the witness's values by time."""
        simulator, p, count = self._simulator, self._simulator.problem, self._batch
        if not p.rules:
            return
        times, within = cell_times(*cells(path.breaks))
        rows = len(times) * count
        x = (chebvander(2 * _LOCAL - 1, path.degree) @ path.coefficients).reshape(rows, -1)
        w = inputs(times, within).reshape(rows, p.w.numel())
        u, d = (
            np.repeat(each(times, within), count, axis=0)
            for each in (self._witness.strategy, p.data)
        )
        for rule in p.rules:
            (values,) = simulator.evaluator(rule)(x, u, w, np.tile(v, (len(times), 1)), d)
            when = {"path": slice(None), "start": slice(1), "end": slice(-1, None)}[rule.when]
            safe = simulator.values(self._witness, rule, times[when], within[when])
            yield rule, values.reshape(len(times), count).T[:, when], safe
