"""Finds the times at which two linear limits on the leader's inputs leave no room between them.

Bounds that switch an input off for a while do that. There the pair acts as an equality, from
which no margin can be kept.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..problem import Array, Condition, Problem
from ..problem.batch import Batch
from . import TINY

_NO_ROOM = 1e-12
"""Two scaled half-spaces that face each other this closely differ only by rounding."""


def _may_pinch(problem: Problem, limit: Condition) -> bool:
    p, expression = problem, limit.expression
    if limit.when != "path" or limit.equality or not ca.depends_on(expression, p.u):
        return False
    return bool(ca.is_linear(expression, ca.vertcat(p.u, p.x, p.w)))


def pinches(problem: Problem, times: Array) -> dict[Condition, Array]:
    """Return, for each limit that another one pinches, whether it does so at each of `times`."""
    p = problem
    limits = [each for each in p.limits if _may_pinch(p, each)]
    if len(limits) < 2:
        return {}
    z, inputs = ca.vertcat(p.u, p.x, p.w), p.u.numel()
    rows = [ca.vertcat(ca.gradient(each.expression, z), each.expression) for each in limits]
    planes = np.array(Batch([z, p.d], rows)(np.zeros((len(times), z.numel())), p.data(times)))
    sizes = np.abs(planes[..., :inputs]).max(-1, keepdims=True)
    # Under feedback a bound reads the states too, except where the gains are zero.
    alone = (sizes > 0) & ~planes[..., inputs:-1].any(-1, keepdims=True)
    planes = np.where(alone, planes / (sizes + TINY), np.nan)
    faced = ((np.abs(planes + own).max(-1) <= _NO_ROOM).any(0) for own in planes)
    return {limit: when for limit, when in zip(limits, faced, strict=True) if when.any()}
