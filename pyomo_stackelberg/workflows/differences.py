"""How a stored game differs from one that was just read, in the user's names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from ..problem import Array, Condition, Problem
from ..problem.batch import Batch
from ..problem.scaling import Scaling, from_unit_box
from .comparison import Comparison

_ROOM = 0.03
"""Reading leaves up to this much room around a set that varies in time, relative to its width."""


def differences(stored: Problem, fresh: Problem, scaling: Scaling) -> list[str]:
    """List what differs. `scaling` belongs to `fresh`, and says where to compare the two."""
    if layout := list(_in_layout(stored, fresh)):
        return layout
    found = [*_in_settings(stored, fresh, scaling), *_in_expressions(stored, fresh, scaling)]
    return list(dict.fromkeys(found))


def _rebuilt_states(problem: Problem) -> list[str]:
    """Describe each state by the sum that the invariants put in its place."""
    if problem.invariants is None:
        return []
    names, rows = problem.state_names, problem.invariants.projection
    sums = (" ".join(f"{row[k]:+.14g} {names[k]}" for k in np.flatnonzero(row)) for row in rows)
    return [f"{name} = {own}" for name, own in zip(names, sums, strict=True)]


def _names(problem: Problem) -> dict[str, Sequence[str]]:
    return {
        "the states": problem.state_names,
        "the invariants": _rebuilt_states(problem),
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
        width = np.nan_to_num(new.upper[k] - new.lower[k], posinf=scaling.input_unit[k])
        sides = (old.lower[k], new.lower[k]), (old.upper[k], new.upper[k])
        if not all(_same_side(fresh, scaling, fresh.u[k], pair, width) for pair in sides):
            yield f"the bounds of {name}"
        if old.constant[k] != new.constant[k]:
            yield f"whether {name} is constant in time"
    for was, now in (
        (stored.follower, fresh.follower),
        (stored.follower_constants, fresh.follower_constants),
    ):
        for k, name in enumerate(now.names):
            pairs = [(was.lower[k], now.lower[k]), (was.upper[k], now.upper[k])]
            numbers = [(float(a), float(b)) for a, b in pairs if _are_numbers(a, b)]
            width = numbers[1][1] - numbers[0][1] if len(numbers) == 2 else 0.0
            if not all(_same_side(fresh, scaling, now.symbols[k], p, width) for p in numbers):
                yield f"the bounds of {name}"
    for before, after in zip(stored.limits + stored.rules, fresh.limits + fresh.rules, strict=True):
        if (before.when, before.equality) != (after.when, after.equality):
            yield f"the kind of the constraint {after.name}"


def _are_numbers(*expressions: ca.SX) -> bool:
    return all(expression.is_constant() for expression in expressions)


def _same_side(
    problem: Problem, scaling: Scaling, symbol: ca.SX, values: tuple[float, float], width: float
) -> bool:
    """Whether two values of one side of an input's box leave it the same set."""
    if np.isclose(*values, rtol=1e-14, atol=1e-13 * width):
        return True
    if not abs(values[0] - values[1]) <= _ROOM * (width or abs(values[1])):
        return False
    # Where varying constraints keep the input off a side, its place depends on the fit's pieces.
    p, times = problem, np.linspace(0, 1, 4001)
    inputs = [p.x, p.u, p.w, p.v, p.d]
    own = p.limits if ca.depends_on(symbol, p.u) else p.rules
    others = ca.vertcat(p.x, p.w if own is p.limits else p.u)
    conditions = [c for c in own if c.when == "path" and not ca.depends_on(c.expression, others)]
    conditions = [c for c in conditions if ca.depends_on(c.expression, symbol)]
    if not any(ca.depends_on(c.expression, p.d) for c in conditions):
        return False
    points = _points(p, scaling, times)
    idle = np.column_stack([~c.applies(times) for c in conditions])
    for value in values:
        on_side = ca.substitute(
            ca.vertcat(*(c.expression for c in conditions)), symbol, ca.SX(value)
        )
        if (idle | (Batch(inputs, [on_side])(*points, p.data(times))[0] < 0)).all(axis=1).any():
            return False
    return True


def _expressions(problem: Problem) -> list[tuple[str, ca.SX]]:
    p = problem
    rates = [p.rate, *([p.invariants.written_rate] if p.invariants else [])]
    return [
        *((f"the dynamics of {name}", f[k]) for f in rates for k, name in enumerate(p.state_names)),
        *((f"the start of {name}", p.start[k]) for k, name in enumerate(p.state_names)),
        *(
            (f"the bounds of {name}", side[k])
            for side in (p.follower.lower, p.follower.upper)
            for k, name in enumerate(p.follower.names)
        ),
        ("the objective", p.payoff),
    ]


def _points(problem: Problem, scaling: Scaling, times: Array) -> list[Array]:
    """Draw values of (x, u, w, v). Many are near the start, where every function is defined."""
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
    comparison = Comparison(stored, fresh, lambda times: np.hstack(_points(fresh, scaling, times)))
    pairs = [
        (label, Condition(label, old), Condition(label, new))
        for (_, old), (label, new) in zip(_expressions(stored), _expressions(fresh), strict=True)
        # Sides that are numbers are settings.
        if not (label.startswith("the bounds of") and _are_numbers(old, new))
    ]
    conditions = zip(stored.limits + stored.rules, fresh.limits + fresh.rules, strict=True)
    pairs += [(f"the constraint {new.name}", old, new) for old, new in conditions]
    if found := comparison.differing(pairs):
        return found
    # Derivatives are outputs too, so these would only repeat a difference in the dynamics.
    pairs = [
        (f"the definition of {name}", Condition(name, stored.outputs[name]), Condition(name, new))
        for name, new in fresh.outputs.items()
        if name in stored.outputs
    ]
    return comparison.differing(pairs)
