"""A strategy that the user gives for the leader, as piecewise polynomials."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue

from ..errors import ModelError
from ..problem.description import Problem
from ..problem.piecewise import Piecewise
from .fitting import fit
from .names import names_of
from .sampling import RoughDataError


def read_strategy(problem: Problem, strategy: Any) -> Piecewise:
    """The leader's inputs in their order and the user's units, over the time [0, 1].

    `strategy` is pairs or a mapping from variables to numbers or functions of the user's time.
    """
    values = _values_by_name(problem, strategy)
    functions = {name: _function(name, values[name]) for name in problem.leader.names}
    if not any(map(_is_function, values.values())):
        return Piecewise.constant([function(problem.horizon[0]) for function in functions.values()])
    breaks = [float(time) for value in values.values() for time in getattr(value, "breaks", ())]
    start, end = problem.horizon
    try:
        series = fit(
            lambda time: {name: function(time) for name, function in functions.items()},
            problem.horizon,
            points=start + (end - start) * problem.knots,
            breaks=breaks,
        ).series
    except RoughDataError as error:
        raise ModelError(
            f"The strategy for {error.key} has values that {error.reason} near "
            f"t = {error.time:.6g}. Make it a finite, piecewise smooth function of time."
        ) from None
    for place in np.flatnonzero(problem.leader.constant):
        own = series.coefficients[:, :, place]
        if own[:, 1:].any() or np.ptp(own[:, 0]) > 1e-12 * np.abs(own).max():
            raise ModelError(
                f"{problem.leader.names[place]} is constant in time, but its strategy varies. "
                "Give it a number."
            )
    return series


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, NumericValue)


def _values_by_name(problem: Problem, strategy: Any) -> dict[str, Any]:
    expected = problem.leader.names
    listed = f"The leader's variables are: {', '.join(expected) or 'none'}."
    values: dict[str, Any] = {}
    for key, value in _pairs(strategy):
        try:
            names = names_of(key)
        except TypeError as error:
            raise ModelError(f"A key of the strategy is wrong: {error} {listed}") from None
        if len(names) != 1 and (not names or _is_function(value)):
            raise ModelError(
                f"The strategy's key {key} covers {len(names)} variables. Give a function to one "
                f"at a time, with a slice as its key. {listed}"
            )
        for name in names:
            if name not in expected:
                raise ModelError(f"The strategy sets {name}, which is not the leader's. {listed}")
            if name in values:
                raise ModelError(f"The strategy sets {name} twice. Keep one value.")
            values[name] = value
    if missing := [name for name in expected if name not in values]:
        raise ModelError(
            f"The strategy leaves out {', '.join(missing)}. Give each of the leader's variables a "
            "number or a function of time."
        )
    return values


def _pairs(strategy: Any) -> list[tuple[Any, Any]]:
    advice = "A strategy is a list of (variable, value) pairs, or a mapping such as a ComponentMap."
    if hasattr(strategy, "is_component_type"):
        raise ModelError(advice)
    try:
        pairs = list(strategy.items() if hasattr(strategy, "items") else strategy)
    except TypeError:
        raise ModelError(advice) from None
    if not all(isinstance(pair, (tuple, list)) and len(pair) == 2 for pair in pairs):
        raise ModelError(advice)
    return pairs


def _function(name: str, value: Any) -> Callable[[float], float]:
    def checked(time: float) -> float:
        when = f" at t = {time:.6g}" if _is_function(value) else ""
        try:
            result = value(time) if _is_function(value) else value
            number = float(pyo.value(result) if isinstance(result, NumericValue) else result)
        except Exception as error:
            raise ModelError(
                f"The strategy for {name} gives no number{when} ({type(error).__name__}: {error}). "
                "Give a number, or a function from one time to one number."
            ) from error
        if not math.isfinite(number):
            raise ModelError(f"The strategy for {name} is {number}{when}. Make it finite.")
        return number

    return checked
