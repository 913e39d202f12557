"""Chooses a game's units from a few simulations, so that they follow the user's own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..deadline import UNLIMITED, Deadline, OutOfTime
from .batch import Batch, dense_function
from .description import Problem
from .integration import Diverged, Flow
from .piecewise import Array, Piecewise
from .scaling import Scaling, from_unit_box

_TIMES = np.linspace(0, 1, 33)
_SWITCHES = np.linspace(0, 1, 5)
_PATTERNS = 4
_EFFORTS = (1, 0.25, 0.05, 0)
"""The shares of the inputs' swings that are tried in turn, until a run does not diverge."""
_NOMINAL_BOUND = 1e3
"""A bound is no guide to size if the leader moves this many times further than all else at it."""
_NO_GUIDE = 20
"""A unit is renewed if it is this many times too large or too small for the strategy at hand."""
_EARLY = 1 / 32
"""The share of the horizon in which an unstable mode is taken not to have grown yet."""
_ROUNDING = 1e-9
"""A quantity that spreads by less than this share of its size counts as constant."""
_RUN_NOISE, _SOLVER_NOISE = 1e-5, 1e-7
"""Smaller relative changes are put down to the rough integrator, or to the solver of a strategy."""
_TRIES, _DAMPING, _MOST_GROWTH = 12, 0.6, 1e3
"""The search for an input's swing: its steps, the power of each correction, and its limit."""


@dataclass(frozen=True, eq=False)
class _Run:
    states: Array
    measures: Array
    """The payoff, the limits and the rules, at each time."""


def _single_state_limits(problem: Problem) -> list[ca.SX]:
    """Return the lower and upper bounds that the leader's path limits put on single states."""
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
    """Return even times, and the middle and ends of each window, which may lie between them.

    A window's ends are taken from inside, as data may jump there.
    """
    windows = [span for each in problem.limits + problem.rules for span in each.windows or ()]
    low, high = np.reshape(windows, (-1, 2)).T
    return np.unique(np.concatenate([_TIMES, low, (low + high) / 2, np.nextafter(high, low)]))


class _Simulator:
    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self.problem, self.times, self._deadline = problem, _measured_times(problem), deadline
        x, u, w, v, d = problem.x, problem.u, problem.w, problem.v, problem.d
        boxed = ca.vertcat(
            from_unit_box(problem.follower, w), from_unit_box(problem.follower_constants, v)
        )
        conditions = [condition.expression for condition in problem.limits + problem.rules]
        rate, start, measures = (
            ca.substitute(ca.densify(ca.SX(expression)), ca.vertcat(w, v), boxed)
            for expression in (problem.rate, problem.start, ca.vertcat(problem.payoff, *conditions))
        )
        self._flow = Flow.rough(dense_function([x, u, w, d], [rate]))
        self._corridors = Batch([x, u, w, v, d], _single_state_limits(problem))
        self._start = Batch([u, v], [start])
        self._measures = Batch([x, u, w, v, d], [measures])

    def run(self, base: Array, swing: Array, follower: float, pattern: int) -> _Run:
        """Simulate the inputs base +- swing.

        Patterns 0 and 1 push one way, and the others switch.
        """
        leader, signs = self.problem.leader, self._signs(pattern)[0]
        signs[:, leader.constant] = signs[0, leader.constant]

        def strategy(effort: float) -> Piecewise:
            inputs = np.clip(base + effort * swing * signs, leader.lower, leader.upper)
            return Piecewise.steps(_SWITCHES, inputs)

        return self._softened(strategy, follower, pattern, None)

    def under(
        self, strategy: Piecewise, follower: float, pattern: int, states: Piecewise | None = None
    ) -> _Run:
        """Simulate a strategy against one of the follower's patterns, unless given `states`."""
        return self._softened(lambda _: strategy, follower, pattern, states)

    def _signs(self, pattern: int) -> list[Array]:
        problem, random = self.problem, np.random.default_rng(pattern)
        return [
            random.choice([-1.0, 1.0], shape) if pattern > 1 else np.full(shape, 1.0 - 2 * pattern)
            for shape in ((4, each.numel()) for each in (problem.u, problem.w, problem.v))
        ]

    def _softened(
        self,
        strategy: Callable[[float], Piecewise],
        follower: float,
        pattern: int,
        given: Piecewise | None,
    ) -> _Run:
        """Simulate with ever weaker inputs until a run does not diverge."""
        problem, times, (_, w_signs, v_signs) = self.problem, self.times, self._signs(pattern)
        for effort in _EFFORTS:
            u, w = strategy(effort), Piecewise.steps(_SWITCHES, effort * follower * w_signs)
            v = np.tile(effort * follower * v_signs[0], (len(times), 1))
            start, signals = self._start(u([0.0]), v[:1])[0][0], [u, w, problem.data]
            try:
                path = given or self._flow.run(start, signals, deadline=self._deadline)
                states = path(times)
                break
            except (Diverged, OutOfTime):  # Once time is out, any units will do for the message.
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
    """Return a typical value and a typical swing for each of the leader's inputs."""
    leader = simulator.problem.leader
    bounded = np.isfinite(leader.lower) & np.isfinite(leader.upper)
    lower, upper = (np.where(bounded, each, 0) for each in (leader.lower, leader.upper))
    resting = np.clip(np.nan_to_num(leader.guess), leader.lower, leader.upper)
    base, swing = np.where(bounded, (upper + lower) / 2, resting), (upper - lower) / 2
    if not len(base):
        return base, swing
    alone = simulator.quantities(resting, 0 * swing, 0, 0)
    disturbed = simulator.quantities(resting, 0 * swing, 1, 0)
    natural = np.maximum(np.abs(alone), np.abs(disturbed)).max(0)

    def effect(index: int, size: float) -> float:
        """Return how far this input moves a typical quantity, relative to that one's own size."""
        push = np.where(np.arange(len(base)) == index, size, 0)
        pattern = int(leader.upper[index] - resting[index] < resting[index] - leader.lower[index])
        change = np.abs(simulator.quantities(resting, push, 0, pattern) - alone).max(0)
        telling = (natural > 0) & (change > _RUN_NOISE * natural)
        return float(np.median(change[telling] / natural[telling])) if telling.any() else 0.0

    for index in range(len(base)):
        if bounded[index] and effect(index, swing[index]) < _NOMINAL_BOUND:
            continue
        first = size = swing[index] or abs(resting[index]) or 1.0
        for _ in range(_TRIES):
            ratio = effect(index, size)
            if 0.5 < ratio < 2:
                break
            size *= np.clip(ratio**-_DAMPING if ratio else np.inf, 1 / _MOST_GROWTH, _MOST_GROWTH)
        else:
            size = first
        base[index], swing[index] = resting[index], min(size, first) if bounded[index] else size
    return base, swing


def _unit(spread: Array, size: Array) -> Array:
    return np.where(spread > _ROUNDING * size, spread, np.where(size > 0, size, 1.0))


class Magnitudes:
    """The units for one game: first those of the leader's whole range, then of a strategy."""

    def __init__(
        self,
        problem: Problem,
        deadline: Deadline = UNLIMITED,
        inputs: tuple[Array, Array] | None = None,
        disturbed: bool = True,
    ) -> None:
        """`inputs` are a typical value and swing for each of the leader's, if those are known.

        Unless `disturbed`, a strategy's units follow its nominal trajectory alone.
        """
        self._simulator = simulator = _Simulator(problem, deadline)
        self._disturbed = disturbed and problem.follower_acts
        base, swing = inputs or _leader_range(simulator)
        runs = [simulator.run(base, 0 * swing, 0, 0)]
        runs += [simulator.run(base, swing, 1, pattern) for pattern in range(_PATTERNS)]
        states, measures = _stacked(runs)
        start, spread = states[0, 0], np.ptp(measures, axis=0).max(0)
        self.general = _scaling(
            problem,
            (start, _unit(np.abs(states - start).max((0, 1)), np.abs(start))),
            (base, _unit(swing, np.abs(base))),
            (measures[0, -1, 0], _unit(spread, np.abs(measures).max((0, 1)))),
        )
        early = simulator.times <= _EARLY
        self._least = [np.ptp(each[:, early], axis=(0, 1)) for each in (states, measures)]
        """No unit falls below what the runs move before an unstable mode has grown."""

    def following(
        self, scaling: Scaling, strategy: Piecewise, nominal: Piecewise | None = None
    ) -> Scaling:
        """Return `scaling` itself, or a copy with new units where they are far off for a strategy.

        `nominal` are states to go by, which a simulation of an unstable plant would not find.
        All are in the user's units.
        """
        simulator, problem = self._simulator, self._simulator.problem
        patterns = range(_PATTERNS * self._disturbed)
        runs = [simulator.under(strategy, 0, 0, nominal)]
        runs += [simulator.under(strategy, 1, pattern) for pattern in patterns]
        states, measures = _stacked(runs)
        inputs = np.nan_to_num(strategy(_TIMES))
        reach = np.abs(inputs - scaling.input_offset).max(0)
        old = np.concatenate([[scaling.payoff_unit], scaling.limit_unit, scaling.rule_unit])
        spread = np.abs(states - states[0, 0]).max((0, 1))
        # A measure may vary much over time and yet need its small unit where it binds.
        apart = np.ptp(measures, axis=0).max(0)
        apart[0] = max(apart[0], abs(measures[0, -1, 0] - scaling.payoff_offset))
        varied = np.minimum(np.ptp(measures, axis=(0, 1)), np.maximum(apart, old))
        units = [
            _renewed(scaling.state_unit, spread, np.abs(states[0, 0]), self._least[0]),
            _renewed(scaling.input_unit, reach, 0 * reach, scaling.input_unit),
            _renewed(old, varied, np.abs(measures).max((0, 1)), self._least[1]),
        ]
        same = [
            a == b
            for a, b in zip(units, (scaling.state_unit, scaling.input_unit, old), strict=True)
        ]
        if all(each.all() for each in same):
            return scaling
        return _scaling(
            problem,
            (np.where(same[0], scaling.state_offset, states[0, 0]), units[0]),
            (scaling.input_offset, units[1]),
            (scaling.payoff_offset if same[2][0] else measures[0, -1, 0], units[2]),
        )


def _stacked(runs: Sequence[_Run]) -> tuple[Array, Array]:
    return np.array([run.states for run in runs]), np.array([run.measures for run in runs])


def _renewed(old: Array, spread: Array, size: Array, least: Array) -> Array:
    """Return each quantity's spread where its old unit is far from that, and else the old unit."""
    own = np.maximum(spread, np.minimum(least, old))
    far = (own > _NO_GUIDE * old) | (_NO_GUIDE * own < old)
    # What no trial run moved early on, and this strategy hardly moves, is the solver's noise.
    real = (own > _ROUNDING * size) & ((least > 0) | (own > _SOLVER_NOISE * old))
    return np.where(far & real, own, old)


def _scaling(
    problem: Problem,
    states: tuple[Array, Array],
    inputs: tuple[Array, Array],
    measures: tuple[float, Array],
) -> Scaling:
    """Return the scaling for pairs of offsets and units.

    Of the measures, the payoff has the offset.
    """
    (offset, units), limits = measures, len(problem.limits)
    return Scaling(
        *states, *inputs, float(offset), float(units[0]), units[1 : 1 + limits], units[1 + limits :]
    )


def choose_scaling(problem: Problem) -> Scaling:
    """Return the scaling for the leader's whole range."""
    return Magnitudes(problem).general
