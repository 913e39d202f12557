"""Keeps the trace through a Pyomo that was compiled with Cython, as the wheels of 6.9.0 are.

Compiled code has no frames, so what Pyomo's operators do with time would count as the user's own
use of it. During a traced run, each operator is therefore called through a frame of this module.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

from pyomo.core.expr import numeric_expr


class _Dispatcher:
    """Replaces one of Pyomo's tables from the types of the operands to the code of an operator."""

    def __init__(self, table: dict[Any, Any]) -> None:
        self._table = table

    def __setitem__(self, types: Any, handler: Any) -> None:
        self._table[types] = handler

    def __getitem__(self, types: Any) -> Any:
        def operate(*operands: Any) -> Any:
            # Pyomo took a stand-in for a float, but exp, sin and the like have other code for it.
            key = type(operands[0]) if self is _DISPATCHERS["_fcn_dispatcher"] else types
            return self._table[key](*operands)

        return operate


_IS_COMPILED = not isinstance(numeric_expr.exp, FunctionType)
_DISPATCHERS = {
    name: _Dispatcher(table)
    for name, table in vars(numeric_expr).items()
    if _IS_COMPILED and name.endswith("_dispatcher") and isinstance(table, dict)
}


@contextmanager
def operators_with_frames() -> Iterator[None]:
    """Give Pyomo's compiled operators, if it has any, a frame for the length of the block."""
    previous = {name: getattr(numeric_expr, name) for name in _DISPATCHERS}
    vars(numeric_expr).update(_DISPATCHERS)
    try:
        yield
    finally:
        vars(numeric_expr).update(previous)
