"""CasADi functions for split rows: values, Jacobian and Hessian, at a cost linear in their size.

CasADi differentiates one small function per shape of term. Sparse matrices then add the pieces
up, so no graph colouring ever sees the whole problem.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...deadline import UNLIMITED, Deadline
from .terms import DATUM, VARIABLE, Shape, SplitRows, Terms

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *operands: functools.reduce(operator.add, operands),
    "times": ca.times,
    "divide": ca.rdivide,
    "negate": operator.neg,
    "power": ca.power,
    "abs": ca.fabs,
    "if": ca.if_else,
    "==": ca.eq,
    "<": ca.lt,
    "<=": ca.le,
    "< <": lambda low, x, high: (low < x) * (x < high),
    "< <=": lambda low, x, high: (low < x) * (x <= high),
    "<= <": lambda low, x, high: (low <= x) * (x < high),
    "<= <=": lambda low, x, high: (low <= x) * (x <= high),
}


@dataclass(frozen=True)
class Entries:
    """Entries `weights * values` of a sparse matrix. Those at the same place add up."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    values: ca.MX


@dataclass(frozen=True)
class _Kernel:
    """One shape as functions of (variables, data), and where its derivatives are not zero."""

    value: ca.Function
    varies: ca.Function
    gradient: ca.Function
    hessian: ca.Function
    gradient_slots: list[int]
    hessian_slots: tuple[list[int], list[int]]


@functools.lru_cache(maxsize=1024)
def _kernel(shape: Shape) -> _Kernel:
    x, data = ca.SX.sym("x", shape.count(VARIABLE)), ca.SX.sym("data", shape.count(DATUM))
    leaves = {"variable": iter(x.nonzeros()), "datum": iter(data.nonzeros())}
    results: list[ca.SX] = []
    varies: list[ca.SX] = []
    for operation, *operands in shape:
        if operation in leaves:
            results.append(ca.SX(next(leaves[operation])))
        elif operation == "exponent":
            results.append(ca.SX(float(operands[0])))
        else:
            function = _FUNCTIONS.get(operation) or getattr(ca, operation)
            results.append(function(*(results[i] for i in operands)))
        varies.append(_varies(operation, operands, results, varies))
    term, multiplier = results[-1], ca.SX.sym("multiplier")
    gradient = ca.sparsify(ca.gradient(term, x))
    hessian = ca.sparsify(ca.triu(ca.jacobian(ca.densify(gradient), x)))
    return _Kernel(
        ca.Function("value", [x, data], [term]),
        ca.Function("varies", [x, data], [varies[-1]]),
        ca.Function("gradient", [x, data], [gradient.nz[:]]),
        ca.Function("hessian", [x, data, multiplier], [multiplier * hessian.nz[:]]),
        gradient.row(),
        tuple(hessian.sparsity().get_triplet()),
    )


def _varies(
    operation: str, operands: list[int], results: list[ca.SX], varies: list[ca.SX]
) -> ca.SX:
    """Return 1 if a step depends on the variables given the data, where a factor may be zero."""
    if operation in ("variable", "datum", "exponent"):
        return ca.SX(int(operation == "variable"))
    any_operand = functools.reduce(ca.logic_or, (varies[i] for i in operands))
    if operation != "times":
        return any_operand
    left, right = (ca.logic_or(varies[i], ca.ne(results[i], 0)) for i in operands)
    return any_operand * left * right


class _Batch:
    """All terms of one shape, evaluated side by side."""

    def __init__(self, shape: Shape, terms: Terms, x: ca.MX, data: ca.MX) -> None:
        self._kernel = _kernel(shape)
        self._rows, self._weights = np.array(terms.rows), np.array(terms.weights, dtype=float)
        self._count = count = len(terms.rows)
        self._columns = np.array(terms.columns, dtype=int).reshape(count, shape.count(VARIABLE))
        self._inputs = [_gather(x, terms.columns, count), _gather(data, terms.data, count)]

    def values(self) -> Entries:
        values = self._mapped(self._kernel.value)
        return Entries(self._rows, np.zeros_like(self._rows), self._weights, values)

    def varying(self) -> Entries:
        flags = self._mapped(self._kernel.varies)
        return Entries(self._rows, np.zeros_like(self._rows), np.ones(self._count), flags)

    def jacobian(self) -> Entries:
        slots = self._kernel.gradient_slots
        return Entries(
            self._rows.repeat(len(slots)),
            self._columns[:, slots].ravel(),
            self._weights.repeat(len(slots)),
            self._mapped(self._kernel.gradient),
        )

    def hessian(self, multipliers: ca.MX) -> Entries:
        first, second = self._kernel.hessian_slots
        i, j = self._columns[:, first].ravel(), self._columns[:, second].ravel()
        own_multipliers = _gather(multipliers, self._rows.tolist(), self._count)
        return Entries(
            np.minimum(i, j),
            np.maximum(i, j),
            self._weights.repeat(len(first)),
            self._mapped(self._kernel.hessian, own_multipliers),
        )

    def _mapped(self, function: ca.Function, *more_inputs: ca.MX) -> ca.MX:
        if function.nnz_out(0) == 0:
            return ca.MX(0, 1)
        return ca.vec(function.map(self._count)(*self._inputs, *more_inputs))


class SymbolicRows:
    """Split rows as CasADi expressions in the variables `x` and the `data`."""

    def __init__(
        self, split: SplitRows, x: ca.MX, data: ca.MX, deadline: Deadline = UNLIMITED
    ) -> None:
        self._size = (len(split.offsets), x.numel())
        self._batches = []
        for shape, terms in split.terms.items():
            deadline.check()
            self._batches.append(_Batch(shape, terms, x, data))
        rows, columns = np.array(split.rows, dtype=int), np.array(split.columns, dtype=int)
        sparsity, places = _pattern(self._size, rows, columns)
        coefficients = np.bincount(places, split.coefficients, sparsity.nnz())
        self._linear_counts = np.bincount(rows, coefficients[places] != 0, self._size[0])
        linear = ca.MX(ca.DM(sparsity, coefficients.tolist()))
        terms = assemble((self._size[0], 1), [batch.values() for batch in self._batches])
        self.values = ca.densify(ca.mtimes(linear, x) + ca.DM(split.offsets) + terms)
        self.jacobian = linear + assemble(self._size, [b.jacobian() for b in self._batches])

    def varying(self) -> ca.MX:
        """Return how many parts of each row depend on the variables, given the data."""
        terms = assemble((self._size[0], 1), [batch.varying() for batch in self._batches])
        return ca.densify(ca.DM(self._linear_counts.tolist()) + terms)

    def hessian(self, multipliers: ca.MX) -> list[Entries]:
        """Return the upper triangle of the Hessian of `multipliers' * rows`."""
        return [batch.hessian(multipliers) for batch in self._batches]


def assemble(size: tuple[int, int], parts: Sequence[Entries]) -> ca.MX:
    """Return the sparse matrix that is the sum of all entries."""
    parts = [part for part in parts if part.rows.size]
    if not parts:
        return ca.MX(*size)
    rows = np.concatenate([part.rows for part in parts])
    columns = np.concatenate([part.columns for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    sparsity, places = _pattern(size, rows, columns)
    one_per_column = list(range(rows.size + 1))
    summation = ca.DM(
        ca.Sparsity(sparsity.nnz(), rows.size, one_per_column, places.tolist()), weights.tolist()
    )
    nonzeros = ca.mtimes(summation, ca.vertcat(*(part.values for part in parts)))
    return ca.sparsity_cast(ca.densify(nonzeros), sparsity)


def _pattern(
    size: tuple[int, int], rows: np.ndarray, columns: np.ndarray
) -> tuple[ca.Sparsity, np.ndarray]:
    """Return the sparsity that holds the given places, and the nonzero that each falls on."""
    height = max(size[0], 1)
    keys, places = np.unique(columns * height + rows, return_inverse=True)
    column_starts = np.searchsorted(keys, height * np.arange(size[1] + 1))
    return ca.Sparsity(*size, column_starts.tolist(), (keys % height).tolist()), places


def _gather(vector: ca.MX, positions: list[int], count: int) -> ca.MX:
    """Return the chosen elements as a matrix with one column for each of `count` terms."""
    if not positions:
        return ca.MX(0, count)
    return ca.reshape(vector.nz[positions], len(positions) // count, count)
