"""Linearises the back-offs, by which the tubes' bounds exceed the values under an idle follower."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...problem import Array, Condition
from ..grid import SAMPLES, StrategyBasis
from ..multipliers.coverage import NEAR
from ..multipliers.family import TubeFamily
from ..rows import IN_SIGHT, Margins
from .bundle import Cut

_CLOSE = 10 * NEAR
"""A scaled limit this close may bind after a step, so its back-off gets a slope there."""
_ADJOINTS = 24
"""A step takes at most about this many slopes of limits, since each costs an adjoint."""
_LARGEST_OFFSET, _LARGEST = 1e3, 1e6
"""The limits' back-offs are clipped to the first, and all else to the second, for IPOPT's sake."""


@dataclass(frozen=True, eq=False)
class BackOffs:
    """Linear models of the back-offs, in the step away from the present strategy."""

    cuts: Sequence[Cut]
    """The payoff's back-off is the greatest of these. The first is from the present strategy."""
    offsets: Mapping[Condition, Array] = field(default_factory=dict)
    """The back-off of each limit, by element and sample."""
    slopes: Mapping[Condition, Array] = field(default_factory=dict)
    """The gradient of the back-off of each close limit, by element."""
    near: set[Condition] = field(default_factory=set)
    """The limits that a step may well reach."""

    def payoff_at(self, step: Array) -> float:
        return max(value + float(slope @ step) for value, slope in self.cuts)


def linearised(
    family: TubeFamily, basis: StrategyBasis, margins: Margins, defect: Array
) -> BackOffs:
    """Return the back-offs at the family's strategy.

    `defect` is the collocated trajectory less the estimated one. The limits' back-offs make up for
    it, so that the collocated problem agrees with the bounds.
    """
    workspace = family.discretisation.workspace
    offsets, slopes, close, near = {}, {}, {}, set()
    for limit, flat_bounds in family.bounds.items():
        bounds = flat_bounds.reshape(-1, len(SAMPLES))
        collocated = family.nominal(limit, family.estimator.nominal + defect).reshape(bounds.shape)
        offsets[limit] = np.nan_to_num(bounds - collocated).clip(-_LARGEST_OFFSET, _LARGEST_OFFSET)
        tops = bounds.max(1) + margins[limit]
        if tops.max() > -IN_SIGHT:
            near.add(limit)
        if (tops > -_CLOSE).any() and not workspace.separable(limit):
            close[limit] = np.flatnonzero(tops > -_CLOSE)
    count = sum(map(len, close.values()))
    for limit, elements in close.items():
        share = max(_ADJOINTS * len(elements) // count, 1)
        slopes[limit] = _slopes(family, basis, limit, elements, share)
    return BackOffs([payoff_cut(family, basis)], offsets, slopes, near)


def payoff_cut(family: TubeFamily, basis: StrategyBasis) -> Cut:
    """Return the payoff's back-off and its gradient at the family's strategy."""
    discretisation = family.discretisation
    payoff, last = discretisation.workspace.payoff, discretisation.last_row
    back_off = np.nan_to_num(family.value - family.nominal(payoff)[-1]).clip(-_LARGEST, _LARGEST)
    return Cut(float(back_off), _slope(family, basis, payoff, last))


def _slopes(
    family: TubeFamily, basis: StrategyBasis, limit: Condition, elements: Array, most: int
) -> Array:
    """Return the gradient of a limit's back-off by element, which is zero outside `elements`.

    Those are divided into at most `most` runs, and each shares the gradient at its highest bound.
    """
    bounds = family.bounds[limit].reshape(-1, len(SAMPLES))
    slopes = np.zeros((len(bounds), basis.size))
    for run in np.array_split(elements, min(most, len(elements))):
        element, sample = divmod(int(bounds[run].argmax()), len(SAMPLES))
        slopes[run] = _slope(family, basis, limit, int(run[element]) * len(SAMPLES) + sample)
    return slopes


def _slope(family: TubeFamily, basis: StrategyBasis, condition: Condition, row: int) -> Array:
    """Return the gradient of a condition's back-off at sample `row`, in the strategy's vector."""
    discretisation = family.discretisation
    workspace, stepper = discretisation.workspace, discretisation.stepper
    if workspace.separable(condition) and workspace.steps_need_dynamics:
        return np.zeros(basis.size)
    by_steps, by_row = family.back_off_slope(condition, row)
    times = np.append(stepper.times, discretisation.sample_times[row])
    within = np.append(stepper.within, discretisation.sample_within[row])
    by_input = np.vstack([by_steps.reshape(len(times) - 1, -1), by_row])
    return np.nan_to_num(basis.pull_back(times, within, by_input)).clip(-_LARGEST, _LARGEST)
