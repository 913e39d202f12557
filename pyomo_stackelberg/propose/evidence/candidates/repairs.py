"""Decides what to change when the checker finds more error in a candidate than was foreseen."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ....certify.arithmetic import Cells, Value
from ....certify.game import require
from ....certify.stages import Residual, Stage
from ....problem import Array
from .error_control import Room
from .integrator import Leg
from .weights import Weights

_PARTS = 4
"""A piece that misses a feature of the dynamics is split into this many parts."""
_UNRESOLVED = 30
"""A piece misses a feature if the dynamics' radius on it is this many times that at an instant."""
_JUST_BEFORE_END = 1 - 1e-6
"""A piece's end is sampled here, since the end itself belongs to the next piece."""
_NO_RADIUS = 1e-100
"""A radius this small counts as zero."""


class Repairs:
    """The splits and the extra slack that one stage of one tube has turned out to need."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.splits = np.zeros(0)
        """Times that resolve a feature which the integrator had stepped over."""
        self._needs: list[tuple[float, float, Array, Array]] = []

    @property
    def breaks(self) -> Array:
        return np.append(self.splits, [need[:2] for need in self._needs])

    def leg(self, cells: Cells, weights: Weights) -> Leg:
        """Return the weighted stage on `cells`, with the errors and slacks noted so far."""
        errors, slacks = np.zeros((2, len(cells), len(self.stage.states)))
        for low, high, error, slack in self._needs:
            inside = (low <= cells.low) & (cells.high <= high)
            errors[inside] = np.maximum(errors[inside], error)
            slacks[inside] = np.maximum(slacks[inside], slack)
        return Leg(self.stage, cells, weights, errors, slacks)

    def note(
        self,
        residual: Residual,
        rooms: Sequence[Room],
        cells: Cells,
        centre: Callable[[Cells], list[Value]],
        thin: bool = False,
    ) -> bool:
        """Note the repairs that the checker's `residual` calls for, and return whether it does."""
        slack, cost = (
            np.array([getattr(room, name) for room in rooms]) for name in ("slack", "cost")
        )
        errors, spare = residual.drift.magnitude, residual.spare.range.low
        if not thin:  # the drift of a curved row holds the middle of its remainder
            errors[:, residual.curved] = residual.drift.radius[:, residual.curved]
        lengths = np.array([room.length for room in rooms])[:, None]
        costly = ~(errors**2 * lengths / np.fmax(spare, slack / 4) <= 4 * cost)
        (faulty,) = np.nonzero((costly | ~(spare > 0)).any(1))
        if not len(faulty):
            return False
        own = cells[faulty]
        for k, unresolved in zip(faulty, self._unresolved(own, centre), strict=True):
            low, high = cells.low[k], cells.high[k]
            if low < high and (unresolved or not np.isfinite(errors[k] + spare[k]).all()):
                self.splits = np.append(self.splits, np.linspace(low, high, _PARTS + 1))
            else:
                needed = np.where(spare[k] > 0, 0, 4 * (slack[k] - spare[k]))
                self._needs.append((low, high, 2 * errors[k] * costly[k], needed))
        return True

    def _unresolved(self, cells: Cells, centre: Callable[[Cells], list[Value]]) -> Array:
        """Return for each cell whether it hides a feature that its polynomial does not follow."""

        def radii(own: Cells) -> Array:
            values = centre(own)
            models = (
                m
                for each in (self.stage.dynamics, self.stage.rules)
                for m in each.linear(values, len(own))
            )
            return np.hstack(
                [model.radius.reshape(len(own), model.radius[0].size) for model in models]
            )

        instants = np.max(
            [radii(Cells.at(cells.inside(share))) for share in (0, 0.5, _JUST_BEFORE_END)], axis=0
        )
        require(np.isfinite(instants), cells, "the dynamics are not differentiable there")
        return ~(radii(cells) <= _UNRESOLVED * instants + _NO_RADIUS).all(1)
