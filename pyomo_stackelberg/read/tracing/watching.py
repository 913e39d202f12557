"""Finds the uses of a stand-in for time that call none of its methods, by watching the code run.

There are two: `type(t)`, and compiled code that rejects the stand-in inside a `try`.
"""

from __future__ import annotations

import dis
import sys
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any

from .callers import OWN

_TRUSTED = {"pyomo", "idaes", "pint", "numpy", *sys.stdlib_module_names}
"""The packages that treat a stand-in as a number or ask for its value, and need no watching."""
_HANDLERS = ("PUSH_EXC_INFO", "SETUP_FINALLY", "SETUP_WITH")


class Watch:
    """Use `with Watch(kind) as watch:` around a rule that is given a stand-in of that kind."""

    def __init__(self, kind: type) -> None:
        self._kind = kind
        self.asked_type = False
        self.turned_down = False
        self.catches = False
        """Whether any code that has run can catch an error, which makes a failure a branch."""

    def __enter__(self) -> Watch:
        self._previous = sys.gettrace()
        sys.settrace(self._on_call)
        return self

    def __exit__(self, *_: Any) -> None:
        sys.settrace(self._previous)

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        if _is_trusted(frame.f_globals.get("__name__")):
            return None
        for name, parameter in _loads(frame.f_code):
            if frame.f_globals.get(name, type if name == "type" else None) is type:
                other = parameter and not issubclass(type(frame.f_locals[parameter]), self._kind)
                self.asked_type |= not other
        self.catches |= _has_handler(frame.f_code)
        frame.f_trace_lines = False
        return self._on_event

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception" and issubclass(argument[0], TypeError):
            message = str(argument[1])
            self.turned_down |= self._kind.__name__ in message or "dtype" in message
        return self._on_event


@lru_cache(maxsize=4096)
def _is_trusted(module: str | None) -> bool:
    return str(module).startswith(OWN) or str(module).partition(".")[0] in _TRUSTED


@lru_cache(maxsize=4096)
def _has_handler(code: CodeType) -> bool:
    return any(step.opname in _HANDLERS for step in dis.get_instructions(code))


@lru_cache(maxsize=4096)
def _loads(code: CodeType) -> set[tuple[str, str]]:
    """Return the globals that the code names, each with the parameter that it is called on.

    The parameter is "" unless it is passed directly and never assigned to.
    """
    steps = list(dis.get_instructions(code))
    plain = set(code.co_varnames[: code.co_argcount])
    for step in steps:
        if step.opname.startswith(("STORE_FAST", "DELETE_FAST")):
            plain -= set(step.argval) if isinstance(step.argval, tuple) else {step.argval}
    loads = set()
    for place, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            first, *rest = steps[place + 1 : place + 3]
            called = first.opname.startswith("LOAD_FAST") and rest and "CALL" in rest[0].opname
            loads.add((step.argval, first.argval if called and first.argval in plain else ""))
    return loads
