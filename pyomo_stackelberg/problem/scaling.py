"""Units in which states, inputs, constraints and payoff are all of order one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from .batch import Batch
from .description import Condition, FollowerInputs, Problem
from .piecewise import Array, Piecewise


@dataclass(frozen=True, eq=False)
class Scaling:
    """A user's value is `offset + unit * scaled value`."""

    state_offset: Array
    state_unit: Array
    input_offset: Array
    input_unit: Array
    payoff_offset: float
    payoff_unit: float
    limit_unit: Array
    rule_unit: Array

    def apply(self, problem: Problem) -> Problem:
        """The same game in these units, with the follower's boxes turned into [-1, 1]."""
        symbols = ca.vertcat(problem.x, problem.u, problem.w, problem.v)
        in_user_units = ca.vertcat(
            ca.DM(self.state_offset) + ca.DM(self.state_unit) * problem.x,
            ca.DM(self.input_offset) + ca.DM(self.input_unit) * problem.u,
            from_unit_box(problem.follower, problem.w),
            from_unit_box(problem.follower_constants, problem.v),
        )

        def convert(expression: ca.SX) -> ca.SX:
            return ca.substitute(ca.densify(ca.SX(expression)), symbols, in_user_units)

        switches: list[tuple[ca.SX, Array]] = []

        def conditions(originals: Sequence[Condition], units: Array) -> tuple[Condition, ...]:
            scaled = []
            for condition, unit in zip(originals, units, strict=True):
                expression = convert(condition.expression) / unit
                idle = _idle_pieces(problem, condition)
                if idle.any():  # -1 means "does not apply" in any units
                    switches.append((ca.SX.sym("idle"), idle))
                    expression += switches[-1][0] * (1 / unit - 1)
                scaled.append(replace(condition, expression=expression, unit=float(unit)))
            return tuple(scaled)

        limits = conditions(problem.limits, self.limit_unit)
        rules = conditions(problem.rules, self.rule_unit)
        series = np.zeros((*problem.data.coefficients.shape[:2], len(switches)))
        for column, (_, idle) in enumerate(switches):
            series[:, 0, column] = idle
        leader = problem.leader
        lower, upper, guess = (
            (values - self.input_offset) / self.input_unit
            for values in (leader.lower, leader.upper, leader.guess)
        )
        outputs = convert(ca.vertcat(*problem.outputs.values())).elements()
        return replace(
            problem,
            leader=replace(leader, lower=lower, upper=upper, guess=guess),
            follower=_unit_box(problem.follower),
            follower_constants=_unit_box(problem.follower_constants),
            d=ca.vertcat(problem.d, *(symbol for symbol, _ in switches)),
            data=Piecewise(problem.data.breaks, np.dstack([problem.data.coefficients, series])),
            rate=convert(problem.rate) / ca.DM(self.state_unit),
            start=(convert(problem.start) - ca.DM(self.state_offset)) / ca.DM(self.state_unit),
            payoff=(convert(problem.payoff) - self.payoff_offset) / self.payoff_unit,
            limits=limits,
            rules=rules,
            outputs=dict(zip(problem.outputs, outputs, strict=True)),
        )

    def scaled_strategy(self, strategy: Piecewise) -> Piecewise:
        return strategy.affine(1 / self.input_unit, -self.input_offset / self.input_unit)

    def user_strategy(self, strategy: Piecewise) -> Piecewise:
        return strategy.affine(self.input_unit, self.input_offset)


def from_unit_box(inputs: FollowerInputs, values: ca.SX) -> ca.SX:
    if not inputs.names:
        return values
    return (inputs.upper + inputs.lower) / 2 + (inputs.upper - inputs.lower) / 2 * values


def _unit_box(inputs: FollowerInputs) -> FollowerInputs:
    ones = ca.SX.ones(len(inputs.names))
    return replace(inputs, lower=-ones, upper=ones)


def _idle_pieces(problem: Problem, condition: Condition) -> Array:
    """The pieces of the data on which a condition is the constant -1."""
    breaks = problem.data.breaks
    if not ca.depends_on(condition.expression, problem.d):
        return np.zeros(len(breaks) - 1, bool)
    symbols = ca.vertcat(problem.x, problem.u, problem.w)
    times = (breaks[:-1, None] + np.diff(breaks)[:, None] * [0.21, 0.53, 0.87]).ravel()
    points = np.random.default_rng(0).uniform(0.1, 0.9, (len(times), symbols.numel()))
    (values,) = Batch([symbols, problem.d], [condition.expression])(points, problem.data(times))
    return (np.abs(values + 1) < 1e-13).reshape(-1, 3).all(1)
