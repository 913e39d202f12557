"""Cheap stand-ins for time: one that shows that a rule ignores it, and one that guides sampling.

Where a rule cannot be traced in full, sampling alone would miss a narrow pulse. A rule that builds
one mostly says where it is, by comparing time with a number or subtracting one from it, and
`TracedTime` notes those places.
"""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.common.numeric_types import RegisterNumericType

from . import callers

_INDICES = (str, tuple, slice, type(...))
"""The types of indices that no time can equal."""


class OpaqueTime:
    """A time that can only be an index. A rule that accepts it is the same at all times."""

    def __init__(self, points: Collection[float]) -> None:
        self._points = points
        self.needed = False
        """Whether a rule used it as more than an index, even if the rule caught the error."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        self.needed = True
        raise TypeError("This time is only an index.")

    def __eq__(self, other: object) -> bool:
        # The rows at the model's own points are read anyway. Any other instant needs a trace.
        harmless = other is self or other is None or type(other) in _INDICES
        if not harmless and not (isinstance(other, _NUMBERS) and other in self._points):
            self._refuse()
        return other is self

    def __hash__(self) -> int:
        return self._refuse() if callers.looks_up(sys._getframe(1)) else id(self)

    def __bool__(self) -> bool:
        return self != 0

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        self.needed |= not callers.is_library(sys._getframe(1))
        return type(self)

    def __repr__(self) -> str:
        self.needed |= callers.serves_user(sys._getframe(1))
        return "t"

    def __getattr__(self, name: str) -> Any:
        self.needed |= hasattr(float, name) or not callers.is_library(sys._getframe(1))
        raise AttributeError(name)

    def __deepcopy__(self, memo: Any) -> OpaqueTime:
        return self


# Whatever a float can do has to be noted, since the caller may swallow the error, as Pyomo does.
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "divmod", "pow"):
    setattr(OpaqueTime, f"__{_name}__", OpaqueTime._refuse)
    setattr(OpaqueTime, f"__r{_name}__", OpaqueTime._refuse)
for _name in (
    *("lt", "le", "gt", "ge", "neg", "pos", "abs", "float", "int", "format", "reduce_ex"),
    *("round", "floor", "ceil", "trunc", "array_ufunc", "array_function"),
):
    setattr(OpaqueTime, f"__{_name}__", OpaqueTime._refuse)


@dataclass
class Trace:
    """What one evaluation at `time` revealed, in the user's times."""

    time: float
    switches: set[float] = field(default_factory=set)
    """The times at which a branch, a rounding or a table changes over."""
    landmarks: set[float] = field(default_factory=set)
    """The times at which a term such as `t - 3` is zero, as at the centre of a smooth pulse."""

    def start(self) -> TracedTime:
        return TracedTime(self.time, 1.0, self)


_NUMBERS = (int, float, np.integer, np.floating)


def _slope(number: Any) -> float:
    return number.slope if isinstance(number, TracedTime) else 0.0


def _plain(item: Any) -> Any:
    if isinstance(item, TracedTime):
        return float(item)
    return type(item)(map(_plain, item)) if type(item) in (list, tuple) else item


def _traced(value: float, slope: float, left: Any, right: Any) -> Any:
    trace = (left if isinstance(left, TracedTime) else right).trace
    return TracedTime(value, slope, trace) if slope else value


def _add(left: Any, right: Any) -> Any:
    total = _traced(float(left) + float(right), _slope(left) + _slope(right), left, right)
    if isinstance(total, TracedTime):
        total.trace.landmarks.add(total.reaches(0.0))
    return total


def _subtract(left: Any, right: Any) -> Any:
    return _add(left, -right if isinstance(right, TracedTime) else -float(right))


def _multiply(left: Any, right: Any) -> Any:
    slopes = _slope(left), _slope(right)
    slope = math.nan if all(slopes) else slopes[0] * float(right) + slopes[1] * float(left)
    return _traced(float(left) * float(right), slope, left, right)


def _divide(left: Any, right: Any) -> Any:
    quotient = float(left) / float(right)
    return _traced(
        quotient, math.nan if _slope(right) else _slope(left) / float(right), left, right
    )


def _power(left: Any, right: Any) -> Any:
    power = float(left) ** float(right)
    return _traced(power, math.nan, left, right) if isinstance(power, float) else power


def _floor_divide(left: Any, right: Any) -> Any:
    if not _slope(right):
        left.switch_at_multiples(float(right))
    return float(left) // float(right)


def _modulo(left: Any, right: Any) -> Any:
    _floor_divide(left, right)
    return _traced(float(left) % float(right), 0.0 if _slope(right) else _slope(left), left, right)


def _comparison(compare: Callable[[float, float], Any]) -> Callable[[Any, Any], Any]:
    def traced(left: Any, right: Any) -> Any:
        gap = _traced(float(left) - float(right), _slope(left) - _slope(right), left, right)
        if isinstance(gap, TracedTime):
            gap.switch_at(0.0)
        return compare(float(left), float(right))

    return traced


def _method(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: Any, other: Any) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        return operation(other, self) if reflected else operation(self, other)

    return method


def _rounding(function: Callable[[float], Any]) -> Any:
    def method(self: TracedTime) -> Any:
        self.switch_at_multiples(1.0)
        return function(float(self))

    return method


_ARITHMETIC: dict[Any, Callable[[Any, Any], Any]] = {
    np.add: _add,
    np.subtract: _subtract,
    np.multiply: _multiply,
    np.divide: _divide,
    np.remainder: _modulo,
    np.floor_divide: _floor_divide,
}
_CROSSINGS = (np.less, np.less_equal, np.greater, np.greater_equal, np.maximum, np.minimum)


class TracedTime(float):
    """A float that knows its slope in time, which is NaN unless it is locally affine."""

    slope: float
    trace: Trace

    def __new__(cls, value: float, slope: float = 0.0, trace: Trace | None = None) -> TracedTime:
        self = super().__new__(cls, value)
        self.slope, self.trace = slope, trace or Trace(value)
        return self

    def reaches(self, level: float) -> float:
        """Return the time at which this number equals `level`."""
        return self.trace.time + (level - float(self)) / self.slope if self.slope else math.nan

    def switch_at(self, level: float) -> None:
        self.trace.switches.add(self.reaches(level))

    def switch_at_multiples(self, step: float, offset: float = 0.0) -> None:
        below = (float(self) - offset) // step * step + offset
        self.switch_at(below)
        self.switch_at(below + step)

    def neighbours(self, table: Any) -> list[float]:
        """Return the times at which this number meets the table's entries on either side of it."""
        levels = np.asarray(table)
        if levels.dtype.kind not in "iuf":
            return []
        below, above = levels[levels <= float(self)], levels[levels > float(self)]
        nearest = ([below.max()] if below.size else []) + ([above.min()] if above.size else [])
        return [self.reaches(float(level)) for level in nearest]

    __add__, __radd__ = _method(_add), _method(_add, True)
    __sub__, __rsub__ = _method(_subtract), _method(_subtract, True)
    __mul__, __rmul__ = _method(_multiply), _method(_multiply, True)
    __truediv__, __floordiv__, __mod__ = _method(_divide), _method(_floor_divide), _method(_modulo)
    __pow__ = _method(_power)
    __lt__, __le__ = _method(_comparison(operator.lt)), _method(_comparison(operator.le))
    __gt__, __ge__ = _method(_comparison(operator.gt)), _method(_comparison(operator.ge))
    __floor__, __ceil__ = _rounding(math.floor), _rounding(math.ceil)
    __int__ = __trunc__ = _rounding(math.trunc)

    def __neg__(self) -> TracedTime:
        return TracedTime(-float(self), -self.slope, self.trace)

    def __abs__(self) -> TracedTime:
        return -self if self < 0 else self

    def __round__(self, digits: Any = None) -> Any:
        if not digits:
            self.switch_at_multiples(1.0, 0.5)
        return round(float(self), digits)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            if ufunc in _ARITHMETIC and all(isinstance(item, _NUMBERS) for item in inputs):
                return _ARITHMETIC[ufunc](*inputs)
            if ufunc is np.absolute:
                return abs(self)
            others = [item for item in inputs if not isinstance(item, TracedTime)]
            if ufunc in _CROSSINGS and others:
                self.trace.switches.update(self.neighbours(others[0]))
            elif ufunc is np.subtract and others:
                self.trace.landmarks.update(self.neighbours(others[0]))
            elif ufunc in (np.floor, np.ceil, np.trunc):
                self.switch_at_multiples(1.0)
            elif ufunc in (np.sign, np.heaviside):
                self.switch_at(0.0)
        return getattr(ufunc, method)(*_plain(inputs), **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.interp, np.digitize, np.searchsorted):
            tables = args[:1] if function is np.searchsorted else args[1:2]
            for table in (*tables, *(options[key] for key in ("xp", "bins") if key in options)):
                self.trace.switches.update(self.neighbours(table))
        return function(*_plain(args), **{key: _plain(item) for key, item in options.items()})


RegisterNumericType(TracedTime)
