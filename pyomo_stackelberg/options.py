"""The options of `solve` and `evaluate`, checked before any work is done."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from os import PathLike
from typing import Any, TypedDict

from .propose.grid import RADAU, SCHEMES

METHODS = ("auto", "alternating", "simultaneous")
MOST_ELEMENTS = 5000
MOST_STARTS = 100
MOST_POINTS = 10
"""Pyomo's collocation weights lose accuracy above this."""


class OptionArguments(TypedDict, total=False):
    """The options as keyword arguments, for type checkers. `solve` documents each."""

    nfe: int | None
    ncp: int
    scheme: str
    mesh: Sequence[float] | None
    leader_inputs: str
    leader_pieces: int | None
    method: str
    starts: int | None
    feedback: bool | Sequence[Any]
    gap_tolerance: float | None
    tolerance: float | Mapping[Any, float] | None
    time_limit: float | None
    warm_start: Any
    solver: str | PathLike[str] | None
    solver_options: Mapping[str, Any] | None
    tee: bool


@dataclass(frozen=True)
class Options:
    """The options with their defaults. None leaves the choice to the search."""

    nfe: int | None = None
    ncp: int = 3
    scheme: str = RADAU
    mesh: Sequence[float] | None = None
    leader_inputs: str = "constant"
    leader_pieces: int | None = None
    method: str = "auto"
    starts: int | None = None
    feedback: Any = field(default=False, repr=False)
    gap_tolerance: float | None = None
    tolerance: float | Mapping[Any, float] | None = field(default=None, repr=False)
    time_limit: float | None = None
    warm_start: Any = field(default=None, repr=False)
    solver: str | PathLike[str] | None = None
    solver_options: Mapping[str, Any] | None = None
    tee: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """Check the keyword arguments of a call. None stands for the default."""
        known = [each.name for each in fields(cls)]
        for name in given:
            if name not in known:
                close = difflib.get_close_matches(name, known, 1)
                hint = f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(known)}."
                raise TypeError(f"Unknown option {name!r}. {hint}")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for name, choices in (
            ("scheme", SCHEMES),
            ("method", METHODS),
            ("leader_inputs", ("constant", "linear")),
        ):
            if (value := getattr(self, name)) not in choices:
                why = " Central differences leave states free." if value == "CENTRAL" else ""
                raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{why}")
        counts = {
            "nfe": MOST_ELEMENTS,
            "leader_pieces": MOST_ELEMENTS,
            "ncp": MOST_POINTS,
            "starts": MOST_STARTS,
        }
        for name, most in counts.items():
            value = getattr(self, name)
            whole = isinstance(value, Integral) and not isinstance(value, bool)
            if value is not None and not (whole and 1 <= value <= most):
                raise ValueError(f"{name} must be a whole number from 1 to {most}, not {value!r}.")
        for name in ("gap_tolerance", "time_limit"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and float(value) >= 0):
                raise ValueError(f"{name} must be a number that is not negative, not {value!r}.")
        if self.mesh is not None and self.nfe is not None:
            raise ValueError("Give either nfe or mesh, not both.")
        if not isinstance(self.solver_options, Mapping | None):
            raise TypeError("solver_options must map IPOPT's option names to values.")
