"""Builds pyomo.dae models on a grid."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo import dae
from pyomo.common.gc_manager import PauseGC

from ..deadline import Deadline, OutOfTime
from ..ipopt import Nlp, Outcome, Route
from ..problem import Array
from .grid import DIFFERENCES, LEGENDRE, Grid

_DEFAULTS = {"bound_relax_factor": 0.0, "max_iter": 300, "tol": 1e-8}
"""IPOPT's options, unless a problem or the user sets them.

Relaxed bounds would let a slack go negative, and use up the margin that it protects.
"""


@dataclass(frozen=True)
class Solver:
    """Which IPOPT to run, and the user's options for it."""

    route: Route
    options: Mapping[str, Any]
    tee: bool = False

    def load(
        self,
        model: Any,
        parameters: Sequence[Any],
        deadline: Deadline,
        **options: Any,
    ) -> Nlp:
        options = {**_DEFAULTS, **options, **self.options}
        return Nlp(
            model,
            self.route,
            parameters=parameters,
            options=options,
            tee=self.tee,
            deadline=deadline,
        )


@contextmanager
def building() -> Iterator[None]:
    """Pause the garbage collector, which a model's many small objects would keep setting off."""
    with PauseGC():
        yield


def values_of(variables: Array) -> Array:
    if variables.dtype != object:
        return variables
    return np.array([each.value for each in variables.flat], float).reshape(variables.shape)


def assign(variables: Array, values: ArrayLike) -> None:
    numbers = np.broadcast_to(values, variables.shape).ravel().tolist()
    for variable, number in zip(variables.flat, numbers, strict=True):
        variable.set_value(number, skip_validation=True)


def as_array(components: Iterable[Any], *shape: int) -> Array:
    array = np.empty(int(np.prod(shape)), object)
    for index, component in enumerate(components):
        array[index] = component
    return array.reshape(shape)


def weighted_sum(weights: Iterable[Any], terms: Iterable[Any]) -> Any:
    pairs = zip(weights, terms, strict=True)
    return sum(weight * term for weight, term in pairs if not isinstance(weight, float) or weight)


def combine(weights: Array, rows: Array) -> list[Any]:
    """Return `weights @ rows`, for rows of Pyomo expressions."""
    (used,) = np.nonzero(weights)
    if len(used) == 1 and weights[used[0]] == 1:
        return list(rows[used[0]])
    return [weighted_sum(weights.tolist(), column) for column in rows.T]


def _is_not_about_time(record: logging.LogRecord) -> bool:
    return not isinstance(sys.exc_info()[1], OutOfTime)


def discretise(model: Any, grid: Grid, deadline: Deadline) -> None:
    """Apply the grid's scheme to `model.t`, which holds the ends of the elements."""
    name, options = "dae.collocation", {"ncp": grid.ncp}
    if grid.scheme in DIFFERENCES:
        name, options = "dae.finite_difference", {}
    position, pyomo_log = model.t.ord, logging.getLogger("pyomo.core")

    def position_in_time(point: float) -> int:
        deadline.check()
        return position(point)

    # Pyomo's work grows with the square of the elements. It asks for a position in each row, and
    # would log the interruption as a fault in the model.
    model.t.ord = position_in_time
    pyomo_log.addFilter(_is_not_about_time)
    try:
        transformation = pyo.TransformationFactory(name)
        transformation.apply_to(model, nfe=grid.elements, scheme=grid.scheme, **options)
    finally:
        pyomo_log.removeFilter(_is_not_about_time)
        del model.t.ord


class Collocation:
    """A discretised model with one copy of the game's states for each name.

    Its time counts elements. Pyomo rounds time points to six decimals, which would otherwise
    distort short elements; rates are multiplied by the true length instead.
    """

    def __init__(self, grid: Grid, size: int, *names: str, deadline: Deadline) -> None:
        self.grid, self._deadline = grid, deadline
        self.model = model = pyo.ConcreteModel()
        model.t = dae.ContinuousSet(initialize=range(grid.elements + 1))
        model.state = pyo.RangeSet(0, size - 1)
        for name in names:
            model.add_component(name, pyo.Var(model.state, model.t, initialize=0.0))
            derivative = dae.DerivativeVar(model.component(name), wrt=model.t, initialize=0.0)
            model.add_component(f"d{name}", derivative)
        if names:
            discretise(model, grid, deadline)
        model.rows = pyo.ConstraintList()
        self._size = size
        self._parameters: list[Any] = []
        stride = len(grid.supports) - 1
        self._positions = stride * np.arange(grid.elements)[:, None] + np.arange(stride + 1)
        self.node_supports = np.searchsorted(grid.supports, grid.nodes)

    def states(self, name: str) -> Array:
        """Return the variables by element, support and state. Neighbours share their ends."""
        variable, times = self.model.component(name), list(self.model.t)
        table = (variable[i, t] for t in times for i in range(self._size))
        return as_array(table, len(times), self._size)[self._positions]

    def variables(self, name: str, *shape: int, bounds: tuple[Any, Any] | None = None) -> Array:
        entries = range(int(np.prod(shape)))
        self.model.add_component(name, pyo.Var(entries, initialize=0.0, bounds=bounds))
        return as_array(self.model.component(name).values(), *shape)

    def parameters(self, name: str, *shape: int) -> Array:
        """Add numbers that may change from one solve to the next."""
        array = self.variables(name, *shape)
        self._parameters.extend(array.flat)
        return array

    def at_most_zero(self, expression: Any) -> Any:
        self._deadline.check()
        return self.model.rows.add((None, expression, 0))

    def impose(
        self,
        name: str,
        start: Sequence[Any],
        rate: Callable[[int, int, Array], list[Any]],
        jumps: Array | None = None,
    ) -> Array:
        """Impose the dynamics, and return their rows by element, node and state.

        `rate` takes the element, the node, and the states there. `jumps` are parameters by element
        and state. The next element starts that far from where the last one ended.
        """
        states, rows, times = self.states(name), self.model.rows, list(self.model.t)
        for variable, value in zip(states[0, 0], start, strict=True):
            rows.add(variable == value)
        # Each `derivative == formula` of the scheme becomes `formula == rate`: half the unknowns.
        scheme = self.model.component(f"d{name}_disc_eq")
        scheme.deactivate()
        (in_slopes, in_end), imposed = self.grid.start_weights, []
        for element, length in enumerate(self.grid.lengths.tolist()):
            self._deadline.check()
            jump = jumps[element - 1] if element and jumps is not None else None
            for node, support in enumerate(self.node_supports):
                time = times[self._positions[element, support]]
                for i, value in enumerate(rate(element, node, states[element, support])):
                    slope = scheme[i, time].expr.args[1]
                    if jump is not None:
                        slope = slope + float(in_slopes[node]) * jump[i]
                    imposed.append(rows.add((slope - length * value, 0)))
            for i in range(self._size) if jump is not None and self.grid.scheme == LEGENDRE else ():
                row = self.model.component(f"{name}_t_cont_eq")[i, element + 1]
                end, formula = row.expr.args
                row.set_value(end == formula + in_end * jump[i])  # type: ignore[index]
        return as_array(imposed, self.grid.elements, len(self.node_supports), self._size)

    def minimise(self, objective: Any, solver: Solver, **options: Any) -> None:
        self.model.objective = pyo.Objective(expr=objective)
        self._deadline.check()
        self._nlp = solver.load(self.model, self._parameters, self._deadline, **options)

    def solve(self, deadline: Deadline) -> Outcome:
        deadline.check()
        outcome = self._nlp.solve(deadline.at)
        deadline.check()
        return outcome
