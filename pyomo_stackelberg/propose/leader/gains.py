"""Feedback gains along the nominal optimum, from Riccati equations whose weights are prices.

Gains shrink the back-offs of the states, and widen those of the inputs. A linearisation gives
both. The nominal problem is solved with those back-offs, and its multipliers weigh the next
Riccati equation, as in the inexact robust optimisation of Messerer and Diehl.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ...problem import Array, Condition
from ..grid import SAMPLES
from ..rows import SLACK_PRICE
from .linearised import Linearised
from .planner import Planner
from .scenarios import Design

logger = logging.getLogger(__name__)

_EFFORTS = 10.0 ** np.arange(1.0, -4.1, -0.5)
"""The weights on the inputs that are tried in turn, relative to those on the states."""
_KEEP_CLOSE = 0.02
"""The weight on all states, relative to the payoff's curvature. It keeps the remainders small."""
_SAFETY = 1.1
"""The linear back-offs are enlarged by this, for what the tubes will add."""
_WORTH_THE_GAIN = 0.02
"""Higher gains must lower the predicted cost of the follower by this share to be preferred."""
_PATIENCE = 3
_LIVELY = 15.0
"""Unless the limits need it, feedback adds at most so many time constants to the horizon.

A faster loop gains less and less, is slow to prove, and would amplify any noise.
"""
_CLEARANCES = (3.0, 2.0, 1.5)
"""The design keeps this many back-offs from the limits, if that costs next to nothing."""


@dataclass(frozen=True, eq=False)
class Tuning:
    design: Design
    """The nominal optimum with the back-offs that the gains need."""
    gains: Array
    """By element: the change of each scaled input with each measurement, in the user's units."""
    back_offs: dict[Condition, Array]
    merit: float
    """The predicted worst payoff, with a price on the limits that fail."""


def _worst_square(form: Array, deviations: Array) -> float:
    """About the most that the follower can make of z' form z / 2, for each pair in turn."""
    values, axes = np.linalg.eigh(form)
    widths = np.abs(axes.swapaxes(-1, -2) @ deviations).sum(-1)
    return float((values * widths**2).sum() / 2)


class _Tuner:
    def __init__(
        self, planner: Planner, design: Design, steered: Sequence[int], measured: ca.SX
    ) -> None:
        self._planner, self._problem = planner, planner.toolkit.problem
        self._steered, self._measured = steered, measured
        self._prices: dict[Condition, Array] = {}
        """For each limit and element, its weight in the Riccati equation."""
        self.about(design)
        self._running, self._final = self.model.curvatures()

    def about(self, design: Design) -> None:
        self.design = design
        self.model = Linearised(self._problem, design, self._steered, self._measured)
        self._normals = {limit: self.model.normals(limit) for limit in self._problem.limits}

    def tried(self, gains: Array) -> Tuning:
        """`gains` are on the model's own scaled measurements."""
        model, shape = self.model, (len(gains), len(SAMPLES))
        deviations, back_offs = model.deviations(gains), {}
        for limit, (normals, direct) in self._normals.items():
            widths = np.abs(np.einsum("si,sij->sj", normals, deviations)).sum(1) + direct
            back_offs[limit] = (_SAFETY * widths).reshape(shape).clip(0, 1e3)
        on_steps = deviations.reshape(*shape, *deviations.shape[1:])[:, 1:].reshape(
            -1, *deviations.shape[1:]
        )
        premium = np.abs(model.payoff_slope() @ deviations[-1]).sum()
        premium += _worst_square(self._final, deviations[-1]) + _worst_square(
            self._running, on_steps
        )
        design = self._planner.with_offsets(self.design, back_offs)
        merit = design.value + premium + SLACK_PRICE * design.excess if design.solved else np.inf
        return Tuning(design, gains / model.sizes, back_offs, float(merit))

    def learn(self, tuning: Tuning) -> None:
        """A back-off b at the price p costs as much as the weight p / b on its variance."""
        for limit, back_offs in tuning.back_offs.items():
            sizes = back_offs.max(1)
            weights = tuning.design.prices[limit] / np.maximum(sizes, sizes.max() / 30 + 1e-9)
            self._prices[limit] = (self._prices.get(limit, weights) + weights) / 2

    def gains(self, effort: float) -> Array:
        model, n, parts = self.model, self._problem.x.numel(), len(SAMPLES) - 1
        size = np.trace(self._final) + np.trace(self._running.sum(0)) or 1.0
        own = (np.arange(n + len(self._steered)) < self._problem.user_states).astype(float)
        diagonal = size * np.diag(_KEEP_CLOSE * own + effort * (np.arange(len(own)) >= n))
        weights = self._running + model.lengths[:, None, None] * diagonal
        final = self._final + size * _KEEP_CLOSE * np.diag(own) / 10
        for limit, prices in self._prices.items():
            normals = self._normals[limit][0].reshape(len(prices), len(SAMPLES), -1)[:, 1:]
            squares = prices[:, None, None, None] * normals[..., None] * normals[:, :, None]
            if limit.when == "end":
                final = final + squares[-1, -1]
            else:
                weights = weights + squares.reshape(weights.shape) / parts
        return model.riccati(weights, final)


def tuned(planner: Planner, nominal: Design, steered: Sequence[int], measured: ca.SX) -> Tuning:
    """From gentle gains to firm ones. They are zero if no feedback seems to pay."""
    tuner, toolkit = _Tuner(planner, nominal, steered, measured), planner.toolkit
    best = tuner.tried(np.zeros((nominal.grid.elements, len(steered), measured.numel())))
    if not toolkit.follower_acts:  # gains then cost nothing, and keep an unstable plant on course
        return tuner.tried(tuner.gains(float(np.median(_EFFORTS))))
    stalls, last, calm = 0, np.inf, tuner.model.activity(best.gains)
    with toolkit.hurried():
        for effort in _EFFORTS:
            activity = tuner.model.activity(gains := tuner.gains(effort))
            if activity > calm + _LIVELY and best.design.feasible and best.gains.any():
                break
            tuning = tuner.tried(gains)
            logger.debug("With an activity of %.3g, the merit is %.6g.", activity, tuning.merit)
            least = _WORTH_THE_GAIN * (min(best.merit, tuning.merit) - nominal.value)
            # A tie goes to gentle feedback, since a narrower tube has smaller remainders.
            if tuning.merit < best.merit + (-least if best.gains.any() else least):
                best = tuning
            stalls, last = (stalls + 1) * (tuning.merit > last - least), min(last, tuning.merit)
            if stalls >= _PATIENCE and best.design.feasible:
                break
            if tuning.design.solved:
                tuner.learn(tuning)
            if tuning.design.feasible:
                tuner.about(tuning.design)
        for factor in _CLEARANCES if best.design.feasible else ():
            wider = {limit: factor * each for limit, each in best.back_offs.items()}
            clear = planner.with_offsets(best.design, wider)
            lost = clear.value - best.design.value
            if clear.feasible and lost < _WORTH_THE_GAIN * (best.merit - nominal.value):
                return replace(best, design=clear)
    return best
