"""Where rows come from: a rule for all times, and what the model holds at its points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from ..forms.canonical import Parts
from ..model.families import Family

Kind = Literal["constraint", "bounds", "fix", "integral"]


@dataclass(eq=False)
class Source:
    """A constraint, a variable's bounds or fixed value, or an integrand, over all times."""

    name: str
    kind: Kind
    along: Callable[[Any], Parts]
    """Returns the rows at a time on the path."""
    at_points: dict[float, Parts] = field(default_factory=dict)
    """The rows that the model holds at each of its points."""
    edited: set[tuple[float, str]] = field(default_factory=set)
    """The times and sides of the rows at points that the rule did not make."""
    objection: str = ""
    """Why the source cannot be read if it has rows between the points."""
    block: Any = None
    """Identifies the Block, indexed by time, whose rule builds it along with other sources."""
    yields: bool = False
    """Whether its rule has returned a row, even one that always holds."""

    @property
    def subject(self) -> str:
        return f"A bound of {self.name}" if self.kind == "bounds" else self.name


def block_of(family: Family) -> Any:
    return (id(family.anchor), family.rest) if family.route else None


def by_block(sources: Iterable[Source]) -> list[list[Source]]:
    """Group the sources that one Block's rule builds. Any other is a group of its own."""
    groups: dict[Any, list[Source]] = defaultdict(list)
    for source in sources:
        groups[source.block or source].append(source)
    return list(groups.values())
