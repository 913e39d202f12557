"""NumPy's functions in terms of the arithmetic and comparisons that a stand-in for time records."""

from __future__ import annotations

import bisect
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

SMOOTH = {name: name for name in ("sqrt", "exp", "expm1", "log", "log1p")}
for _name in ("sin", "cos", "tan", "sinh", "cosh", "tanh"):
    SMOOTH |= {_name: _name, f"arc{_name}": f"a{_name}"}


def _smooth(name: str) -> Callable[[Any], Any]:
    return lambda x: x.apply(SMOOTH[name], getattr(np, name))


UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: _smooth(name) for name in SMOOTH},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "remainder": operator.mod,
    "floor_divide": operator.floordiv,
    "fmod": lambda x, y: x - math.trunc(x / y) * y,
    "negative": operator.neg,
    "positive": operator.pos,
    "absolute": abs,
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "hypot": lambda x, y: np.sqrt(x * x + y * y),
    "exp2": lambda x: 2.0**x,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: x * (180 / math.pi)),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": lambda x, y: x <= y and x >= y,
    "not_equal": lambda x, y: x < y or x > y,
    **dict.fromkeys(("maximum", "fmax"), max),
    **dict.fromkeys(("minimum", "fmin"), min),
    "floor": lambda x: np.float64(math.floor(x)),
    "ceil": lambda x: np.float64(math.ceil(x)),
    "trunc": lambda x: np.float64(math.trunc(x)),
    "rint": lambda x: np.float64(round(x)),
    "sign": lambda x: np.float64((x > 0) - (x < 0)),
    "heaviside": lambda x, middle: 0.0 if x < 0 else 1.0 if x > 0 else middle,
}


def elementwise(ufunc: Any, inputs: Sequence[Any], traced: type) -> Any:
    """Apply a ufunc to each element, through UFUNCS wherever an input is of the traced type."""

    def one(*items: Any) -> Any:
        plain = [item.item() if isinstance(item, np.generic) else item for item in items]
        if not any(isinstance(item, traced) for item in plain):
            return ufunc(*items)
        result = UFUNCS[ufunc.__name__](*plain)
        return np.bool_(result) if isinstance(result, bool) else result

    if not any(isinstance(item, (np.ndarray, list, tuple)) for item in inputs):
        return one(*inputs)
    arrays = np.broadcast(*(np.asarray(item, object) for item in inputs))
    return np.array([one(*items) for items in arrays]).reshape(arrays.shape)[()]


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    after = bisect.bisect(xp := np.asarray(xp, float).tolist(), x)
    fp = np.asarray(fp, float)
    if after == 0:
        return fp[0] if left is None else left
    if after == len(xp):
        return fp[-1] if right is None or x <= xp[-1] else right
    slope = (fp[after] - fp[after - 1]) / (xp[after] - xp[after - 1])
    return slope * (x - xp[after - 1]) + fp[after - 1]


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return np.less_equal(abs(a - b), atol + rtol * abs(b))


def call(function: Any, args: Sequence[Any], options: dict[str, Any], traced: type) -> Any:
    """Call a NumPy function that is no ufunc, keeping the trace of time where that is possible."""
    if function is np.interp and isinstance(args[0], traced) and len(args) < 6:
        if options.keys() <= {"xp", "fp", "left", "right"}:
            return _interp(*args, **options)
    elif function is np.where and len(args) == 3 and isinstance(args[0], (bool, np.bool_)):
        return args[1] if args[0] else args[2]
    elif function is np.isclose and "equal_nan" not in options:
        return _isclose(*args, **options)
    elif function in (np.round, np.around) and not options:
        return round(*args)
    # NumPy's own code either works on the stand-in as an object, or asks for its value.
    return function.__wrapped__(*args, **options)
