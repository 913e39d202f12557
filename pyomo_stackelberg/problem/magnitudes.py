"""Choosing a game's units from a few simulations, so that they follow the user's own."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from .batch import Batch, dense_function
from .description import Problem
from .integration import Diverged, Flow
from .piecewise import Array, Piecewise
from .scaling import Scaling, from_unit_box

_TIMES = np.linspace(0, 1, 33)
_SWITCHES = np.linspace(0, 1, 5)
_PATTERNS = 4
_NOMINAL_BOUND = 1e3
"""A bound that lets the leader move this many times further than all else is no guide to size."""
_NO_GUIDE = 100
"""Nor is the leader's range, if it moves a state this many times further than a given strategy."""


@dataclass(frozen=True, eq=False)
class _Run:
    states: Array
    measures: Array
    """The payoff, the limits and the rules, at each time."""


def _single_state_limits(problem: Problem) -> list[ca.SX]:
    """The lower and upper bounds that the leader's path limits put on each state by itself."""
    low, high = (ca.SX(np.full(problem.x.numel(), side * np.inf)) for side in (-1, 1))
    for limit in problem.limits:
        slope = ca.jacobian(limit.expression, problem.x)
        plain = not ca.depends_on(limit.expression, ca.vertcat(problem.u, problem.w))
        if plain and limit.when == "path" and slope.nnz() == 1 and slope.is_constant():
            (state,) = slope.sparsity().get_col()
            bound = problem.x[state] - limit.expression / slope[state]
            if float(slope[state]) > 0:
                high[state] = ca.fmin(high[state], bound)
            else:
                low[state] = ca.fmax(low[state], bound)
    return [low, high]


def _measured_times(problem: Problem) -> Array:
    """A window may lie between the even times. Its ends are taken from inside, as data may jump."""
    windows = [span for each in problem.limits + problem.rules for span in each.windows or ()]
    low, high = np.reshape(windows, (-1, 2)).T
    return np.unique(np.concatenate([_TIMES, low, (low + high) / 2, np.nextafter(high, low)]))


class _Simulator:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._times = problem, _measured_times(problem)
        x, u, w, v, d = problem.x, problem.u, problem.w, problem.v, problem.d
        boxed = ca.vertcat(
            from_unit_box(problem.follower, w), from_unit_box(problem.follower_constants, v)
        )
        conditions = [condition.expression for condition in problem.limits + problem.rules]
        rate, start, measures = (
            ca.substitute(ca.densify(ca.SX(expression)), ca.vertcat(w, v), boxed)
            for expression in (problem.rate, problem.start, ca.vertcat(problem.payoff, *conditions))
        )
        self._flow = Flow(dense_function([x, u, w, d], [rate]), tolerance=1e-7, steps=100_000)
        self._corridors = Batch([x, u, w, v, d], _single_state_limits(problem))
        self._start = Batch([u, v], [start])
        self._measures = Batch([x, u, w, v, d], [measures])

    def run(
        self,
        base: Array,
        swing: Array,
        follower: float,
        pattern: int,
        given: Piecewise | None = None,
    ) -> _Run:
        """Patterns 0 and 1 push one way, the others switch. A run that fails is softened.

        A `given` strategy takes the place of `base` and `swing`.
        """
        problem, leader, times = self.problem, self.problem.leader, self._times
        random = np.random.default_rng(pattern)
        u_signs, w_signs, v_signs = (
            random.choice([-1.0, 1.0], shape) if pattern > 1 else np.full(shape, 1.0 - 2 * pattern)
            for shape in ((4, each.numel()) for each in (problem.u, problem.w, problem.v))
        )
        u_signs[:, leader.constant] = u_signs[0, leader.constant]
        for effort in (1, 0.25, 0.05, 0):
            inputs = np.clip(base + effort * swing * u_signs, leader.lower, leader.upper)
            u = given or Piecewise.steps(_SWITCHES, inputs)
            w = Piecewise.steps(_SWITCHES, effort * follower * w_signs)
            v = np.tile(effort * follower * v_signs[0], (len(times), 1))
            start = self._start(u([0.0]), v[:1])[0][0]
            try:
                states = self._flow.run(start, [u, w, problem.data]).path(times)
                break
            except Diverged:
                states = np.tile(start, (len(times), 1))
        others = u(times), w(times), v, problem.data(times)
        # An unstable state may run away here, while any strategy of interest keeps it in bounds.
        lows, highs = self._corridors(states, *others)
        low, high = lows.min(0), highs.max(0)
        room = np.where(high > low, high - low, np.inf)
        with np.errstate(invalid="ignore"):
            states = np.fmin(np.fmax(states, low - room), high + room)
        (measures,) = self._measures(states, *others)
        return _Run(*(np.nan_to_num(each, posinf=0, neginf=0) for each in (states, measures)))

    def quantities(self, base: Array, swing: Array, follower: float, pattern: int) -> Array:
        run = self.run(base, swing, follower, pattern)
        return np.hstack([run.states, run.measures])


def _leader_range(simulator: _Simulator) -> tuple[Array, Array]:
    """A typical value and a typical swing for each of the leader's inputs."""
    leader = simulator.problem.leader
    bounded = np.isfinite(leader.lower) & np.isfinite(leader.upper)
    lower, upper = (np.where(bounded, each, 0) for each in (leader.lower, leader.upper))
    resting = np.clip(np.nan_to_num(leader.guess), leader.lower, leader.upper)
    base, swing = np.where(bounded, (upper + lower) / 2, resting), (upper - lower) / 2
    if not len(base):
        return base, swing
    alone = simulator.quantities(resting, 0 * swing, 0, 0)
    natural = np.maximum(np.abs(alone), np.abs(simulator.quantities(resting, 0 * swing, 1, 0))).max(
        0
    )

    def effect(index: int, size: float) -> float:
        """How far this input moves a typical quantity, relative to that quantity's own size."""
        push = np.where(np.arange(len(base)) == index, size, 0)
        pattern = int(leader.upper[index] - resting[index] < resting[index] - leader.lower[index])
        change = np.abs(simulator.quantities(resting, push, 0, pattern) - alone).max(0)
        telling = (natural > 0) & (change > 1e-5 * natural)
        return float(np.median(change[telling] / natural[telling])) if telling.any() else 0.0

    for index in range(len(base)):
        if bounded[index] and effect(index, swing[index]) < _NOMINAL_BOUND:
            continue
        first = size = swing[index] or abs(resting[index]) or 1.0
        for _ in range(12):
            ratio = effect(index, size)
            if 0.5 < ratio < 2:
                break
            size *= np.clip(ratio**-0.6, 1e-3, 1e3) if ratio else 1e3
        else:
            size = first
        base[index], swing[index] = resting[index], min(size, first) if bounded[index] else size
    return base, swing


def _unit(spread: Array, size: Array) -> Array:
    return np.where(spread > 1e-9 * size, spread, np.where(size > 0, size, 1.0))


def choose_scaling(problem: Problem, strategy: Piecewise | None = None) -> Scaling:
    """For the leader's whole range, unless that is no guide to the given `strategy`."""
    simulator = _Simulator(problem)
    general = _from_runs(simulator, *_leader_range(simulator), None)
    if strategy is None:
        return general
    inputs = np.nan_to_num(strategy(_TIMES))
    swing = np.maximum(np.ptp(inputs, axis=0) / 2, general.input_unit / _NOMINAL_BOUND)
    own = _from_runs(simulator, inputs.mean(0), swing, strategy)
    # A state that this strategy leaves alone has the unit 1, which says nothing.
    ratios = np.where(own.state_unit == 1, 1, own.state_unit / general.state_unit)
    return own if (np.abs(np.log(ratios)) > np.log(_NO_GUIDE)).any() else general


def _from_runs(
    simulator: _Simulator, base: Array, swing: Array, given: Piecewise | None
) -> Scaling:
    problem = simulator.problem
    runs = [simulator.run(base, 0 * swing, 0, 0, given)]
    runs += [simulator.run(base, swing, 1, pattern, given) for pattern in range(_PATTERNS)]
    states = np.array([run.states for run in runs])
    measures = np.array([run.measures for run in runs])
    start = states[0, 0]
    spread = np.ptp(measures, axis=0)
    units = _unit(spread.max(0), np.abs(measures).max((0, 1)))
    limits = len(problem.limits)
    return Scaling(
        state_offset=start,
        state_unit=_unit(np.abs(states - start).max((0, 1)), np.abs(start)),
        input_offset=base,
        input_unit=_unit(swing, np.abs(base)),
        payoff_offset=float(measures[0, -1, 0]),
        payoff_unit=float(units[0]),
        limit_unit=units[1 : 1 + limits],
        rule_unit=units[1 + limits :],
    )
