"""A Problem's expressions as numbers, to compare with closed forms."""

from types import SimpleNamespace

import casadi as ca
import numpy as np


def value_at(problem, expression, t=None, x=(), u=(), w=(), v=()):
    """At the user's time `t`. Symbols that are not given are NaN, so a stray one shows."""
    start, end = problem.horizon
    d = () if t is None else problem.data((t - start) / (end - start))
    symbols = [problem.x, problem.u, problem.w, problem.v, problem.d]
    numbers = [
        np.asarray(given, float) if len(given) else np.full(symbol.numel(), np.nan)
        for given, symbol in zip((x, u, w, v, d), symbols, strict=True)
    ]
    return ca.Function("value", symbols, [expression])(*numbers).full().ravel()


def conditions_at(problem, conditions, **point):
    """By name and timing."""
    return {
        (item.name, item.when): value_at(problem, item.expression, **point)[0]
        for item in conditions
    }


def random_points(problem, count=5):
    generator = np.random.default_rng(0)
    for _ in range(count):
        sizes = {name: getattr(problem, name).numel() for name in "xuw"}
        values = {name: generator.uniform(0.1, 0.9, size) for name, size in sizes.items()}
        yield SimpleNamespace(t=generator.uniform(*problem.horizon), **values)


def box_of(problem, inputs, t=None):
    return np.column_stack([value_at(problem, side, t) for side in (inputs.lower, inputs.upper)])


def assert_speed_limit_game(problem, wind=lambda t: 0.0, duration=1.0, length=1.0):
    speed, acceleration = length / duration, length / duration**2
    check = np.testing.assert_allclose
    assert (problem.x.numel(), problem.user_states, problem.sense) == (2, 2, 1)
    assert (problem.limits, problem.v.numel()) == ((), 0)
    check(value_at(problem, problem.start), [0, 0], atol=1e-15)
    check([*problem.leader.lower, *problem.leader.upper], [-acceleration / 2, acceleration / 2])
    check(box_of(problem, problem.follower), [[-acceleration, acceleration]])
    (rule,) = problem.rules
    assert (rule.when, rule.equality) == ("path", False)
    for point in random_points(problem):
        rate = [point.x[1], point.u[0] + point.w[0] + wind(point.t)]
        check(value_at(problem, problem.rate, **vars(point)), 2 * duration * np.array(rate), 1e-10)
        check(value_at(problem, problem.payoff, x=point.x), point.x[0])
        check(value_at(problem, rule.expression, x=point.x), point.x[1] - 0.5 * speed)
