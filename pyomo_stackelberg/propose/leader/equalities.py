"""Newton steps that take a strategy from IPOPT's accuracy in its equalities to the checker's."""

from __future__ import annotations

import numpy as np

from ...certify.arithmetic import Cells
from ...problem import Array, Condition, Piecewise
from ..estimates.estimator import Estimator
from ..grid import StrategyBasis
from ..workspace import Discretisation

_STEPS = 8
_NEAR = 1e-3
"""A scaled miss above this is no matter of accuracy."""
_ON_BOUND = 1e-12
"""The least weight of an input in a step. Otherwise it is its scaled distance from its bounds."""


def _slopes(
    discretisation: Discretisation,
    estimator: Estimator,
    basis: StrategyBasis,
    limit: Condition,
    times: Array,
) -> Array:
    """Of a scaled equality at each time, by the scaled strategy. They need only be rough."""
    p, stepper = discretisation.workspace.problem, discretisation.stepper
    x, w = np.tile(estimator.nominal[-1], (len(times), 1)), np.zeros((len(times), p.w.numel()))
    slopes = discretisation.workspace.certifier.support_bound(limit).majorant.slopes
    by_x, by_u = slopes(x, estimator.strategy(times), w, p.data(times))
    rows = np.array([basis.pull_back(times[[k]], times[[k]], by_u[[k]]) for k in range(len(times))])
    if limit.when == "end":  # only there may an equality hold states
        by_steps = estimator.nominal_gradient(len(estimator.u) - 1, by_x[0])
        steps = stepper.times.ravel()
        rows += basis.pull_back(steps, stepper.within.ravel(), by_steps.reshape(len(steps), -1))
    return rows.reshape(len(times), basis.size) * limit.unit


def with_equalities_met(discretisation: Discretisation, scaled: Piecewise) -> Piecewise:
    """The nearest such strategy, or the given one if that needs no change or none helps."""
    workspace, certifier = discretisation.workspace, discretisation.workspace.certifier
    pieces, places = Cells.between(scaled.breaks), []
    inside = np.append(pieces.inside(0.25), pieces.inside(0.75))
    for limit, own in zip(certifier.original.limits, workspace.problem.limits, strict=True):
        times = np.ones(1) if limit.when == "end" else inside[limit.applies(inside)]
        if limit.equality and len(times):
            places.append((limit, own, times))
    if not places:
        return scaled
    basis = StrategyBasis(certifier.original.leader, scaled.breaks, scaled.degree > 0)
    units = certifier.scaling.input_unit[basis.owner]
    # In the user's units, where an input near zero keeps all its digits.
    theta, trial, jacobian = basis.nearest(certifier.user_strategy(scaled)), scaled, None
    ranges = np.concatenate([np.full(len(times), own.unit) for _, own, times in places])
    for _ in range(_STEPS):
        found = [
            certifier.miss(trial, limit, times, workspace.deadline) for limit, _, times in places
        ]
        misses, allowances = map(np.concatenate, zip(*found, strict=True))
        if (np.abs(misses) <= allowances / 2).all():
            return trial
        if not (np.abs(misses) < _NEAR * ranges).all():
            break
        if jacobian is None:
            estimator = Estimator(discretisation.stepper, scaled)
            rows = [
                _slopes(discretisation, estimator, basis, own, times) for _, own, times in places
            ]
            jacobian = np.nan_to_num(np.vstack(rows) / ranges[:, None], posinf=0, neginf=0)
        room = (np.minimum(theta - basis.lower, basis.upper - theta) / units).clip(_ON_BOUND, 1)
        weighted = jacobian * room
        sizes = np.abs(weighted).max(1) + 1e-300
        step = np.linalg.lstsq(weighted / sizes[:, None], misses / ranges / sizes, rcond=1e-12)[0]
        theta = (theta - step * room * units).clip(basis.lower, basis.upper)
        trial = certifier.adopt(basis.strategy(theta))
    return scaled
