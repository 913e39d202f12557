"""Refusals that name every component with a fault, so that one edit mends them all."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

from ...deadline import RUNNING
from ...errors import ModelError

Item = TypeVar("Item")
Made = TypeVar("Made")
_SHOWN = 6
"""A message names at most this many members of one component."""


def component_of(name: str) -> str:
    """Return a member's name without its indices."""
    return re.sub(r"\[[^\]]*\]", "", name)


def listed(names: Iterable[str]) -> str:
    """Join names with commas. Of a component with many members, only the first are named."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(component_of(name), []).append(name)
    parts = []
    for component, members in groups.items():
        more = len(members) - _SHOWN // 2
        many = [*members[: _SHOWN // 2], f"{more:,} more of {component}"]
        parts += members if len(members) <= _SHOWN else many
    return ", ".join(parts)


class Fault(NamedTuple):
    """The sentences of a refusal, for one component and for several. {} stands for the names."""

    one: str
    several: str
    remedy: str

    def describe(self, names: Iterable[str]) -> str:
        names = list(dict.fromkeys(names))
        return (
            f"{(self.one if len(names) == 1 else self.several).format(listed(names))} {self.remedy}"
        )


class Faults:
    """Collects faults during a step that is wrapped in `with faults:`, and raises them together."""

    def __init__(self) -> None:
        self._found: dict[Fault, dict[str, None]] = {}
        self.muted = False
        """Whether faults are ignored, as in a trial run of a rule that the game does not use."""

    def add(self, fault: Fault, name: str) -> None:
        if not self.muted:
            self._found.setdefault(fault, {})[name] = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, *_: Any) -> None:
        # A later ModelError may be a mere consequence of these.
        if self._found and (kind is None or issubclass(kind, ModelError)):
            lines = (fault.describe(names) for fault, names in self._found.items())
            raise ModelError("\n".join(lines)) from None


def for_each(
    items: Iterable[Item], step: Callable[[Item], Made], name: Callable[[Item], str]
) -> list[Made]:
    """Return `step(item)` for each item, or else raise their refusals, one for each component."""
    made: list[Made] = []
    errors: dict[str, ModelError] = {}
    for item in items:
        RUNNING.get().check()
        try:
            made.append(step(item))
        except ModelError as error:
            errors.setdefault(component_of(name(item)), error)
    if len(errors) == 1:
        raise errors.popitem()[1]
    if errors:
        # Those with the same remedy share it.
        causes: dict[str, list[str]] = {}
        for message in dict.fromkeys(map(str, errors.values())):
            cause, stop, remedy = message.partition(". ")
            causes.setdefault(remedy, []).append(cause + stop)
        raise ModelError("\n".join("\n".join(own) + remedy for remedy, own in causes.items()))
    return made
