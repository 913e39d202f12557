"""Turns Pyomo expressions into forms."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes

from ..model.size_limits import MAX_NODES
from ..tracing.stand_in import StandIn, apply_function, as_number, value_of
from .form import Form, Ref, Term

_SMOOTH = {name: name for name in ("sqrt", "exp", "log", "sin", "cos", "tan")}
_SMOOTH |= {name: name for name in ("sinh", "cosh", "tanh")}
_SMOOTH |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}

Parts = dict[str, Form]
"""A constraint's sides: the form under EQUAL is zero, and the others are at most zero."""
EQUAL, ONE_SIDED, LOWER, UPPER = "equal", "one-sided", "lower", "upper"


class UnreadableError(Exception):
    """What is wrong with an expression, worded to follow the name of its component."""


class Canonicaliser:
    """Turns expressions and constraints into forms.

    `resolve` turns a variable or an Integral into a reference, or into a number if it is fixed.
    `is_total` tells the Integrals over time from other named expressions.
    """

    def __init__(
        self, resolve: Callable[[Any], Ref | float], is_total: Callable[[Any], bool]
    ) -> None:
        self._resolve, self._is_total = resolve, is_total
        self._visited = 0
        self.named: dict[int, Any] = {}
        """The named Expressions in the row that was read last."""

    def expression(self, expression: Any) -> Form:
        self._visited, self.named = 0, {}
        return _finite(self._form(expression))

    def constraint(self, relation: Any) -> Parts:
        """Return a constraint's sides, except constant ones that hold, as `Feasible` does."""
        self._visited, self.named = 0, {}
        return {
            part: form
            for part, form in ({} if relation is None else self._sides(relation)).items()
            if not form.is_number or form.constant > 0 or (part == EQUAL and form.constant < 0)
        }

    def _sides(self, relation: Any) -> Parts:
        sides = [None if side is None else self._form(side) for side in relation.args]
        if isinstance(relation, nodes.EqualityExpression):
            return {EQUAL: _difference(sides[1], sides[0])}
        if len(sides) == 3 and sides[0] is not None and sides[0] == sides[2]:
            return {EQUAL: _difference(sides[2], sides[1])}
        labels = [ONE_SIDED] if len(sides) == 2 else [LOWER, UPPER]
        return {
            label: _difference(small, large)
            for label, small, large in zip(labels, sides, sides[1:], strict=False)
            if small not in (None, Form(-math.inf)) and large not in (None, Form(math.inf))
        }

    def _form(self, node: Any) -> Form:
        form = Form()
        self._add(form, node, 1.0)
        return _without_zeros(form)

    def _add(self, form: Form, node: Any, factor: float) -> None:
        self._visited += 1
        if self._visited > MAX_NODES:
            raise UnreadableError(
                f"has more than {MAX_NODES:,} operations, which is the limit. Define the "
                "Expressions that it repeats as Vars, each with an equality."
            )
        if node is None:
            raise UnreadableError(
                "uses an Expression that has no value between the time points. Give it a rule."
            )
        if type(node) in native_types or not node.is_potentially_variable():
            form.constant += factor * number_of(node)
        elif node.is_variable_type() or (node.is_named_expression_type() and self._is_total(node)):
            leaf = self._resolve(node)
            if isinstance(leaf, Ref):
                form.linear[leaf] = form.linear.get(leaf, 0.0) + factor
            else:
                form.constant += factor * leaf
        elif node.is_named_expression_type():
            self.named[id(node)] = node
            self._add(form, node.expr, factor)
        elif isinstance(node, nodes.SumExpression):
            for summand in node.args:
                self._add(form, summand, factor)
        elif isinstance(node, nodes.NegationExpression):
            self._add(form, node.args[0], -factor)
        elif isinstance(node, nodes.MonomialTermExpression):
            self._add(form, node.args[1], factor * number_of(node.args[0]))
        elif isinstance(node, nodes.Expr_ifExpression):
            condition = self._form(node.args[0])
            if not condition.is_number:
                raise _not_smooth("Expr_if", [condition])
            # A test with `!=` from the reader's own code would not be traced.
            holds = condition.constant < 0 or condition.constant > 0
            self._add(form, node.args[1 if holds else 2], factor)
        else:
            form.add(self._operation(node), factor)

    def _operation(self, node: Any) -> Form:
        if isinstance(node, nodes.ExternalFunctionExpression) and node.is_fixed():
            return Form(number_of(node))
        arguments = [self._form(item) for item in node.args if not isinstance(item, str)]
        if all(argument.is_number for argument in arguments):
            return Form(number_of(_compute(node, [a.constant for a in arguments])))
        first, last = arguments[0], arguments[-1]
        if isinstance(node, nodes.ProductExpression):
            if first.is_number or last.is_number:
                number, other = (first, last) if first.is_number else (last, first)
                return Form().add(other, number.constant)
            return _apply(2, first) if first == last else _apply("multiply", first, last)
        if isinstance(node, nodes.DivisionExpression):
            if last.is_number:
                return Form().add(first, 1 / last.constant)
            return _apply("divide", first, last)
        if isinstance(node, nodes.PowExpression):
            if last.is_number and not isinstance(last.constant, StandIn) and last.constant % 1 == 0:
                exponent = int(last.constant)
                return {0: Form(1.0), 1: first}.get(exponent) or _apply(exponent, first)
            return _apply("power", first, last)
        if isinstance(node, nodes.ExternalFunctionExpression):
            raise _not_smooth(f"the external function {node.getname()}", arguments)
        if isinstance(node, nodes.UnaryFunctionExpression):
            if node.getname() == "log10":
                return Form().add(_apply("log", first), 1 / math.log(10))
            if node.getname() in _SMOOTH:
                return _apply(_SMOOTH[node.getname()], first)
        if isinstance(node, nodes.RelationalExpression):
            raise _not_smooth("Expr_if or a comparison", arguments)
        raise _not_smooth(node.getname(), arguments)


def number_of(node: Any) -> Any:
    """Return the value, keeping a stand-in's trace, which `pyomo.value` would lose in `math`."""
    return as_number(_evaluate(node))


def _evaluate(node: Any) -> Any:
    if type(node) in native_types:
        return node
    if isinstance(node, (nodes.NumericExpression, nodes.RelationalExpression)) and not isinstance(
        node, nodes.ExternalFunctionExpression
    ):
        return _compute(node, [_evaluate(argument) for argument in node.args])
    return pyo.value(node)


def _compute(node: Any, arguments: list[Any]) -> Any:
    if isinstance(node, nodes.UnaryFunctionExpression):
        return apply_function(node.getname(), node._fcn, arguments[0])
    return node._apply_operation(arguments)


def _apply(function: str | int, *arguments: Form) -> Form:
    return Form(terms=[Term(1.0, function, tuple(map(_finite, arguments)))])


def _without_zeros(form: Form) -> Form:
    linear = {ref: number for ref, number in form.linear.items() if number != 0}
    return Form(form.constant, linear, [term for term in form.terms if term.coefficient != 0])


def _difference(left: Any, right: Any) -> Form:
    difference = _finite(_without_zeros(Form().add(left).add(right, -1.0)))
    rest, whole = difference.constant, left.constant
    if not isinstance(rest, StandIn) and abs(rest) < 1e-15 * abs(whole):
        difference.constant = 0.0
    return difference


def _finite(form: Form) -> Form:
    numbers = (form.constant, *form.linear.values(), *(term.coefficient for term in form.terms))
    if not all(math.isfinite(value_of(number)) for number in numbers):
        raise UnreadableError("holds a number that is NaN or infinite. Check the data it uses.")
    return form


def _not_smooth(function: str, arguments: list[Form]) -> UnreadableError:
    names = ", ".join(sorted({name for argument in arguments for name in argument.names()}))
    return UnreadableError(
        f"applies {function} to {names}, and only Pyomo's smooth functions can be bounded. Write "
        "a limit on abs, max or min as several constraints, or use a smooth form such as "
        "sqrt(x**2 + 1e-6) or tanh."
    )
