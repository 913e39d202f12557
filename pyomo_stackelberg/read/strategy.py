"""Converts a strategy that the user gives for the leader into piecewise polynomials."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue

from ..errors import ModelError
from ..problem.description import Problem
from ..problem.piecewise import Array, Piecewise, stacked
from .fitting.fit import fit
from .fitting.guide import Guide
from .fitting.sampling import RoughDataError
from .model.names import names_of
from .model.players import as_items
from .tracing.branches import Branches, Tracer
from .tracing.stand_in import as_number, value_of

_INSIDE = 1e-12
"""This far inside a piece, on [0, 1], a time is in that piece however its ends were rounded."""
_FLAT = 1e-14
"""A series that varies by less than this share of its size is a constant with rounding errors."""


def read_strategy(problem: Problem, strategy: Any) -> Piecewise:
    """Return the leader's inputs in their order and the user's units, over the time [0, 1].

    `strategy` is pairs or a mapping from variables to numbers or functions of the user's time.
    A function that has a `series` over [0, 1] and the game's `horizon` is taken over as it is.
    """
    values = _held_values(problem, _values_by_name(problem, strategy))
    names = problem.leader.names
    parts = {name: _as_series(problem, name, values[name]) for name in names}
    if sampled := {name: values[name] for name in names if parts[name] is None}:
        fitted = _fit(problem, sampled)
        parts |= {name: fitted.select([place]) for place, name in enumerate(sampled)}
    series = stacked([part for part in parts.values() if part is not None])
    for place in np.flatnonzero(problem.leader.constant):
        own = series.coefficients[:, :, place]
        if not _is_constant(own):
            raise ModelError(
                f"{names[place]} is constant in time, but its strategy varies. Give it a number."
            )
        own[:, 0], own[:, 1:] = own[0, 0], 0.0
    return series


def strategy_assumptions(problem: Problem, strategy: Any) -> tuple[str, ...]:
    """Return an assumption for each input that `read_strategy` can only sample."""
    values = _values_by_name(problem, strategy)
    return tuple(
        f"The strategy for {name} is a function that could only be sampled."
        for name, value in values.items()
        if _as_series(problem, name, value) is None
    )


def _held_values(problem: Problem, values: dict[str, Any]) -> dict[str, Any]:
    """Return `values` with a number added for each piece of a held input that it gives whole."""
    start, end = problem.horizon
    pieces, series, numbers = problem.leader.pieces, {}, {}
    for piece, (name, low, high) in pieces.items():
        if name not in values:
            continue
        if low == high or not _is_function(values[name]):
            numbers[piece] = _function(name, values[name])(low)
            continue
        if name not in series:
            series[name] = _fit(problem, {name: values[name]})
        first, last = series[name].piece_of(
            (np.array([low, high]) - start) / (end - start) + [_INSIDE, -_INSIDE]
        )
        own = series[name].coefficients[first : last + 1, :, 0]
        if not _is_constant(own):
            raise ModelError(
                f"{name} is held from t = {low:g} to {high:g}, but its strategy varies there. "
                "Make it constant between the sample times."
            )
        numbers[piece] = own[0, 0]
    return values | numbers


def _is_constant(series: Array) -> bool:
    """Return whether Chebyshev coefficients, by piece and degree, describe one constant."""
    varies = max(np.abs(series[:, 1:]).max(initial=0), np.ptp(series[:, 0]))
    return bool(varies <= _FLAT * np.abs(series).max())


def read_variables(keys: Any, option: str) -> tuple[str, ...]:
    """Return the names of the variables in `keys`, which is the value of the named option."""
    try:
        names = [name for key in as_items(keys) for name in names_of(key)]
    except (TypeError, AttributeError) as error:
        raise TypeError(f"{option} must be True, False or a list of Vars. {error}") from None
    if not names:
        raise ValueError(f"{option} lists no variable. Name what is measured, or pass True.")
    return tuple(dict.fromkeys(names))


def _as_series(problem: Problem, name: str, value: Any) -> Piecewise | None:
    """Return the value as an exact series, or None if it is a function that has to be fitted."""
    if not _is_function(value):
        return Piecewise.constant([_function(name, value)(problem.horizon[0])])
    series = getattr(value, "series", None)
    exact = isinstance(series, Piecewise) and getattr(value, "horizon", None) == problem.horizon
    return series if exact else None


def _fit(problem: Problem, values: dict[str, Any]) -> Piecewise:
    functions = {name: _function(name, value) for name, value in values.items()}
    breaks = [float(time) for value in values.values() for time in getattr(value, "breaks", ())]
    start, end = problem.horizon

    def numbers(time: Any) -> dict[str, Any]:
        return {name: function(time) for name, function in functions.items()}

    # The trace only helps to find narrow features: the function may have a state of its own.
    trace = Branches(numbers, Tracer(problem.horizon))
    trace.hidden_in.add("")
    points, guide = start + (end - start) * problem.knots, Guide([trace], problem.horizon)
    try:
        return fit(numbers, problem.horizon, points=points, breaks=breaks, guide=guide).series
    except RoughDataError as error:
        raise ModelError(
            f"The strategy for {error.key} has values that {error.reason} near "
            f"t = {error.time:.6g}. Make it a finite, piecewise smooth function of time."
        ) from None


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, NumericValue)


def _values_by_name(problem: Problem, strategy: Any) -> dict[str, Any]:
    expected = problem.leader.names
    whole = {piece: name for piece, (name, *_) in problem.leader.pieces.items()}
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
            if name not in expected and name not in whole.values():
                raise ModelError(f"The strategy sets {name}, which is not the leader's. {listed}")
            if name in values or whole.get(name) in values or name in map(whole.get, values):
                raise ModelError(f"The strategy sets {name} twice. Keep one value.")
            values[name] = value
    if missing := [
        name for name in expected if name not in values and whole.get(name) not in values
    ]:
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
    """Return the value as a function of time that raises `ModelError` unless it is finite."""

    def checked(time: float) -> float:
        when = f" at t = {value_of(time):.6g}" if _is_function(value) else ""
        try:
            result = value(time) if _is_function(value) else value
            number = as_number(pyo.value(result) if isinstance(result, NumericValue) else result)
        except Exception as error:
            raise ModelError(
                f"The strategy for {name} gives no number{when} ({type(error).__name__}: {error}). "
                "Give a number, or a function from one time to one number."
            ) from error
        if not math.isfinite(value_of(number)):
            raise ModelError(f"The strategy for {name} is {number}{when}. Make it finite.")
        return number

    return checked
