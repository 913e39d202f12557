"""How a stored game differs from one that was just read, in the user's names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from ..problem import Array, Problem
from ..problem.batch import Batch
from ..problem.piecewise import merge_breaks
from ..problem.scaling import Scaling, from_unit_box

_LEAST_POINTS = 200
_TOLERANCE = 1e-8
"""Relative to a quantity's range. Another machine may fit the data with other rounding."""


def differences(stored: Problem, fresh: Problem, scaling: Scaling) -> list[str]:
    """What differs. `scaling` belongs to `fresh`, and says where to compare them."""
    return list(_in_layout(stored, fresh)) or [
        *_in_settings(stored, fresh, scaling),
        *_in_expressions(stored, fresh, scaling),
    ]


def _names(problem: Problem) -> dict[str, Sequence[str]]:
    return {
        "the states": problem.state_names,
        "the leader's inputs": problem.leader.names,
        "the follower's inputs": problem.follower.names,
        "the follower's constants": problem.follower_constants.names,
        "the leader's constraints": [each.name for each in problem.limits],
        "the follower's constraints": [each.name for each in problem.rules],
    }


def _in_layout(stored: Problem, fresh: Problem) -> Iterator[str]:
    for (what, old), new in zip(_names(stored).items(), _names(fresh).values(), strict=True):
        if old != new:
            sides = (("result", old, set(new)), ("game", new, set(old)))
            details = [
                f"only the {side} has {', '.join(extra)}"
                for side, own, other in sides
                if (extra := [name for name in own if name not in other])
            ]
            yield f"{what} ({'; '.join(details) or 'their order or number'})"


def _in_settings(stored: Problem, fresh: Problem, scaling: Scaling) -> Iterator[str]:
    begin, end = fresh.horizon
    if not np.allclose(stored.horizon, fresh.horizon, rtol=0, atol=1e-12 * (end - begin)):
        yield "the horizon"
    if stored.sense != fresh.sense:
        yield "the sense of the objective"
    if stored.user_states != fresh.user_states:
        yield "the number of states"
    old, new = stored.leader, fresh.leader
    for k, name in enumerate(new.names):
        was, now = ([each.lower[k], each.upper[k]] for each in (old, new))
        if not np.allclose(was, now, rtol=1e-12, atol=1e-12 * scaling.input_unit[k]):
            yield f"the bounds of {name}"
        if old.constant[k] != new.constant[k]:
            yield f"whether {name} is constant in time"
    for before, after in zip(stored.limits + stored.rules, fresh.limits + fresh.rules, strict=True):
        if (before.when, before.equality) != (after.when, after.equality):
            yield f"the kind of the constraint {after.name}"


def _expressions(problem: Problem) -> list[tuple[str, ca.SX]]:
    p = problem
    return [
        *((f"the dynamics of {name}", p.rate[k]) for k, name in enumerate(p.state_names)),
        *((f"the start of {name}", p.start[k]) for k, name in enumerate(p.state_names)),
        *(
            (f"the bounds of {name}", side[k])
            for inputs in (p.follower, p.follower_constants)
            for side in (inputs.lower, inputs.upper)
            for k, name in enumerate(inputs.names)
        ),
        ("the objective", p.payoff),
        *((f"the constraint {each.name}", each.expression) for each in p.limits + p.rules),
    ]


def _points(problem: Problem, scaling: Scaling, times: Array) -> list[Array]:
    """Values of (x, u, w, v). Many are near the start, where every function is defined."""
    p, random = problem, np.random.default_rng(0)
    reach = random.choice([0.01, 0.3, 1.0], (len(times), 1))
    x, u, w, v = (
        reach * random.uniform(-1, 1, (len(times), each.numel())) for each in (p.x, p.u, p.w, p.v)
    )
    boxes = [from_unit_box(p.follower, p.w), from_unit_box(p.follower_constants, p.v)]
    return [
        scaling.state_offset + scaling.state_unit * x,
        (scaling.input_offset + scaling.input_unit * u).clip(p.leader.lower, p.leader.upper),
        *Batch([p.w, p.v, p.d], boxes)(w, v, p.data(times)),
    ]


def _in_expressions(stored: Problem, fresh: Problem, scaling: Scaling) -> list[str]:
    breaks = merge_breaks(stored.data.breaks, fresh.data.breaks, gap=1e-9)
    count = max(5, _LEAST_POINTS // (len(breaks) - 1))
    times = (
        breaks[:-1, None] + np.diff(breaks)[:, None] * (np.arange(count) + 0.5) / count
    ).ravel()
    points = _points(fresh, scaling, times)

    def values(p: Problem, expressions: Sequence[ca.SX]) -> Array:
        batch = Batch([p.x, p.u, p.w, p.v, p.d], [ca.vertcat(*map(ca.SX, expressions))])
        return batch(*points, p.data(times))[0]

    def differing(old: Sequence[ca.SX], new: Sequence[ca.SX]) -> Array:
        was, now = values(stored, old), values(fresh, new)
        finite = np.nan_to_num(now, posinf=0, neginf=0)
        # Quartiles, because one point near a pole would hide differences at all the others.
        spread = np.ptp(np.percentile(finite, [25, 75], axis=0), axis=0)
        close = np.isclose(was, now, rtol=1e-10, atol=_TOLERANCE * spread, equal_nan=True)
        return np.flatnonzero(~close.all(0))

    (_, old), (labels, new) = (zip(*_expressions(p), strict=True) for p in (stored, fresh))
    if found := dict.fromkeys(labels[k] for k in differing(old, new)):
        return list(found)
    # Derivatives are outputs too, so these would only repeat a difference in the dynamics.
    shared = [name for name in fresh.outputs if name in stored.outputs]
    outputs = ([p.outputs[name] for name in shared] for p in (stored, fresh))
    return [f"the definition of {shared[k]}" for k in differing(*outputs)] if shared else []
