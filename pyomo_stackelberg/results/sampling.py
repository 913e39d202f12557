"""Random legal replies, simulated many at a time."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..certify import Reply
from ..certify.plays import Play, Referee
from ..certify.scan import POINTS, ceiling, cell_times, cells
from ..problem import Array, Piecewise
from ..problem.batch import dense_function
from ..problem.integration import Diverged, Flow
from ..problem.piecewise import merge_breaks

_BATCH_STATES = 400
_SHARES = (1.0, 0.7, 0.45, 0.25, 0.1, 0.03, 0.005)
"""An illegal draw is pulled towards a legal reply, keeping these shares of itself in turn."""


def _draw(random: np.random.Generator, count: int, mesh: Array, inputs: int) -> Array:
    """Slow waves, some of them clipped into bang-bang: those reach the edge of the tube."""
    middles = (mesh[1:] + mesh[:-1]) / 2
    waves = np.cos(np.pi * np.arange(6)[:, None] * middles)
    weights = random.normal(size=(count, inputs, 6)) / (1 + np.arange(6)) ** random.uniform(
        0, 2, (count, 1, 1)
    )
    gain = np.exp(random.uniform(-1, 4, (count, 1, 1)))
    return np.clip(gain * weights @ waves, -1, 1).transpose(0, 2, 1)


class Sampler:
    def __init__(self, referee: Referee, anchors: Sequence[Play], mesh: Array, count: int) -> None:
        """`anchors` are legal plays under one strategy."""
        p = referee.problem
        self._referee, self._anchors, self._strategy = referee, anchors, anchors[0].strategy
        self._mesh = merge_breaks(mesh, *(play.reply.inputs.breaks for play in anchors))
        self._batch = min(count, max(_BATCH_STATES // p.x.numel(), 1))
        x, w = ca.SX.sym("x", p.x.numel(), self._batch), ca.SX.sym("w", p.w.numel(), self._batch)
        rate = dense_function([p.x, p.u, p.w, p.d], [p.rate])
        rates = [rate(x[:, k], p.u, w[:, k], p.d) for k in range(self._batch)]
        self._flow = Flow(
            dense_function([ca.vec(x), p.u, ca.vec(w), p.d], [ca.vertcat(*rates)]), 1e-11
        )

    def sample(self, count: int, seed: int | None) -> list[Play]:
        p, random = self._referee.problem, np.random.default_rng(seed)
        middles = (self._mesh[1:] + self._mesh[:-1]) / 2
        inputs = _draw(random, count, self._mesh, p.w.numel())
        constants = np.clip(random.uniform(-1.5, 1.5, (count, p.v.numel())), -1, 1)
        choice = random.integers(len(self._anchors), size=count)
        anchor_inputs = np.array([play.reply.inputs(middles) for play in self._anchors])
        anchor_constants = np.array([play.reply.constants for play in self._anchors])
        plays: dict[int, Play] = {}
        for share in _SHARES:
            pending = np.array([k for k in range(count) if k not in plays], int)
            for first in range(0, len(pending), self._batch):
                batch = np.resize(pending[first : first + self._batch], self._batch)
                w = share * inputs[batch] + (1 - share) * anchor_inputs[choice[batch]]
                v = share * constants[batch] + (1 - share) * anchor_constants[choice[batch]]
                plays |= {int(batch[k]): play for k, play in self._legal(w, v).items()}
        return [plays.get(k, self._anchors[choice[k]]) for k in range(count)]

    def _legal(self, w: Array, v: Array) -> dict[int, Play]:
        referee, p, count = self._referee, self._referee.problem, self._batch
        inputs = Piecewise.steps(self._mesh, w.transpose(1, 0, 2).reshape(w.shape[1], -1))
        (start,) = referee.start(np.tile(self._strategy(0.0), (count, 1)), v)
        try:
            path = self._flow.run(start.ravel(), [self._strategy, inputs, p.data]).path
        except Diverged:
            return {}
        legal = np.ones(count, bool)
        times, within = cell_times(*cells(path.breaks))
        if p.rules:
            rows = len(times) * count
            x, w_now = (
                each(times, within).reshape(rows, each.size // count) for each in (path, inputs)
            )
            u, d = (
                np.repeat(each(times, within), count, axis=0) for each in (self._strategy, p.data)
            )
            arguments = x, u, w_now, np.tile(v, (len(times), 1)), d
        for rule in p.rules:
            values = referee.evaluator(rule)(*arguments)[0].reshape(len(times), count)
            if rule.when == "path":
                worst = ceiling(values.T.reshape(count, -1, len(POINTS))).max(1)
            else:
                worst = values[-1 if rule.when == "end" else 0]
            legal &= worst <= referee.allowance(rule)
        n = p.x.numel()
        return {
            int(k): Play(
                self._strategy,
                Reply(v[k], Piecewise.steps(self._mesh, w[k])),
                path.select(slice(k * n, (k + 1) * n)),
            )
            for k in np.flatnonzero(legal)
        }
