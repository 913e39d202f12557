"""A variable, constraint or block through time, and an input that is held on pieces."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

from .names import as_code


@dataclass(eq=False)
class Family:
    """The members of one variable, constraint or block that differ only in time."""

    name: str
    anchor: Any
    """The component that is indexed by time: the family's own, or a block above it."""
    position: int
    """Where time stands in the anchor's flattened index."""
    time: Any
    """The ContinuousSet that indexes the anchor."""
    rest: tuple[Any, ...]
    """The anchor's index without time."""
    route: tuple[tuple[str, Any], ...] = ()
    """If the anchor is a block, the local names and indices that lead from it to the member."""
    members: dict[float, Any] = field(default_factory=dict)
    """The members that the model holds, by time."""

    @cached_property
    def points(self) -> list[float]:
        return list(self.time)

    def part(self, name: str, route: tuple[tuple[str, Any], ...]) -> Family:
        """Return an empty family for what `route` leads to from this block."""
        return Family(name, self.anchor, self.position, self.time, self.rest, route)

    def index(self, time: Any) -> Any:
        if not self.rest:
            return time
        return (*self.rest[: self.position], time, *self.rest[self.position :])

    def as_code(self, time: Any = slice(None)) -> str:
        """Return Python code for the member at one time, or by default for all members."""
        if isinstance(time, slice) and not self.rest and not self.route:
            return as_code(self.anchor)
        steps = (f".{name}" + ("" if at is None else f"[{at!r}]") for name, at in self.route)
        return as_code(self.anchor, self.index(time)) + "".join(steps)


class Piece(NamedTuple):
    """A span on which an input is held. It may be a single point."""

    name: str
    member: Any
    """The member that stands for all of `members`. It is a fixed one, if any is fixed."""
    low: float
    high: float
    members: dict[float, Any]


class Hold(NamedTuple):
    """An input that rows hold constant between sample times."""

    label: str
    pieces: list[Piece]
    assumption: str

    def piece_at(self, time: Any) -> Piece:
        """Return the piece that holds a time. It only compares, so that time can be traced."""
        place = min(bisect_left(self.pieces, time, key=attrgetter("high")), len(self.pieces) - 1)
        piece = self.pieces[place]
        return piece if piece.high in piece.members or time < piece.high else self.pieces[place + 1]


def is_fixed_throughout(family: Family) -> bool:
    return len(family.members) > 1 and all(member.fixed for member in family.members.values())


def is_active(data: Any) -> bool:
    """Return whether a member and all the blocks above it are active."""
    while data is not None:
        if not data.active:
            return False
        data = data.parent_block()
    return True
