"""Chooses the multipliers that shape a tube, by sweeps of its adjoint.

A multiplier m adds a / m to a bound through Sigma and b m through rho, so sqrt(a / b) is its
best value while the others stay put. The adjoint gives a and b for all of them at once. It also
sees how the tube's width feeds the remainder, and so keeps the tube narrow wherever that matters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...deadline import Deadline
from ...problem import Array
from ...tubes.equations import Stage, TubeEquations
from ...tubes.support_bound import Sections, SupportBound
from ..estimates.estimator import Estimator, Gradient, Seeds, TubeEstimate
from ..estimates.multipliers import Multipliers

_ROUNDNESS = 1e-6
"""A little weight on the tube's overall size keeps every multiplier off zero."""
_SWEEPS = 12
"""At most this many sweeps shape one tube."""
_SETTLED = 2e-4
"""Sweeps stop when one changes the score by less than this share of the tube's size."""
_MOST_RATIO = 1e3
"""One sweep changes a multiplier by at most the root of this, since the others change too."""
_SHORTENING, _SHORTEST_STEP = 2.5, 0.02
"""A sweep that fails divides the step by the former, and sweeps stop at steps below the latter."""

_WEAKENING, _WEAKEST = 8, 1e-7
"""The strength of a tube that diverges is divided by the former, until it is below the latter."""
_FIRST_GROWTH, _LEAST_GROWTH = 4.0, 1.02
"""It is then raised by a factor that starts at the former, and is given up below the latter."""
_CAUTION = 0.6
"""After a tube diverges, that factor is taken to this power."""
_HOPE = 12
"""The tube is also given up if this many more such increases would not reach strength 1."""
_ATTEMPTS = {True: 60, False: 3}
"""The strength is raised at most this many times, by whether the search persists."""

_LEAST_FACTOR = 1e-20
"""Sigma's trace and rho are raised to this, so that their product has a root."""
_NO_SIZE, _NO_AREA = 1e-18, 1e-30
"""A tube has no width if one of those is below the former, or their product below the latter."""
_LEAST_SPENDING = 1e-200
"""A multiplier that adds less than this through rho is left alone, since that is divided by."""


@dataclass(frozen=True, eq=False)
class Focus:
    """What a tube should minimise: weighted support bounds at some samples, or else its size."""

    support_bound: SupportBound | None
    rows: Array
    weights: Array
    at_end: bool = False

    def _sections(self, estimate: TubeEstimate) -> Sections:
        return estimate.end if self.at_end else estimate.sections.take(self.rows)

    def score(self, estimate: TubeEstimate, equations: TubeEquations) -> float:
        size = float(np.sqrt(np.prod(_size_factors(estimate, equations), axis=0)).mean())
        if self.support_bound is None:
            return size
        bounds = self.support_bound.bound(self._sections(estimate))
        return float(self.weights @ bounds) + _ROUNDNESS * size

    def seeds(self, estimate: TubeEstimate, equations: TubeEquations) -> Seeds:
        """Return the derivatives of `score` with respect to the estimate's sections."""
        layout, (trace, rho) = equations.layout, _size_factors(estimate, equations)
        share = (1 if self.support_bound is None else _ROUNDNESS) / (2 * len(rho))
        weight = np.where(rho * trace > _NO_AREA, share / np.sqrt(rho * trace), 0)
        by_y = np.zeros_like(estimate.sections.y)
        by_y[:, layout.variances] = (weight * rho)[:, None]
        by_y[:, -1] = weight * trace
        by_W = np.zeros((len(rho), layout.backward_size))
        if self.support_bound is not None:
            sensitivity = self.support_bound.sensitivity(self._sections(estimate))
            np.add.at(by_y, self.rows, self.weights[:, None] * sensitivity.y)
            np.add.at(by_W, self.rows, self.weights[:, None] * sensitivity.W)
        return Seeds(np.arange(len(rho)), by_y, by_W)


OVERALL_SIZE = Focus(None, np.zeros(0, int), np.zeros(0))


def _size_factors(estimate: TubeEstimate, equations: TubeEquations) -> tuple[Array, Array]:
    """Return Sigma's trace and rho at each sample. Their product is the tube's squared size."""
    y = estimate.sections.y
    trace = y[:, equations.layout.variances].sum(1)
    return np.maximum(trace, _LEAST_FACTOR), np.maximum(y[:, -1], _LEAST_FACTOR)


def _rebalanced(stage: Stage, values: Array, slope: Array, spending: Array, step: float) -> Array:
    """Balance a stage's multipliers, except those of the rules that read states."""
    adjustable = np.ones(stage.slots.size, bool)
    adjustable[stage.slots.beta] = np.logical_not(stage.reads_states)
    return _balanced(values, slope, np.where(adjustable, spending, 0), step)


def _balanced(values: Array, slope: Array, spending: Array, step: float) -> Array:
    """Move the logarithm of each multiplier the share `step` of the way to its best value."""
    usable = (spending > _LEAST_SPENDING) & np.isfinite(slope)
    ratio = np.where(usable, 1 - slope / np.where(usable, spending, 1), 1)
    return values * np.clip(ratio, 1 / _MOST_RATIO, _MOST_RATIO) ** (step / 2)


def _stepped(
    equations: TubeEquations, given: Multipliers, gradient: Gradient, step: float
) -> Multipliers:
    stages = {"start": equations.start, "forward": equations.path, "backward": equations.path}
    parts = given, gradient.multipliers, gradient.spending
    changes = {
        name: _rebalanced(stage, *(getattr(part, name) for part in parts), step)  # type: ignore[call-arg]
        for name, stage in stages.items()
        if getattr(given, name) is not None
    }
    changes["budgets"] = _balanced(
        given.budgets, gradient.multipliers.budgets, gradient.spending.budgets, step
    )
    return replace(given, **changes)


def _normalised(estimate: TubeEstimate, equations: TubeEquations) -> Multipliers:
    """Rescale the multipliers so that rho ends near Sigma's trace, far from numerical noise."""
    trace, rho = _size_factors(estimate, equations)
    if trace.max() < _NO_SIZE or rho.max() < _NO_SIZE:
        return estimate.multipliers
    return estimate.multipliers.times(float(np.sqrt(trace[-1] / rho.max())))


def sweep(
    estimator: Estimator, focus: Focus, estimate: TubeEstimate, sweeps: int, deadline: Deadline
) -> TubeEstimate:
    """Return the estimate after up to `sweeps` sweeps, keeping only those that lower its score."""
    equations = estimator.stepper.equations
    score, step, gradient = focus.score(estimate, equations), 1.0, None
    width = OVERALL_SIZE.score(estimate, equations)
    for _ in range(sweeps if equations.layout.nz and np.isfinite(score) else 0):
        deadline.check()
        gradient = gradient or estimator.gradient(estimate, focus.seeds(estimate, equations))
        trial = estimator.estimate(
            _stepped(equations, estimate.multipliers, gradient, step), estimate.strength
        )
        gain = -np.inf if trial is None else score - focus.score(trial, equations)
        if trial is not None and gain > 0:
            estimate, score, gradient, step = trial, score - gain, None, min(1.0, 2 * step)
            width = min(width, OVERALL_SIZE.score(estimate, equations))
        else:
            step /= _SHORTENING
        if abs(gain) < _SETTLED * width or step < _SHORTEST_STEP:
            break
    return estimate


def _make_last(
    estimator: Estimator, multipliers: Multipliers, attempts: int, deadline: Deadline
) -> TubeEstimate | None:
    """Return a tube at the greatest strength that continuation reaches, or None if all diverge."""
    equations, strength = estimator.stepper.equations, 1.0
    while (estimate := estimator.estimate(multipliers, strength)) is None:
        strength /= _WEAKENING
        if strength < _WEAKEST or equations.exact:
            return None
    growth = _FIRST_GROWTH
    for _ in range(attempts):
        hopeless = growth < _LEAST_GROWTH or estimate.strength * growth**_HOPE < 1
        if estimate.strength == 1 or hopeless:
            break
        estimate = sweep(estimator, OVERALL_SIZE, estimate, 3, deadline)
        stronger = estimator.estimate(estimate.multipliers, min(1.0, growth * estimate.strength))
        estimate, growth = (stronger, growth) if stronger else (estimate, growth**_CAUTION)
    return estimate


def shape(
    estimator: Estimator,
    focus: Focus,
    multipliers: Multipliers,
    deadline: Deadline,
    persist: bool = True,
) -> TubeEstimate | None:
    """Return a tube that is tight for `focus`, starting from `multipliers`, or None.

    Its strength is below 1 if no tube could be made to last. Without `persist`, only a few attempts
    are made at that.
    """
    estimate = _make_last(estimator, multipliers, _ATTEMPTS[persist], deadline)
    if estimate is None or estimate.strength < 1:
        return estimate
    equations = estimator.stepper.equations
    # In a linear game a round tube feeds no remainder, and any narrow one will do.
    rough = equations.exact and focus.support_bound is None
    estimate = sweep(estimator, focus, estimate, 2 if rough else _SWEEPS, deadline)
    return estimator.estimate(_normalised(estimate, equations)) or estimate
