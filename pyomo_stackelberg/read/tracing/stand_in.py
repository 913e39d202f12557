"""A stand-in for time that writes down the formulas that a rule computes and the tests it makes.

It is no float, so its value cannot be had unnoticed: `float(t)`, `math` and compiled code all
have to ask for it, and the run is then marked as one that hides something.
"""

from __future__ import annotations

import math
import numbers
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core.expr import numeric_expr

from . import callers, numpy_calls
from .discs import OVERFLOW
from .formulas import Formulas, Node
from .watching import Watch

_PLAIN = (int, float, np.integer, np.floating, np.bool_)
_MAX_DIGITS = 3
"""Rounding to more digits makes too many steps to follow."""
_DOMAIN_ENDS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("sqrt", "log"), (0.0,)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    **dict.fromkeys(("sinh", "cosh"), (-OVERFLOW - math.log(2), OVERFLOW + math.log(2))),
    **dict.fromkeys(("exp", "expm1"), (OVERFLOW,)),
    "acosh": (1.0,),
    "log1p": (-1.0,),
}


class Test(NamedTuple):
    """A comparison of a formula with zero."""

    gap: Node
    outcome: bool
    equality: bool


@dataclass
class Run:
    """What one call of a rule did with time."""

    formulas: Formulas
    watch: Watch
    building: Callable[[], str]
    """Returns the name of the component that is being built for the rule, if any."""
    tests: list[Test] = field(default_factory=list)
    hidden_in: set[str] = field(default_factory=set)
    """The components that were being built when the value of time escaped the trace."""
    looked_up_in: set[str] = field(default_factory=set)
    """Those being built when time was looked up in a table, which can single out only instants."""
    measures_distance: bool = False
    mentioned: dict[Any, set[float]] = field(default_factory=dict)
    """The numbers in reach of each function that hid or looked up time."""

    def lose(self, frame: FrameType, where: set[str]) -> None:
        """Note in `where` that time escaped the trace in this frame."""
        where.add(self.building())
        if frame.f_code not in self.mentioned:
            self.mentioned[frame.f_code] = callers.numbers_in_reach(frame)


def value_of(number: Any) -> Any:
    """Return the plain value without noting the use. Only the reader's own checks may do so."""
    return number.number if isinstance(number, StandIn) else number


def as_number(number: Any) -> Any:
    return number if isinstance(number, StandIn) else float(number)


def _note_singularities(operation: str, left: Any, right: Any) -> None:
    """Record a branch where an operation turns complex, or fails in a way that a rule can catch."""
    if operation == "pow" and isinstance(left, StandIn):
        if isinstance(right, StandIn) or right % 1:
            left.test(operator.lt, 0.0)
        if value_of(right) < 0:
            left.may_fail_at(0.0)
    caught = isinstance(right, StandIn) and right.run.watch.catches
    if operation == "pow" and caught and value_of(left) > 0:
        (right * np.log(left)).test(operator.lt, OVERFLOW)
    if operation == "div" and caught:
        right.may_fail_at(0.0)


def _binary(name: str, compute: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: StandIn, other: Any) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        operands = (other, self) if reflected else (self, other)
        _note_singularities(name, *operands)
        return self.derive(name, compute(*map(value_of, operands)), *operands)

    return method


def _comparison(compare: Callable[[Any, Any], Any]) -> Any:
    def method(self: StandIn, other: Any) -> Any:
        return self.test(compare, other) if isinstance(other, _NUMBERS) else NotImplemented

    return method


def _division(part: int | slice, reflected: bool = False) -> Any:
    def method(self: StandIn, other: Any) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        left, right = (other, self) if reflected else (self, other)
        whole, rest = divmod(value_of(left), value_of(right))
        ratio: Any = left / right
        ratio.stays_within(whole, whole + 1, whole)
        return (whole, self.derive("sub", rest, left, whole * right))[part]

    return method


class StandIn:
    """A number that depends on time, with its formula `node`. It records its use in `run`."""

    def __init__(self, number: float, node: Node, run: Run) -> None:
        self.number, self.node, self.run = number, node, run

    def derive(self, operation: str, value: Any, *operands: Any) -> Any:
        nodes = (item.node if isinstance(item, StandIn) else float(item) for item in operands)
        return type(self)(value, self.run.formulas.apply(operation, *nodes), self.run)

    def apply(self, name: str, function: Callable[[Any], Any]) -> Any:
        """Return `function` of this number. A failure that the rule can catch is a branch."""
        if self.run.watch.catches:
            for end in _DOMAIN_ENDS.get(name, ()):
                self.test(operator.lt, end)
                self.may_fail_at(end)
        return self.derive(name, function(self.number), self)

    def may_fail_at(self, level: float) -> None:
        if self.run.watch.catches:
            self.test(operator.eq, level)

    def test(self, compare: Callable[[Any, Any], Any], other: Any) -> bool:
        outcome = bool(compare(self.number, value_of(other)))
        if isinstance(other, StandIn) or math.isfinite(other):
            gap = (self - other).node
            self.run.tests.append(Test(gap, outcome, compare is operator.eq))
        return outcome

    def stays_within(self, low: float, high: float, result: Any) -> Any:
        """Record that `result` holds while this number is in [low, high], and return it."""
        self.run.tests += [Test((self - level).node, True, False) for level in (low, high)]
        return result

    def hide(self, frame: FrameType) -> float:
        """Return the plain value, and note that it escaped the trace in this frame."""
        self.run.lose(frame, self.run.hidden_in)
        return self.number

    __add__, __radd__ = _binary("add", operator.add), _binary("add", operator.add, True)
    __sub__, __rsub__ = _binary("sub", operator.sub), _binary("sub", operator.sub, True)
    __mul__, __rmul__ = _binary("mul", operator.mul), _binary("mul", operator.mul, True)
    __pow__, __rpow__ = _binary("pow", operator.pow), _binary("pow", operator.pow, True)
    __truediv__ = _binary("div", operator.truediv)
    __rtruediv__ = _binary("div", operator.truediv, True)
    __floordiv__, __rfloordiv__ = _division(0), _division(0, True)
    __mod__, __rmod__ = _division(1), _division(1, True)
    __divmod__, __rdivmod__ = _division(slice(2)), _division(slice(2), True)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)

    def _equals(self, other: Any, frame: FrameType) -> Any:
        if not isinstance(other, _NUMBERS):
            foreign = isinstance(other, numbers.Number)
            return self.hide(frame) == other if foreign else NotImplemented
        if isinstance(other, StandIn) and other.node is self.node:
            # With x == x a rule tests for NaN, which a polynomial of time never gives.
            if math.isinf(self.node.degree) and not callers.is_library(frame):
                return not math.isnan(self.hide(frame))
            return True
        return not callers.only_simplifies(frame) and self.test(operator.eq, other)

    def __eq__(self, other: object) -> Any:
        return self._equals(other, sys._getframe(1))

    def __ne__(self, other: object) -> Any:
        equal = self._equals(other, sys._getframe(1))
        return equal if equal is NotImplemented else not equal

    def __bool__(self) -> bool:
        return not self._equals(0, sys._getframe(1))

    def __hash__(self) -> int:
        if callers.looks_up(frame := sys._getframe(1)):
            members = callers.searched_members(frame)
            if members is None:
                self.run.lose(frame, self.run.looked_up_in)
            elif sum(self.test(operator.eq, member) for member in members):
                return hash(self.number)
        # With the value's hash, a cache in the user's code would hand stand-ins to later callers.
        return id(self)

    def __float__(self) -> float:
        steps = callers.searched_range(frame := sys._getframe(1))
        if steps is None:
            return float(self.hide(frame))
        # The range only asks whether this is a multiple of its step, which can be written down.
        step = abs(steps.step)
        below = self.number // step * step
        is_member = abs(math.remainder(self.number, step)) <= steps._EPS
        self.run.tests.append(Test((self - below).node, is_member, True))
        return self.stays_within(below, below + step, float(self.number))

    def __format__(self, specification: str) -> str:
        return format(self.hide(sys._getframe(1)), specification)

    def __repr__(self) -> str:
        frame = sys._getframe(1)
        return repr(self.hide(frame) if callers.serves_user(frame) else self.number)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Pose as a float to `isinstance` in the user's code, so that it takes a float's branch."""
        return type(self) if callers.is_library(sys._getframe(1)) else float

    def __deepcopy__(self, memo: Any) -> StandIn:
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        return float, (self.hide(sys._getframe(1)),)

    def __pos__(self) -> StandIn:
        return self

    __copy__ = conjugate = __pos__
    real, imag = property(__pos__), 0.0

    def __neg__(self) -> Any:
        return self.derive("neg", -self.number, self)

    def __abs__(self) -> Any:
        self.run.measures_distance = True
        return -self if self < 0 else self

    def __floor__(self) -> int:
        whole = math.floor(self.number)
        return self.stays_within(whole, whole + 1, whole)

    def __ceil__(self) -> int:
        whole = math.ceil(self.number)
        return self.stays_within(whole - 1, whole, whole)

    def __trunc__(self) -> int:
        return math.ceil(self) if self < 0 else math.floor(self)

    __int__ = __trunc__

    def __round__(self, digits: Any = None) -> Any:
        if (digits or 0) > _MAX_DIGITS:
            return round(self.hide(sys._getframe(1)), digits)
        step = 10.0 ** -(digits or 0)
        count = round(round(self.number, digits) / step)
        return self.stays_within(
            (count - 0.5) * step, (count + 0.5) * step, round(self.number, digits)
        )

    def is_integer(self) -> bool:
        return self._equals(math.floor(self), sys._getframe(1))

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, NumPy calls the method that is named as its function.
        if name in numpy_calls.SMOOTH:
            return lambda: getattr(np, name)(self)
        if hasattr(float, name):
            return getattr(float(self.hide(sys._getframe(1))), name)
        raise AttributeError(name)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and ufunc.__name__ in numpy_calls.UFUNCS:
            return numpy_calls.elementwise(ufunc, inputs, StandIn)
        frame = sys._getframe(1)
        plain = (item.hide(frame) if isinstance(item, StandIn) else item for item in inputs)
        return getattr(ufunc, method)(*plain, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return numpy_calls.call(function, args, options, StandIn)


class FloatStandIn(StandIn, float):  # type: ignore[misc]
    """A stand-in for rules that insist on a float. Its value may be read unnoticed."""

    def __new__(cls, number: float, node: Node, run: Run) -> FloatStandIn:
        return float.__new__(cls, number)


_NUMBERS = (StandIn, *_PLAIN)


def _pyomo_function(argument: StandIn, name: str, function: Callable[[Any], Any]) -> Any:
    if name in ("floor", "ceil"):
        return function(argument)
    if name == "log10":
        return np.log10(argument)
    return argument.apply(name, function)


def apply_function(name: str, function: Callable[[Any], Any], argument: Any) -> Any:
    """Apply one of Pyomo's functions to a number, without losing the trace of a stand-in."""
    if isinstance(argument, StandIn) and name != "abs":
        return _pyomo_function(argument, name, function)
    return function(argument)


numbers.Real.register(StandIn)
for _kind in (StandIn, FloatStandIn):
    RegisterNumericType(_kind)
    # Pyomo picks the code for exp, sin and the like by the type of their argument.
    getattr(numeric_expr, "_fcn_dispatcher", {})[_kind] = _pyomo_function
