"""Translates CasADi expressions into Pyomo expressions."""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.expression import ScalarExpression

from ..problem.tape import UNARY, Arithmetic, Tape, operands_of
from .algebraic import add_root

_SIGN_SMOOTHING = 1e-16
"""Pyomo has no sign function, so it is smoothed within about the root of this around zero."""
_WORTH_SHARING = 30
"""A subexpression that is used twice gets a name if its tree has more nodes than this."""


def _product(left: Any, right: Any) -> Any:
    """Drop a term whose factor is zero, which Pyomo would keep. A held input has many of them."""
    is_zero = any(isinstance(each, float) and each == 0 for each in (left, right))
    return 0.0 if is_zero else left * right


def _power(base: Any, exponent: Any) -> Any:
    """Raise ValueError where Python would give a complex number."""
    are_numbers = isinstance(base, float) and isinstance(exponent, float)
    return math.pow(base, exponent) if are_numbers else base**exponent


_PYOMO: Arithmetic = {
    **{name: getattr(pyo, name) for name in UNARY if hasattr(pyo, name)},
    "neg": operator.neg,
    "sq": lambda value: value**2,
    "twice": lambda value: 2 * value,
    "inv": lambda value: 1 / value,
    "fabs": abs,
    "sign": lambda value: value / pyo.sqrt(value**2 + _SIGN_SMOOTHING),
    "add": operator.add,
    "sub": operator.sub,
    "mul": _product,
    "div": operator.truediv,
    "pow": _power,
    "constpow": _power,
    "implicit": lambda *call: add_root(_PYOMO, *call),
}


def _named(value: Any) -> Any:
    if isinstance(value, float):
        return value
    named = ScalarExpression(expr=value)
    named.construct()
    return named


class Translation:
    """A vector expression that can be called on lists of Pyomo expressions and numbers."""

    def __init__(self, inputs: Sequence[ca.SX], expressions: ca.SX) -> None:
        self._tape = Tape.record(ca.vertcat(*inputs), expressions)
        # Pyomo's writers walk trees, so a large subexpression that is used twice needs a name.
        self._names = dict.fromkeys(self.shared_steps(_WORTH_SHARING), _named)

    def shared_steps(self, size: int) -> list[int]:
        """Return the steps that are used twice and whose trees have more than `size` nodes.

        Within a tree, each such step counts as one node.
        """
        operands = list(map(operands_of, self._tape.steps))
        uses = Counter(operand for each in operands for operand in each)
        uses.update(self._tape.results)
        sizes: list[int] = []
        shared = []
        for index, each in enumerate(operands):
            sizes.append(1 + sum(sizes[operand] for operand in each))
            if uses[index] > 1 and sizes[index] > size:
                sizes[index] = 1
                shared.append(index)
        return shared

    def __call__(
        self, *arguments: Iterable[Any], hooks: Mapping[int, Callable[[Any], Any]] | None = None
    ) -> list[Any]:
        """Return the Pyomo expressions. `hooks` replace the expressions of chosen steps."""
        flat = [
            value
            for argument in arguments
            for value in (argument.tolist() if isinstance(argument, np.ndarray) else argument)
        ]
        hooks = {**self._names, **hooks} if hooks else self._names
        try:
            return self._tape.replay(flat, _PYOMO, hooks)
        except (ArithmeticError, ValueError):
            # A given number is outside a function's domain. IPOPT reports that as it would its own.
            return [math.nan] * len(self._tape.results)
