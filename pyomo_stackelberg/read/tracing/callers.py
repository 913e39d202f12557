"""Tells a user's own use of time from Pyomo's and the reader's, by the frame that it comes from."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Set
from itertools import islice
from numbers import Real
from types import FrameType
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.range import NumericRange
from pyomo.core.base.set import SetData

from ..model.names import as_tuple

OWN = __name__.rsplit(".", 2)[0] + "."
"""The prefix of the names of the reader's own modules."""
_SIMPLIFIERS = ("pyomo.core.expr.numeric_expr", "pyomo.core.base.var", OWN)
_CHOOSERS = ("Expr_if", "_apply_operation", "_compute")
"""The functions in which Pyomo uses a number as a condition.

A compiled `_apply_operation` has no frame, so the reader's `_compute`, which calls it, is listed.
"""
_SEARCHES = ("get", "__contains__", "__getitem__")
_TABLES = ("pyomo.contrib.", "pyomo.common.collections.orderedset")
"""The modules of Pyomo that store the user's own tables."""
_MAX_ENTRIES = 2_000
_MAX_MEMBERS = 200
"""The size of the largest Set that is traced. Each member costs a run that tests them all."""


class AllTimes(dict[Any, Any]):
    """Replaces the members of a time set, or of a component indexed by it, and holds every time."""


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def is_library(frame: FrameType) -> bool:
    return _module(frame).startswith(("pyomo.", OWN))


def serves_user(frame: FrameType) -> bool:
    """Return whether time, turned into text in this frame, may reach the user's code.

    IDAES puts it only into messages, and into a look-up of a Block's own settings.
    """
    if frame.f_code is ConfigDict.__contains__.__code__:
        return bool(len(frame.f_locals["self"]))
    while _module(frame).startswith("pyomo.") and frame.f_back:
        frame = frame.f_back
    return not is_library(frame) and not _module(frame).startswith("idaes.")


def only_simplifies(frame: FrameType) -> bool:
    """Return whether a test for equality in this frame only serves to drop a zero or a one."""
    return _module(frame).startswith(_SIMPLIFIERS) and frame.f_code.co_name not in _CHOOSERS


def looks_up(frame: FrameType) -> bool:
    """Return whether this frame hashes time to search a table, rather than to index by time."""
    if not is_library(frame) or _module(frame).startswith(_TABLES):
        return True
    if frame.f_code.co_name not in _SEARCHES or _module(frame).startswith(OWN):
        return False
    owner = frame.f_locals.get("self")
    if isinstance(owner, SetData):
        return not isinstance(getattr(owner, "_values", None), AllTimes)
    if not isinstance(owner, IndexedComponent) or owner.is_reference():
        return False
    return not isinstance(owner._data, AllTimes)


def searched_members(frame: FrameType) -> list[float] | None:
    """Return the numbers in the small Pyomo Set that this frame searches, or else None."""
    owner = frame.f_locals.get("self") if is_library(frame) else None
    if not isinstance(owner, SetData) or not owner.isfinite() or len(owner) > _MAX_MEMBERS:
        return None
    parts = [part for member in owner for part in as_tuple(member) if not isinstance(part, str)]
    return list(map(float, parts)) if all(isinstance(part, Real) for part in parts) else None


def searched_range(frame: FrameType) -> Any:
    """Return the Pyomo range that this frame searches for a number, or None."""
    return frame.f_locals["self"] if frame.f_code is NumericRange.__contains__.__code__ else None


def numbers_in_reach(frame: FrameType) -> set[float]:
    """Return the numbers that the frame holds or names.

    The times that it tests may be among them.
    """
    names = frame.f_code.co_names
    held = [*frame.f_locals.values(), *(frame.f_globals.get(name) for name in names)]
    attributes = [getattr(item, "__dict__", {}).get(name) for item in held for name in names]
    return {x for item in (*frame.f_code.co_consts, *held, *attributes) for x in _numbers(item, 2)}


def _is_table(item: Any) -> bool:
    if isinstance(item, SetData):
        return bool(item.isfinite())
    if isinstance(item, IndexedComponent):
        return bool(item.is_indexed())
    return isinstance(item, (Mapping, Set, deque, list, tuple))


def _numbers(item: Any, depth: int) -> Iterator[float]:
    if isinstance(item, float) or (isinstance(item, int) and abs(item) < 2**63):
        yield float.__float__(item) if isinstance(item, float) else float(item)
    elif depth and _is_table(item):
        for entry in islice(item, _MAX_ENTRIES):
            yield from _numbers(entry, depth - 1)
