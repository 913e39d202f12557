"""Units in which states, inputs, constraints and payoff are all of order one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from .description import Condition, FollowerInputs, Problem
from .piecewise import Array, Piecewise, stacked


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
        """Return the same game in these units, with the follower's boxes turned into [-1, 1]."""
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
        ends = [np.ravel(each.windows or []) for each in problem.limits + problem.rules]
        data = problem.data.refined(np.unique(np.concatenate([problem.data.breaks, *ends])))

        def conditions(originals: Sequence[Condition], units: Array) -> tuple[Condition, ...]:
            scaled = []
            for condition, unit in zip(originals, units, strict=True):
                expression = convert(condition.expression) / unit
                idle = ~condition.applies((data.breaks[:-1] + data.breaks[1:]) / 2)
                # Outside its windows it is -1, which the search reads as met with room to spare.
                if idle.any():
                    switches.append((switch := ca.SX.sym("idle"), idle))
                    expression = (1 - switch) * expression - switch
                scaled.append(replace(condition, expression=expression, unit=float(unit)))
            return tuple(scaled)

        limits = conditions(problem.limits, self.limit_unit)
        rules = conditions(problem.rules, self.rule_unit)
        series = np.zeros((*data.coefficients.shape[:2], len(switches)))
        for column, (_, idle) in enumerate(switches):
            series[:, 0, column] = idle
        error = problem.data_error
        if error is not None:
            error = refined_error(problem.data, error, data.breaks)
            error = np.pad(error, [(0, 0), (0, len(switches))])
        leader = problem.leader
        lower, upper, guess = (
            (values - self.input_offset) / self.input_unit
            for values in (leader.lower, leader.upper, leader.guess)
        )
        outputs = convert(problem.projected(ca.vertcat(*problem.outputs.values()))).elements()
        return replace(
            problem,
            leader=replace(leader, lower=lower, upper=upper, guess=guess),
            follower=_unit_box(problem.follower),
            follower_constants=_unit_box(problem.follower_constants),
            d=ca.vertcat(problem.d, *(symbol for symbol, _ in switches)),
            data=Piecewise(data.breaks, np.dstack([data.coefficients, series])),
            data_error=error,
            rate=convert(problem.rate) / ca.DM(self.state_unit),
            invariants=None,
            start=(convert(problem.start) - ca.DM(self.state_offset)) / ca.DM(self.state_unit),
            payoff=(convert(problem.payoff) - self.payoff_offset) / self.payoff_unit,
            limits=limits,
            rules=rules,
            outputs=dict(zip(problem.outputs, outputs, strict=True)),
        )

    def scaled_states(self, states: Piecewise) -> Piecewise:
        return states.affine(1 / self.state_unit, -self.state_offset / self.state_unit)

    def user_states(self, states: Piecewise) -> Piecewise:
        return states.affine(self.state_unit, self.state_offset)

    def scaled_strategy(self, strategy: Piecewise) -> Piecewise:
        return strategy.affine(1 / self.input_unit, -self.input_offset / self.input_unit)

    def user_strategy(self, strategy: Piecewise) -> Piecewise:
        return strategy.affine(self.input_unit, self.input_offset)


def refined_error(data: Piecewise, error: Array, breaks: Array) -> Array:
    """Return the error of `data.refined(breaks)`, which interpolates each split piece anew."""
    pieces = data.piece_of(breaks[:-1])
    own, split = np.abs(data.coefficients[pieces]), np.bincount(pieces)[pieces, None] > 1
    # The nodes are rounded as times, which counts for more on a short piece.
    slopes = np.arange(data.degree + 1) ** 2 @ own * 2 / np.diff(data.breaks)[pieces, None]
    rounding = np.finfo(float).eps * (64 * own.sum(axis=1) + 8 * slopes * breaks[1:, None])
    return np.asarray(error[pieces] + split * own[:, 1:].any(axis=1) * rounding)


def joined_data(problem: Problem, *more: tuple[Piecewise, Array | None]) -> tuple[Piecewise, Array]:
    """Return the problem's data followed by more, and their errors. An error of None is zero."""
    parts = [(problem.data, problem.data_error), *more]
    data, errors = stacked([part for part, _ in parts]), []
    for part, error in parts:
        exact = np.zeros((len(part.breaks) - 1, part.size))
        errors.append(refined_error(part, exact if error is None else error, data.breaks))
    return data, np.hstack(errors)


def from_unit_box(inputs: FollowerInputs, values: ca.SX) -> ca.SX:
    if not inputs.names:
        return values
    return (inputs.upper + inputs.lower) / 2 + (inputs.upper - inputs.lower) / 2 * values


def _unit_box(inputs: FollowerInputs) -> FollowerInputs:
    ones = ca.SX.ones(len(inputs.names))
    return replace(inputs, lower=-ones, upper=ones)
