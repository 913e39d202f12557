"""Tells a user's own use of time from Pyomo's and the reader's, by the frame that it comes from."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from types import FrameType
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.param import IndexedParam
from pyomo.core.base.set import SetData
from pyomo.dae import ContinuousSet

from .names import time_position

_OWN = f"{__package__}."
_SIMPLIFIERS = ("pyomo.core.expr.numeric_expr", "pyomo.core.base.var", _OWN)
_MAX_ENTRIES = 2_000


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def is_library(frame: FrameType) -> bool:
    return _module(frame).startswith(("pyomo.", _OWN))


def only_simplifies(frame: FrameType) -> bool:
    """Whether a test for equality there only serves to drop a zero or a one."""
    return _module(frame).startswith(_SIMPLIFIERS)


def looks_up(frame: FrameType) -> bool:
    """Whether hashing time there searches a table, rather than indexes something by time."""
    if not is_library(frame):
        return True
    if frame.f_code.co_name not in ("get", "__contains__") or _module(frame).startswith(_OWN):
        return False
    owner = frame.f_locals.get("self")
    if isinstance(owner, SetData):
        return not isinstance(owner, ContinuousSet)
    return isinstance(owner, pyo.Param) and time_position(owner) is None


def numbers_in_reach(frame: FrameType) -> set[float]:
    """The numbers that the code holds or names, among which may be the times that it tests for."""
    names = frame.f_code.co_names
    held = [*frame.f_locals.values(), *(frame.f_globals.get(name) for name in names)]
    attributes = [getattr(item, "__dict__", {}).get(name) for item in held for name in names]
    return {x for item in (*frame.f_code.co_consts, *held, *attributes) for x in _numbers(item, 2)}


def _is_table(item: Any) -> bool:
    if isinstance(item, SetData):
        return bool(item.isfinite())
    return isinstance(item, (dict, set, frozenset, list, tuple, IndexedParam))


def _numbers(item: Any, depth: int) -> Iterator[float]:
    if isinstance(item, float) or (isinstance(item, int) and abs(item) < 2**63):
        yield float.__float__(item) if isinstance(item, float) else float(item)
    elif depth and _is_table(item):
        for entry in islice(item, _MAX_ENTRIES):
            yield from _numbers(entry, depth - 1)
