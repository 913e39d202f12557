"""Splitting Pyomo expressions into a sparse linear part and nonlinear terms of a few shapes.

A collocated model repeats the same handful of terms at every time point. Grouping them by shape
lets each shape be differentiated once, however fine the mesh.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as nodes
from pyomo.core import value
from pyomo.core.base.var import VarData

from ..outcome import SolverError

Shape = tuple[tuple[Any, ...], ...]
"""Steps `(operation, *positions of earlier steps)`; the last step gives the term's value."""

VARIABLE = ("variable",)
DATUM = ("datum",)

_SUMS = (nodes.SumExpression, nodes.LinearExpression)
_OPERATIONS = {
    nodes.SumExpression: "sum",
    nodes.LinearExpression: "sum",
    nodes.ProductExpression: "times",
    nodes.MonomialTermExpression: "times",
    nodes.DivisionExpression: "divide",
    nodes.NegationExpression: "negate",
    nodes.PowExpression: "power",
    nodes.Expr_ifExpression: "if",
    nodes.EqualityExpression: "==",
}


class Symbols:
    """Numbers the variables, and the data inside terms: first the parameters, then constants."""

    def __init__(self, parameters: Sequence[VarData]) -> None:
        self.parameters = parameters
        self.variables: list[VarData] = []
        self.constants: list[float] = []
        self.columns: dict[int, int] = {}
        self.parameter_positions = {id(parameter): i for i, parameter in enumerate(parameters)}

    def column(self, variable: VarData) -> int | None:
        """Return the variable's place among the unknowns, or None if it is fixed or a parameter."""
        key = id(variable)
        column = self.columns.get(key)
        if column is None and not variable.fixed and key not in self.parameter_positions:
            column = self.columns[key] = len(self.variables)
            self.variables.append(variable)
        return column

    def constant(self, node: Any) -> float | None:
        """Return the node's value if it is plainly the same in every solve, or else None."""
        if node.__class__ in native_numeric_types:
            return node
        if node.is_variable_type():
            if not node.fixed or id(node) in self.parameter_positions:
                return None
        elif node.is_potentially_variable():
            return None
        return value(node)

    def datum(self, node: Any) -> int:
        """Return the place of a parameter or a constant among the data."""
        position = self.parameter_positions.get(id(node))
        if position is not None:
            return position
        self.constants.append(node if node.__class__ is float else float(value(node)))
        return len(self.parameters) + len(self.constants) - 1


@dataclass
class Terms:
    """All terms of one shape. `columns` and `data` list each term's leaves, term after term."""

    rows: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    data: list[int] = field(default_factory=list)


class SplitRows:
    """Expressions in the form: offset + sparse linear part + weighted sum of terms."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.offsets: list[float] = []
        self.rows: list[int] = []
        self.columns: list[int] = []
        self.coefficients: list[float] = []
        self.terms: defaultdict[Shape, Terms] = defaultdict(Terms)

    def append(self, expression: Any, weight: float = 1.0) -> None:
        """Add `weight * expression` as the next row."""
        row, offset = len(self.offsets), 0.0
        constant, known_columns = self.symbols.constant, self.symbols.columns
        pending = [(expression, weight)]
        # Named expressions wait until their weights are added up. If they were opened at each use,
        # a chain of them would take exponential time.
        named: dict[int, tuple[Any, float]] = {}
        while pending or named:
            if not pending:
                pending, named = [*named.values()], {}
            node, weight = pending.pop()
            if not weight:
                continue
            kind = node.__class__
            column = known_columns.get(id(node))
            if column is not None:
                self.rows.append(row)
                self.columns.append(column)
                self.coefficients.append(weight)
            elif kind in _SUMS:
                pending += [(argument, weight) for argument in reversed(node.args)]
            elif kind is nodes.MonomialTermExpression or kind is nodes.ProductExpression:
                left, right = node.args
                if (factor := constant(left)) is not None:
                    pending.append((right, weight * factor))
                elif (factor := constant(right)) is not None:
                    pending.append((left, weight * factor))
                else:
                    self._add_term(node, row, weight)
            elif kind is nodes.NegationExpression:
                pending.append((node.args[0], -weight))
            elif (number := constant(node)) is not None:
                offset += weight * number
            elif node.is_variable_type() and self.symbols.column(node) is not None:
                pending.append((node, weight))
            elif node.is_variable_type():  # a parameter by itself, of which there are many
                terms = self.terms[(DATUM,)]
                terms.rows.append(row)
                terms.weights.append(weight)
                terms.data.append(self.symbols.datum(node))
            elif node.is_named_expression_type():
                named[id(node)] = node.expr, weight + named.get(id(node), (None, 0.0))[1]
            elif kind is nodes.DivisionExpression and (divisor := constant(node.args[1])):
                pending.append((node.args[0], weight / divisor))
            else:
                self._add_term(node, row, weight)
        self.offsets.append(offset)

    def _add_term(self, root: Any, row: int, weight: float) -> None:
        symbols = self.symbols
        steps: list[tuple[Any, ...]] = []
        columns: list[int] = []
        data: list[int] = []
        seen: dict[int, int] = {}  # a shared subexpression becomes one step
        # An explicit stack: expressions built in a loop are deeper than Python's recursion limit.
        stack: list[tuple[Any, Any, list[int]]] = [(None, iter((root,)), [])]
        while stack:
            parent, arguments, operands = stack[-1]
            for node in arguments:
                if node.__class__ in native_numeric_types or not node.is_potentially_variable():
                    if len(operands) == 1 and parent.__class__ is nodes.PowExpression:
                        steps.append(("exponent", value(node)))  # lets x**2 simplify
                    else:
                        steps.append(DATUM)
                        data.append(symbols.datum(node))
                elif id(node) in seen:
                    operands.append(seen[id(node)])
                    continue
                elif node.is_variable_type():
                    seen[id(node)] = len(steps)
                    column = symbols.column(node)
                    if column is None:
                        steps.append(DATUM)
                        data.append(symbols.datum(node))
                    else:
                        steps.append(VARIABLE)
                        columns.append(column)
                else:
                    stack.append((node, iter(node.args), []))
                    break
                operands.append(len(steps) - 1)
            else:
                stack.pop()
                if stack:
                    seen[id(parent)] = len(steps)
                    stack[-1][2].append(len(steps))
                    operation = _OPERATIONS.get(parent.__class__) or _rare_operation(parent)
                    steps.append((operation, *operands))
        terms = self.terms[tuple(steps)]
        terms.rows.append(row)
        terms.weights.append(weight)
        terms.columns += columns
        terms.data += data


def _rare_operation(node: Any) -> str:
    if node.is_named_expression_type() or isinstance(node, nodes.SumExpression):
        return "sum"
    if isinstance(node, nodes.UnaryFunctionExpression):
        return node.getname()
    if isinstance(node, nodes.InequalityExpression):
        return "<" if node.strict else "<="
    if isinstance(node, nodes.RangedExpression):
        return " ".join("<" if strict else "<=" for strict in node.strict)
    raise SolverError(
        f"The IPOPT inside CasADi cannot evaluate `{node}` ({type(node).__name__}). "
        "Write it with Pyomo's own functions, or use an IPOPT executable."
    )
