"""CasADi expressions, evaluated on intervals and on Chebyshev models."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...problem.implicit import ImplicitBlock
from ...problem.tape import SYMBOLIC, Tape, operands_of
from . import implicit
from .functions import MIXED
from .intervals import Interval
from .models import Model

Value = Interval | Model


class Numbers:
    """Gives each number in an expression a symbol, except 0, 1, -1 and whole exponents.

    CasADi would otherwise multiply numbers together, and round, as it differentiates.
    """

    def __init__(self) -> None:
        self._symbols: dict[float, ca.SX] = {}

    def _symbol(self, value: Any) -> ca.SX:
        if isinstance(value, ca.SX) or value in (0, 1, -1):
            return ca.SX(value)
        return self._named(value)

    def _named(self, value: float) -> ca.SX:
        return self._symbols.setdefault(value, ca.SX.sym("number"))

    def _operation(self, name: str) -> Callable[..., ca.SX]:
        def apply(first: Any, *second: Any) -> ca.SX:
            if name.endswith("pow"):
                if not isinstance(second[0], ca.SX) and second[0] % 1 == 0:
                    return SYMBOLIC["constpow"](self._symbol(first), *second)
                return SYMBOLIC["pow"](self._symbol(first), self._symbol(*second))
            return SYMBOLIC[name](*map(self._symbol, (first, *second)))

        return apply

    def _root(self, block: ImplicitBlock, *operands: Any) -> list[ca.SX]:
        """Return a root with symbols even for 0 and 1, whose sums its slopes may divide by."""
        return block(*(a if isinstance(a, ca.SX) else self._named(a) for a in operands))

    def hidden(self, expressions: ca.SX, variables: ca.SX) -> ca.SX:
        """Return a column of expressions in `variables`, with symbols for its numbers."""
        arithmetic = {**{name: self._operation(name) for name in SYMBOLIC}, "implicit": self._root}
        results = Tape.record(variables, expressions).replay(variables.elements(), arithmetic)
        return ca.vertcat(ca.SX(0, 1), *map(self._symbol, results))

    @property
    def symbols(self) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *self._symbols.values())

    @property
    def values(self) -> list[float]:
        return list(self._symbols)

    def restored(self, expressions: ca.SX) -> ca.SX:
        """Return the expressions with their numbers.

        CasADi may then round, so no proof uses them.
        """
        return ca.substitute(expressions, self.symbols, ca.SX(ca.DM(self.values)))


def _apply(step: Sequence[Any], values: Mapping[int, Value] | Sequence[Value]) -> Value:
    operands = [values[each] for each in operands_of(step)]
    if step[0] == "implicit":
        return implicit.enclose(step[1], *operands)[step[2]]
    return MIXED[step[0]](*operands)


class Formula:
    """A matrix of expressions, to be evaluated on a Value of each variable for each cell."""

    def __init__(self, expressions: ca.SX, variables: ca.SX, numbers: Numbers) -> None:
        self._shape = expressions.shape
        self._entries = list(zip(*expressions.sparsity().get_triplet(), strict=True))
        nonzeros = ca.vertcat(ca.SX(0, 1), *expressions.nonzeros())
        self.tape = Tape.record(ca.vertcat(variables, numbers.symbols), nonzeros)
        count, values = variables.numel(), numbers.values
        self._constants: dict[int, Value] = {}
        for k, step in enumerate(self.tape.steps):
            if step[0] == "number":
                self._constants[k] = Interval.of(step[1])
            elif step[0] == "input":
                if step[1] >= count:
                    self._constants[k] = Interval.of(values[step[1] - count])
            elif all(operand in self._constants for operand in operands_of(step)):
                self._constants[k] = _apply(step, self._constants)

    def _evaluate(self, inputs: Sequence[Value], anywhere: bool = False) -> list[Any]:
        values: list[Any] = []
        for k, step in enumerate(self.tape.steps):
            if k in self._constants:
                values.append(self._constants[k])
            elif step[0] == "input":
                values.append(inputs[step[1]])
            else:
                value = _apply(step, values)
                if anywhere and isinstance(value, Interval):
                    value = Interval(np.fmax(value.low, -math.inf), np.fmin(value.high, math.inf))
                values.append(value)
        return [values[k] for k in self.tape.results]

    def model(self, inputs: Sequence[Value], cells: int) -> Model:
        """Return an enclosure that is indexed by cell, row and column."""
        results = zip(self._entries, self._evaluate(inputs), strict=True)
        parts = [((slice(None), *entry), Model.of(result)) for entry, result in results]
        return Model.assemble((cells, *self._shape), parts)

    def range(
        self, inputs: Sequence[Interval], shape: tuple[int, ...], where_defined: bool = False
    ) -> Interval:
        """Return an enclosure with the axes `shape`, to which the inputs broadcast, row and column.

        With `where_defined` it holds only at the points where an expression is defined. An
        intermediate NaN then counts as any number.
        """
        low, high = np.zeros((2, *shape, *self._shape))
        for entry, result in zip(self._entries, self._evaluate(inputs, where_defined), strict=True):
            low[(..., *entry)], high[(..., *entry)] = result.low, result.high
        return Interval(low, high)
