"""Adding states, formulas and rows to a pyomo.dae model.

Every rule reaches the variables through the model that it is given, so the model can be cloned,
and then discretised with any time points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo import dae

from ...deadline import Deadline
from ...problem import Piecewise
from ...problem.batch import call
from ..collocation import as_array, assign, discretise
from ..grid import Grid
from ..translate import Translation
from .cuts import Cut
from .timeline import Timeline

_LARGEST_SHARED = 300
"""A shared term whose tree has more nodes than this becomes a variable."""

Entry = tuple[str, tuple[str, ...]]
"""The name of a variable, and its index without time."""
Values = Callable[[Any, float], Sequence[Any]]
"""A function that takes a model and one of its time points, and returns expressions."""
Built = TypeVar("Built")


@dataclass(frozen=True, eq=False)
class States:
    """The unknowns of one differential equation."""

    entries: Sequence[Entry]
    start: Piecewise
    """Their initial guess, as a function of time."""
    floors: Mapping[int, float] = field(default_factory=dict)
    """Lower bounds, by the position of the entry."""


def vector(m: Any, entries: Sequence[Entry], label: float, prefix: str = "") -> list[Any]:
    """Return the entries' variables at a time point, or with the prefix "d" their derivatives."""
    return [m.component(prefix + name)[(*key, label)] for name, key in entries]


def _row_key(entry: Entry) -> str:
    name, key = entry
    return f"{name}[{', '.join(key)}]" if key else name


class Builder:
    """Builds an undiscretised model. Its methods raise `OutOfTime` after the deadline."""

    def __init__(self, timeline: Timeline, deadline: Deadline) -> None:
        self.timeline, self._deadline = timeline, deadline
        self.model = pyo.ConcreteModel(name="ellipsoidal game")
        self.model.t = dae.ContinuousSet(initialize=timeline.labels.tolist())

    def _shared(
        self, build: Callable[[Any, float], Built], times: Iterable[float]
    ) -> Callable[[Any, float], Built]:
        """Return `build` with a cache, filled for `times`.

        Pyomo asks for one row at a time, but the rows of one time point share their terms.
        """
        built: dict[tuple[int, float], tuple[Any, Built]] = {}

        def lookup(m: Any, label: float) -> Built:
            if (id(m), label) not in built:
                built[id(m), label] = m, build(m, label)  # holding m keeps its id unique
            return built[id(m), label][1]

        # The deadline is checked here and not in a rule, since Pyomo prints what a rule raises.
        for label in times:
            self._deadline.check()
            lookup(self.model, label)
        return lookup

    def add_states(self, groups: Iterable[States]) -> None:
        """Add the variables and their derivatives. One call must add all the model's states."""
        for group in groups:
            slope = group.start.derivative()
            for name in dict.fromkeys(name for name, _ in group.entries):
                self._deadline.check()
                self._add_state(name, group, slope)

    def _add_state(self, name: str, group: States, slope: Piecewise) -> None:
        columns = {key: k for k, (owner, key) in enumerate(group.entries) if owner == name}
        m, timeline = self.model, self.timeline

        def value(_: Any, *index: Any) -> float:
            return float(timeline.sample(group.start, index[-1])[columns[index[:-1]]])

        def rate(_: Any, *index: Any) -> float:
            stretch = timeline.locate(index[-1]).stretch
            return float(stretch * timeline.sample(slope, index[-1])[columns[index[:-1]]])

        def bounds(_: Any, *index: Any) -> tuple[float | None, None]:
            return group.floors.get(columns[index[:-1]]), None

        sets = [] if () in columns else [[key[0] if len(key) == 1 else key for key in columns]]
        m.add_component(name, pyo.Var(*sets, m.t, initialize=value, bounds=bounds))
        m.add_component(f"d{name}", dae.DerivativeVar(m.component(name), wrt=m.t, initialize=rate))

    def _add_definitions(self, name: str, count: int, times: Any, rows: Values) -> None:
        if count:
            self.model.add_component(
                name, pyo.Constraint(range(count), times, rule=lambda m, k, t: rows(m, t)[k])
            )

    def add_formula(
        self,
        name: str,
        function: ca.Function,
        arguments: Values,
        at: float | None = None,
        largest: int = _LARGEST_SHARED,
    ) -> Values:
        """Return the function's first output as expressions, at every time point or only `at` one.

        Pyomo evaluates an expression as a tree, which for a deep formula is exponentially large.
        So its shared terms above `largest` become the variables `{name}_terms`, and the rows
        `{name}_definitions` say what they stand for.
        """
        inputs, times = function.sx_in(), self.model.t if at is None else [at]
        formula = Translation(inputs, ca.cse(function.call(inputs)[0]))
        steps = formula.shared_steps(largest)

        def build(m: Any, label: float) -> tuple[list[Any], list[Any]]:
            definitions: list[Any] = [pyo.Constraint.Skip] * len(steps)

            def lift(k: int, term: Any) -> Any:
                if isinstance(term, float):
                    return term
                variable = m.component(f"{name}_terms")[k, label]
                variable.value, definitions[k] = pyo.value(term), variable == term
                return variable

            hooks = {step: partial(lift, k) for k, step in enumerate(steps)}
            return formula(*arguments(m, label), hooks=hooks), definitions

        if steps:
            self.model.add_component(f"{name}_terms", pyo.Var(range(len(steps)), times))
        built = self._shared(build, times)
        self._add_definitions(f"{name}_definitions", len(steps), times, lambda *i: built(*i)[1])
        return lambda m, label: built(m, label)[0]

    def add_cut(self, name: str, cut: Cut, arguments: Values, at: float | None = None) -> Values:
        """Return the cut tube as expressions, at every time point or only `at` one.

        The cut's linear system becomes the rows `{name}_system` in the variables `{name}_solution`.
        """
        count, times = cut.solution.numel_out(0), self.model.t if at is None else [at]

        def with_unknowns(m: Any, label: float) -> list[Any]:
            given = arguments(m, label)
            (start,) = call(cut.solution, *([*map(pyo.value, each)] for each in given))
            unknowns = [m.component(f"{name}_solution")[k, label] for k in range(count)]
            assign(as_array(unknowns, count), start.ravel())
            return [*given, unknowns]

        if count:
            self.model.add_component(f"{name}_solution", pyo.Var(range(count), times))
        extended = self._shared(with_unknowns, times)
        residuals = self.add_formula(f"{name}_system", cut.residual, extended, at)
        rows = self._shared(lambda m, t: [each == 0 for each in residuals(m, t)], times)
        self._add_definitions(f"{name}_system", count, times, rows)
        return self.add_formula(name, cut.tube, extended, at)

    def _add_rows(self, name: str, keys: Sequence[Any], rows: Values) -> None:
        m, position = self.model, {key: k for k, key in enumerate(keys)}
        built = self._shared(rows, m.t)
        if keys:
            m.add_component(
                name,
                pyo.Constraint(list(keys), m.t, rule=lambda m, key, t: built(m, t)[position[key]]),
            )

    def add_inequalities(self, name: str, keys: Sequence[Any], values: Values) -> None:
        """Add the rows `value <= 0` over time. A value that is None or a number gives no row."""

        def rows(m: Any, label: float) -> list[Any]:
            return [
                pyo.Constraint.Skip if each is None or isinstance(each, float) else each <= 0
                for each in values(m, label)
            ]

        self._add_rows(name, keys, rows)

    def add_ode(self, name: str, entries: Sequence[Entry], rate: Values) -> None:
        def rows(m: Any, label: float) -> list[Any]:
            stretch = self.timeline.locate(label).stretch
            pairs = zip(vector(m, entries, label, "d"), rate(m, label), strict=True)
            return [left - stretch * right == 0 for left, right in pairs]

        self._add_rows(f"{name}_ode", [*map(_row_key, entries)], rows)

    def add_boundary(
        self, name: str, entries: Sequence[Entry], at: float, values: Sequence[Any]
    ) -> None:
        triples = zip(entries, vector(self.model, entries, at), values, strict=True)
        rows = {_row_key(entry): left == right for entry, left, right in triples}
        self.model.add_component(f"{name}_boundary", pyo.Constraint(list(rows), rule=rows))


class CollocatedBuilder(Builder):
    """Builds the model already collocated on a grid, with element numbers as its time.

    No row reads the derivative variables, which halves the number of unknowns.
    """

    def __init__(self, grid: Grid, deadline: Deadline) -> None:
        labels = np.arange(grid.elements + 1)
        super().__init__(Timeline(grid.mesh, labels, grid.scheme == "FORWARD"), deadline)
        self._grid = grid

    def add_states(self, groups: Iterable[States]) -> None:
        super().add_states(groups)
        discretise(self.model, self._grid, self._deadline)

    def add_ode(self, name: str, entries: Sequence[Entry], rate: Values) -> None:
        """Replace each of the scheme's rows `derivative == formula` by `formula == rate`."""
        m = self.model
        for label in m.t:
            self._deadline.check()
            stretch = self.timeline.locate(label).stretch
            for (owner, key), value in zip(entries, rate(m, label), strict=True):
                scheme, index = m.component(f"d{owner}_disc_eq"), (*key, label) if key else label
                if index in scheme:
                    scheme[index].set_value((scheme[index].expr.args[1] - stretch * value, 0))
