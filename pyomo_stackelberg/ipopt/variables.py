"""Reading from and writing to the model's variables."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence

from pyomo.core.base.var import VarData


@contextlib.contextmanager
def held_fixed(parameters: Sequence[VarData]) -> Iterator[None]:
    """Let Pyomo see the parameters as constants for a while."""
    free = [parameter for parameter in parameters if not parameter.fixed]
    try:
        for parameter in free:
            parameter.fixed = True
        yield
    finally:
        for parameter in free:
            parameter.fixed = False


def read_bounds(variables: Sequence[VarData]) -> tuple[list[float], list[float]]:
    """Return the current lower and upper bounds, which are infinite where there are none."""
    bounds = [variable.bounds for variable in variables]
    return (
        [-math.inf if lower is None else float(lower) for lower, _ in bounds],
        [math.inf if upper is None else float(upper) for _, upper in bounds],
    )


def first_crossed(
    components: Sequence[object], lower: Sequence[float], upper: Sequence[float]
) -> str | None:
    """Return a message about the first variable or row whose bounds cross, or None."""
    for component, low, high in zip(components, lower, upper, strict=True):
        if low > high:
            return f"The lower bound of {component} is above its upper bound ({low} > {high})."
    return None


def load(variables: Sequence[VarData], values: Iterable[float]) -> None:
    """Store an iterate. A variable keeps its value where the iterate is not finite."""
    for variable, number in zip(variables, values, strict=True):
        if math.isfinite(number):
            variable.set_value(number, skip_validation=True)
