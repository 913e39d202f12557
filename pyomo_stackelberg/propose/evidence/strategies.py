"""Converts strategies between the search's units and the user's."""

from __future__ import annotations

import numpy as np

from ...problem import Array, LeaderInputs, Piecewise
from ...problem.scaling import Scaling

_ON_BOUND = 1e-9
"""A scaled input that lies outside its bounds by at most this is put on them."""
_NOISE = 1e-12
"""A scaled input this near to a bound or to zero is put there.

A constraint at zero has no relative allowance that would forgive the difference.
"""
_ROUNDING = 1e-12
"""Two strategies agree if they differ by this share, which covers scaling there and back."""


class Strategies:
    """Converts strategies, and remembers those given in the user's units, which stay exact."""

    def __init__(self, leader: LeaderInputs, scaling: Scaling) -> None:
        self._leader, self._scaling = leader, scaling
        self._given: dict[Piecewise, Piecewise] = {}

    def adopt(self, strategy: Piecewise, scaled: Piecewise | None = None) -> Piecewise:
        """Return the strategy in the search's units, and keep the original for the checker."""
        scaled = scaled or self._scaling.scaled_strategy(strategy)
        self._given[scaled] = strategy
        return scaled

    def agree(self, strategy: Piecewise, scaled: Piecewise, unit: Array) -> bool:
        """Return whether the two differ by no more than rounding, in inputs of size `unit`."""
        own = self._scaling.user_strategy(scaled).coefficients
        return np.allclose(strategy.coefficients, own, rtol=_ROUNDING, atol=10 * _ON_BOUND * unit)

    def in_user_units(self, scaled: Piecewise) -> Piecewise:
        """Return the strategy in the user's units, as both the checker and the user get it."""
        if scaled in self._given:
            return self._given[scaled]
        strategy, leader = self._scaling.user_strategy(scaled), self._leader
        series = strategy.coefficients
        if strategy.degree <= 1:
            rise = series[:, 1:].sum(1)
            ends = np.array([series[:, 0] - rise, series[:, 0] + rise])
            unit = self._scaling.input_unit
            inside = ends.clip(leader.lower, leader.upper)
            ends = np.where(np.abs(inside - ends) <= _ON_BOUND * unit, inside, ends)
            for level in (0.0, leader.lower, leader.upper):
                ends = np.where(np.abs(ends - level) <= _NOISE * unit, level, ends)
            series = np.stack([ends[0] / 2 + ends[1] / 2, (ends[1] - ends[0]) / 2], axis=1)
        return Piecewise(strategy.breaks, series[:, : strategy.degree + 1])
