"""Feedback gains along the nominal optimum, from Riccati equations.

Gains shrink the back-offs of the states, and widen those of the inputs. A linearisation predicts
both, and the nominal problem is solved with them. First the weight of the inputs is lowered step
by step. Then each limit that binds gets a weight of its own, from its multipliers.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...problem import Array, Condition
from ..grid import SAMPLES
from ..pinches import pinches
from ..rows import SLACK_PRICE
from .linearised import PARTS, Linearised
from .planner import Planner
from .problem import Design

logger = logging.getLogger(__name__)

# The weights that are the same at all times, relative to the payoff's curvature:
_EFFORTS = 10.0 ** np.arange(1.0, -4.1, -0.5)
"""These weights on the inputs are tried in turn, from gentle feedback to strong."""
_CLOSENESSES = (0.02, 1.0)
"""These weights on all states are tried. The larger spreads the gains more evenly over time."""
_FINAL_DIVISOR = 10
"""The states' weight is divided by this at the final time, to keep the last gains moderate."""

# The weights of the limits:
_REWEIGHTINGS = 12
"""They are updated at most this often, since each update costs a solve."""
_RISE, _FALL = 3.0, 1.5
"""An update raises or lowers a weight by at most these factors, which damps oscillation."""
_WIDEST_RATIO = 30
"""A back-off counts as at least its limit's largest over this, so that no weight explodes."""
_SMOOTHING = (0.25, 0.5, 0.25)
"""A weight is shared with the neighbouring elements, since the peak moves when the gains do."""

# Judging gains:
_SAFETY = 1.1
"""The linear back-offs are enlarged by this factor, for what the tubes will add."""
_WORTH_THE_GAIN = 0.02
"""Other gains must lower the predicted cost of the follower by this share to be preferred."""
_LIVELY = 15.0
"""Unless the limits need it, feedback adds at most this many time constants to the horizon.

A faster loop gains less and less, is slow to prove, and would amplify any noise.
"""
_CLEARANCES = (3.0, 2.0, 1.5)
"""The design keeps this many back-offs from the limits, if that costs next to nothing."""

# Guards:
_LARGEST_BACK_OFF, _LARGEST_COST = 1e3, 1e30
"""Back-offs and their cost are clipped to these, so that an unstable loop leaves them finite."""
_NOISE = 1e-9
"""A scaled back-off or a difference in merit below this is within IPOPT's tolerance."""

Weights = Mapping[Condition, Array]
"""The weight on each limit's variance, by element."""


class _Plain(NamedTuple):
    """The weights that are the same at all times: on the states, and on the inputs."""

    closeness: float
    effort: float


@dataclass(frozen=True, eq=False)
class Tuning:
    """Feedback gains, with the design that goes with them and their predicted effect."""

    design: Design
    """The nominal optimum with the back-offs that the gains need."""
    gains: Array
    """The change of each scaled input per user's unit of each measurement, by element."""
    back_offs: Mapping[Condition, Array]
    """The predicted back-off of each limit, by element and sample."""
    merit: float
    """The predicted worst payoff, with a price on the limits that fail."""
    activity: float
    """How many time constants or radians the closed loop's fastest mode runs through."""


def _worst_square(form: Array, deviations: Array) -> Array:
    """Estimate the most that the follower can make of z' form z / 2, along any leading axes."""
    values, axes = np.linalg.eigh(form)
    widths = np.abs(axes.swapaxes(-1, -2) @ deviations).sum(-1)
    return np.asarray((values * widths**2).sum(-1) / 2)


class _Tuner:
    """Tries the gains that given weights lead to, and keeps the best."""

    def __init__(
        self, planner: Planner, nominal: Design, steered: Sequence[int], measured: ca.SX
    ) -> None:
        self._planner, self._problem, self._nominal = planner, planner.workspace.problem, nominal
        self._steered, self._measured = steered, measured
        self._movable = np.ones((nominal.grid.elements, len(steered)), bool)
        """Whether the limits leave each steered input any room, by element."""
        for limit, pinched in pinches(self._problem, nominal.grid.middles).items():
            held = ca.jacobian_sparsity(limit.expression, self._problem.u[list(steered)]).get_col()
            self._movable[np.ix_(pinched, held)] = False
        self._linearise(nominal)
        self._running, self._final = self._model.curvatures()
        self._size = float(np.trace(self._final) + np.trace(self._running.sum(0))) or 1.0
        self.best = self._tried(np.zeros((nominal.grid.elements, len(steered), measured.numel())))
        self._most_activity = self.best.activity + _LIVELY
        self.plain = _Plain(_CLOSENESSES[0], float(_EFFORTS[0]))
        """The weights of the best gains so far."""

    def _linearise(self, design: Design) -> None:
        self._design = design
        self._model = Linearised(self._problem, design, self._steered, self._measured)
        self._normals = {limit: self._model.normals(limit) for limit in self._problem.limits}
        curved = (each for each in self._problem.limits if self._model.is_curved(each))
        self._bends = {limit: self._model.bends(limit) for limit in curved}

    def _gains(self, given: _Plain, weights: Weights) -> Array:
        """Return the Riccati gains for these weights, on the model's scaled measurements."""
        model, n = self._model, self._problem.x.numel()
        places = np.arange(n + len(self._steered))
        close = given.closeness * np.diag(places < self._problem.user_states)
        plain = self._size * (close + given.effort * np.diag(places >= n))
        running = self._running + model.lengths[:, None, None] * plain
        final = self._final + self._size * close / _FINAL_DIVISOR
        for limit, own in weights.items():
            normals = self._normals[limit][0].reshape(len(own), len(SAMPLES), -1)[:, 1:]
            squares = own[:, None, None, None] * normals[..., None] * normals[:, :, None]
            if limit.when == "end":
                final = final + squares[-1, -1]
            else:
                running = running + squares.reshape(running.shape) / PARTS
        return model.riccati(running, final) * self._movable[..., None]

    def _tried(self, gains: Array) -> Tuning:
        """Predict the back-offs under these gains, and solve the nominal problem with them."""
        model, shape = self._model, (len(gains), len(SAMPLES))
        deviations, back_offs = model.deviations(gains), {}
        for limit, (normals, direct) in self._normals.items():
            widths = np.abs(np.einsum("si,sij->sj", normals, deviations)).sum(1) + direct
            if limit in self._bends:  # a push along the boundary of a disc leaves it too
                widths += _worst_square(self._bends[limit], deviations)
            back_offs[limit] = (_SAFETY * widths).reshape(shape).clip(0, _LARGEST_BACK_OFF)
        at_step_ends = deviations[np.arange(len(deviations)) % len(SAMPLES) > 0]
        back_off = np.abs(model.payoff_slope() @ deviations[-1]).sum()
        back_off += _worst_square(self._final, deviations[-1])
        back_off += _worst_square(self._running, at_step_ends).sum()
        design = self._planner.with_offsets(self._design, back_offs)
        merit = design.value + back_off + SLACK_PRICE * design.excess if design.solved else np.inf
        return Tuning(design, gains / model.sizes, back_offs, float(merit), model.activity(gains))

    @property
    def negligible(self) -> float:
        """The largest change in the merit that does not matter."""
        return _WORTH_THE_GAIN * min(self.best.merit - self._nominal.value, _LARGEST_COST)

    def offer(self, plain: _Plain, weights: Weights) -> Tuning | None:
        """Try the gains for these weights, and keep them if they are the best so far.

        Return their tuning, or None if they make the loop needlessly fast.
        """
        tuning, best = self._tried(self._gains(plain, weights)), self.best
        logger.debug("With an activity of %.3g, the merit is %.6g.", tuning.activity, tuning.merit)
        if tuning.activity > self._most_activity and best.design.feasible and best.gains.any():
            return None
        # A tie goes to gentle feedback, since a narrower tube has smaller remainders.
        if tuning.merit <= best.merit + self.negligible * (-1 if best.gains.any() else 1) + _NOISE:
            self.best, self.plain = tuning, plain
            if tuning.design.feasible:
                self._linearise(tuning.design)
        return tuning

    def reweighted(self, weights: Weights, tuning: Tuning) -> Weights:
        """Return the limits' weights, moved towards those that the tuning's multipliers imply.

        To first order, a back-off b at the price p acts like the weight p / b on its variance.
        """
        changed, lengths = {}, tuning.design.grid.lengths
        for limit, back_offs in tuning.back_offs.items():
            sizes, old = back_offs.max(1), weights.get(limit, 0 * lengths)
            least = sizes.max() / _WIDEST_RATIO + _NOISE
            wanted = tuning.design.prices[limit] / np.maximum(sizes, least)
            if limit.when == "path":
                wanted = np.convolve(wanted, _SMOOTHING)[1:-1]
            first = self._size * max(self.plain) * lengths ** (limit.when == "path")
            changed[limit] = wanted.clip(old / _FALL, _RISE * np.maximum(old, first))
        return changed


def tuned(planner: Planner, nominal: Design, steered: Sequence[int], measured: ca.SX) -> Tuning:
    """Return the best gains from `measured` to the `steered` inputs, or zeros if none pay."""
    tuner, workspace = _Tuner(planner, nominal, steered, measured), planner.workspace
    gentlest = None
    with workspace.hurried():
        if not workspace.problem.follower_acts:  # gains need only keep an unstable plant on course
            return tuner.offer(_Plain(1.0, 1.0), {}) or tuner.best
        for closeness in _CLOSENESSES:
            last = np.inf
            for effort in _EFFORTS:
                tuning = tuner.offer(_Plain(closeness, float(effort)), {})
                gentlest = gentlest or tuning
                if tuning is None or (
                    effort < closeness and abs(last - tuning.merit) < tuner.negligible
                ):
                    break
                last = tuning.merit
        weights: Weights = {}
        tuning = tuner.best if tuner.best.gains.any() else gentlest
        for _ in range(_REWEIGHTINGS):
            if tuning is None or not tuning.design.solved or _cost(tuning) <= tuner.negligible:
                break
            weights = tuner.reweighted(weights, tuning)
            tuning = tuner.offer(tuner.plain, weights)
        return _with_clearance(planner, tuner.best, tuner.negligible)
    return tuner.best


def _cost(tuning: Tuning) -> float:
    """Return what the back-offs add to the payoff, to first order."""
    prices = tuning.design.prices
    return float(sum(prices[limit] @ each.max(1) for limit, each in tuning.back_offs.items()))


def _with_clearance(planner: Planner, tuning: Tuning, negligible: float) -> Tuning:
    """Return the tuning with a design further inside its limits, if that costs next to nothing.

    Limits that do not bind need no tubes of their own.
    """
    for factor in _CLEARANCES if tuning.design.feasible else ():
        wider = {limit: factor * each for limit, each in tuning.back_offs.items()}
        clear = planner.with_offsets(tuning.design, wider)
        if clear.feasible and clear.value < tuning.design.value + negligible:
            return replace(tuning, design=clear)
    return tuning
