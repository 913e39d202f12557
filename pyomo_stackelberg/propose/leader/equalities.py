"""Newton steps that take a strategy from IPOPT's accuracy in its equalities to the checker's."""

from __future__ import annotations

import numpy as np

from ...certify.arithmetic import Cells
from ...problem import Array, Condition, Piecewise
from .. import TINY
from ..estimates.estimator import Estimator
from ..grid import StrategyBasis
from ..pinches import pinches
from ..workspace import Discretisation

_STEPS = 8
"""At most this many steps are taken. They share one rough Jacobian, so they converge linearly."""
_NEAR = 1e-3
"""A scaled miss above this is not a matter of accuracy, and is left for the search to mend."""
_AIM = 0.5
"""A miss is brought within this share of its allowance. The rest is left for the proof."""
_ON_BOUND = 1e-12
"""An input's weight in a step is its scaled distance from its bounds, but at least this."""
_RANK = 1e-12
"""Singular values below this share of the largest come from equalities that repeat each other."""


def _slopes(
    discretisation: Discretisation,
    estimator: Estimator,
    basis: StrategyBasis,
    limit: Condition,
    times: Array,
) -> Array:
    """Return rough gradients of an equality at each of `times`, in the scaled strategy."""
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
    """Return a nearby strategy that meets the leader's equalities within their allowances.

    Return the given one if it meets them already, or if the steps do not converge.
    """
    workspace, certifier = discretisation.workspace, discretisation.workspace.certifier
    pieces, places = Cells.between(scaled.breaks), []
    inside = np.append(pieces.inside(0.25), pieces.inside(0.75))
    pinched = pinches(workspace.problem, inside)
    for limit, own in zip(certifier.original.limits, workspace.problem.limits, strict=True):
        applies = pinched.get(own, limit.applies(inside))
        times = np.ones(1) if limit.when == "end" else inside[applies]
        if (limit.equality or own in pinched) and len(times):
            places.append((limit, own, times))
    if not places:
        return scaled
    basis = StrategyBasis(certifier.original.leader, scaled.breaks, scaled.degree > 0)
    units = certifier.scaling.input_unit[basis.owner]
    # The steps are added in the user's units, where an input near zero keeps all its digits.
    theta, trial, jacobian = basis.nearest(certifier.strategies.in_user_units(scaled)), scaled, None
    ranges = np.concatenate([np.full(len(times), own.unit) for _, own, times in places])
    for _ in range(_STEPS):
        found = [
            certifier.miss(trial, limit, times, workspace.deadline) for limit, _, times in places
        ]
        misses, allowances = map(np.concatenate, zip(*found, strict=True))
        if (np.abs(misses) <= _AIM * allowances).all():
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
        sizes = np.abs(weighted).max(1) + TINY
        step = np.linalg.lstsq(weighted / sizes[:, None], misses / ranges / sizes, rcond=_RANK)[0]
        theta = (theta - step * room * units).clip(basis.lower, basis.upper)
        trial = certifier.strategies.adopt(basis.strategy(theta))
    return scaled
