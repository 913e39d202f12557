"""What is proved of each constraint, in the user's units."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..certify import Proof
from ..read.constraint_names import constraint_names


class Margin(NamedTuple):
    """What is proved of one constraint, in its own units.

    Attributes:
        worst: A bound on by how much it fails. Below zero, it has room.
        allowance: By how much it was allowed to fail, at the time when it is worst.
    """

    worst: float
    allowance: float


def margins_of(proof: Proof | None) -> dict[str, Margin]:
    """Return the margins by name. Of the two halves of an equality, the worse stands for both."""
    margins: dict[str, Margin] = {}
    for outcome in (*proof.limits, *proof.witness.rules, *proof.inputs) if proof else ():
        name, margin = outcome.condition.name, Margin(outcome.worst, outcome.allowance)
        margins[name] = max(margins.get(name, margin), margin)
    return margins


class Margins(Mapping[Any, Margin]):
    """The margins by name. A Constraint or a Var is also a key, for the worst of its parts."""

    def __init__(self, margins: Mapping[str, Margin]) -> None:
        self._margins = margins

    def __getitem__(self, key: Any) -> Margin:
        return max(self._margins[name] for name in constraint_names(key, self._margins))

    def __iter__(self) -> Iterator[str]:
        return iter(self._margins)

    def __len__(self) -> int:
        return len(self._margins)

    def __repr__(self) -> str:
        return repr(dict(self._margins))
