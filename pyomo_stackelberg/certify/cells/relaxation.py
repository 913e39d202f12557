"""A linear relaxation of the dynamics on a host of boxes, from node to node.

With d the distance from the host's centre, d' = A d + n on a step, where n is enclosed by `Rows`.
For any matrix function P that ends as the identity,

    d(end) = P(start) d(start) + integral of P n + integral of (P' + P A) d.

The last term is tiny if P is near the transition matrix. Where P times a point of a hull is linear
in time, the integral lies in the sum of two hulls, one for each end. The rest goes into radii.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...problem import Array
from ..arithmetic import Model
from ..arithmetic.models import above
from ..arithmetic.paths import partial_integrals, whole_integrals
from ..game import applies_on, require
from ..tubes.tube import START
from .boxes import Boxes
from .remainders import Relaxed
from .steps import DEGREE, Steps
from .support import Recursion, Summands

_TRAVEL_SWEEPS = 12
_TOO_WIDE = "the enclosure is too wide for its steps"
_OUTSIDE = "the enclosure leaves the domain of the dynamics"


@dataclass(frozen=True, eq=False)
class Slopes:
    """The linear part of a relaxation. Any slopes are valid, and good ones make it tight."""

    A: Model
    """The matrix A, by step, row and moved state."""
    pull: Model
    """The matrix -P' in the columns of the moved states, indexed like A. It should be near P A."""


def _times(matrix: Array, vector: Array) -> Array:
    return above((matrix @ vector[..., None])[..., 0])


def _zero_where(relaxed: Relaxed, void: Array) -> Relaxed:
    hulls = [hull.where(~void[:, :, None], 0.0) for hull in relaxed.hulls]
    return Relaxed(relaxed.base.where(~void, 0.0), hulls)


def _undefined_rules(relaxed: Relaxed, states: int) -> Array:
    """Return where a rule's row has no finite enclosure. It is left out on those steps."""
    void = ~np.isfinite(relaxed.base.magnitude + sum(h.magnitude.max(2) for h in relaxed.hulls))
    void[:, :states] = False
    return void


class Relaxation:
    """A linear recursion that holds for trajectories in the host with constants within `bounds`.

    It also holds if such a trajectory is continued, to the end of a step, by d' = A d + n for any n
    in the enclosure. So the host's own widths serve only for that enclosure.
    """

    def __init__(
        self, steps: Steps, host: Boxes, bounds: dict[int, tuple[float, float]], given: Slopes
    ) -> None:
        system, cells, n = steps.system, steps.cells, len(steps.system.states)
        A, self.host = given.A.cut_off(DEGREE), host
        rates = system.path.relaxed(steps.on_steps(host), host.on_steps, A, {})
        void = _undefined_rules(rates, n)
        for row, rule in enumerate(system.input_rules, n):
            void[:, row] |= ~applies_on(rule, cells)
        rates, A = _zero_where(rates, void), A.where(~void[:, :, None], 0.0)
        motion = Model.assemble(rates.base.shape, [(np.s_[:, :n], host.centre.rates.model)])
        drift = rates.base - motion

        # Within a step, d moves by at most `travel`. The sweeps guess it, and `require` proves it.
        lengths, pace = cells.lengths.high[:, None], A.magnitude[:, :n]
        push = (drift.magnitude + sum(hull.magnitude.max(2) for hull in rates.hulls))[:, :n]
        require(np.isfinite(push), cells, _OUTSIDE)
        travel = np.zeros_like(push)
        for _ in range(_TRAVEL_SWEEPS):
            travel = above(1.05 * lengths * (_times(pace, host.on_steps + travel) + push))
        reach = above(host.on_steps + travel)
        require(above(lengths * (_times(pace, reach) + push)) <= travel, cells, _TOO_WIDE)

        # A function whose rate varies by `swing` stays within length * swing / 4 of its chord.
        swing = _times(above(A.range.high - A.range.low)[:, :n], reach) + _times(pace, travel)
        swing += 2 * rates.base.radius[:, :n]
        for hull in rates.hulls:
            swing += (hull.range.high.max(2) - hull.range.low.min(2))[:, :n]
        rise = partial_integrals(Model.exact(rates.base.coefficients[:, :n]), cells)
        rise = rise.cut_off(host.bubbles.shape[-1] + 1)
        self.bubbles, bends = np.zeros_like(host.bubbles), rise.coefficients[..., 2:]
        self.bubbles[..., : bends.shape[-1]] = bends
        self.bulge = above(lengths * swing / 4 + 2 * rise.radius)

        # One step of the recursion, by the formula at the top of this module.
        ahead = np.s_[:, :, :n], partial_integrals(given.pull, cells, backward=True)
        P = Model.assemble((len(cells), system.size, system.size), [ahead]) + np.eye(system.size)
        first, P = P.at_end(-1)[:, :, :n], P.cut_off(DEGREE)
        defect = (P @ A - given.pull).magnitude
        errors = lengths * _times(defect, reach) + _times(first.radius, reach)
        path = [whole_integrals(P @ drift[:, :, None], cells).widened(errors[:, :, None])]
        halves = (cells.lengths / 2)[:, None, None]
        for hull in rates.hulls:
            path += [(P @ hull).cut_off(1).at_end(side) * halves for side in (-1, 1)]

        # The first node is the start, relaxed over the cell's constants.
        nothing = Model.of(np.zeros((1, system.size, 0)))
        opening = system.start.relaxed(steps.at_start, np.zeros((1, 0)), nothing, bounds)
        opening = _zero_where(opening, _undefined_rules(opening, n))
        offset = opening.base - np.pad(host.centre.ends[:1], [(0, 0), (0, system.size - n)])
        self.recursion = Recursion(
            first.mean,
            _summands([offset[:, :, None], *opening.hulls]),
            _summands(path),
            np.maximum(np.vstack([reach[:1], reach]), np.vstack([reach, reach[-1:]])),
        )
        require(np.isfinite(self.recursion.sizes[:1]), START, _OUTSIDE)


def _summands(hulls: Sequence[Model]) -> Summands:
    flat = [hull.cut_off(0) for hull in hulls]
    boxes = [np.concatenate([each.mean, each.radius], axis=1).swapaxes(1, 2) for each in flat]
    return Summands(np.concatenate(boxes, axis=1), np.cumsum([0, *(b.shape[1] for b in boxes)]))
