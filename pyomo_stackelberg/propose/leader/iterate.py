"""A point of the alternation, and the merit function by which points are compared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...problem import Array, Piecewise
from ..evidence import Proposal, Reply
from ..multipliers.family import TubeFamily
from ..rows import SLACK_PRICE, Margins
from ..scenarios.problem import MET

SHORTFALL_PRICE = 10 * SLACK_PRICE
"""A broken rule is dearer than a broken limit, since without a legal reply bounds mean nothing."""
_WEAKNESS_PRICE = 1e3
"""The price of -log(strength). It is far above the scaled payoff, so that real tubes come first."""
_LARGEST_VALUE = 1e9
"""An infinite bound on the payoff counts as this, so that merits can still be compared."""
_SAME_INPUT, _SAME_VALUE = 1e-2, 1e-6
"""Scaled inputs and payoffs that agree this closely are taken to lead to the same optimum."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """A strategy with its tubes and its witness."""

    theta: Array
    """The scaled strategy, as a vector of its basis."""
    witness: Reply
    shortfall: float
    """By how much the witness breaks a rule."""
    family: TubeFamily
    defect: Array
    """The collocated trajectory less the estimated one, at the samples."""

    @property
    def strategy(self) -> Piecewise:
        return self.family.estimator.strategy

    def proposal(self) -> Proposal:
        return Proposal(self.strategy, self.witness, self.family.plans)

    def merit(self, margins: Margins, price: float = SLACK_PRICE) -> float:
        """Return the payoff's bound plus penalties, with `price` for a unit of excess in limits."""
        family = self.family
        unmet = price * family.excess(margins) + SHORTFALL_PRICE * self.shortfall
        return min(family.value, _LARGEST_VALUE) + unmet - _WEAKNESS_PRICE * np.log(family.strength)

    def feasible(self, margins: Margins) -> bool:
        """Return whether the tubes are real and keep the margins, and the witness is legal."""
        return self.family.strength == 1 and self.family.excess(margins) + self.shortfall < MET

    def resembles(self, other: Iterate) -> bool:
        """Return whether all inputs agree, or the payoff and most inputs: some have no effect."""
        distance = np.abs(self.theta - other.theta)
        tied = abs(self.family.value - other.family.value) < _SAME_VALUE
        return bool((tied and np.median(distance) < _SAME_INPUT) or distance.max() < _SAME_INPUT)
