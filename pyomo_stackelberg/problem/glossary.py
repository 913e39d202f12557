"""What a model says of its quantities beyond the game itself: units, uses and named Expressions.

It serves look-ups and plots. Neither the search nor the certificate reads it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import casadi as ca

from .piecewise import Array, Piecewise


@dataclass(frozen=True, eq=False)
class NamedExpression:
    """A function of the user's variables, and of data that vary in time."""

    variables: tuple[tuple[str, float | None], ...]
    """Each variable's name, with the user's time at which it is taken, or None for the present."""
    symbols: ca.SX
    """The symbols of the variables, and then those of the data."""
    value: ca.SX
    data: Piecewise
    data_error: Array
    sampled: bool = False
    """Whether the data could only be sampled, so that their error is an estimate."""
    moments: Mapping[float, NamedExpression] = field(default_factory=dict)
    """The Expression at each time in [0, 1] at which it jumps or has a value of its own."""


@dataclass(frozen=True, eq=False)
class Glossary:
    units: Mapping[str, str] = field(default_factory=dict)
    """The units of the variables and Expressions that have any."""
    time_unit: str = ""
    objective: tuple[str, ...] = ()
    """The variables that the objective is written in."""
    constraints: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The variables that each constraint is written in, by its name."""
    expressions: Mapping[str, NamedExpression] = field(default_factory=dict)
    unread: Mapping[str, str] = field(default_factory=dict)
    """For each of the model's other Expressions, why it could not be read."""
