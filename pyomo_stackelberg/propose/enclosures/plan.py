"""What it takes to prove a result's cells again, as plain data. None of it is trusted."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...certify.cells import Cell, Split
from ...problem import Array

Hints = Callable[[Cell], Split | None]


class Branch(NamedTuple):
    """A `Split` with its time in place of its node, since another machine's mesh may differ."""

    kind: str
    index: int  # type: ignore[assignment]
    time: float
    value: float


Tree = Mapping[str, Branch]
"""By the way to the cell that is split: 0 for each lower side, and 1 for each upper one."""


@dataclass(frozen=True, eq=False)
class Claim:
    limit: int | None
    """Its place among the leader's constraints, or None for the payoff."""
    level: float
    times: Array
    """For a path constraint, the spans of time in which it is at most `level`."""
    tree: Tree


@dataclass(frozen=True, eq=False)
class Plan:
    mesh: Array
    cover: Tree
    claims: Sequence[Claim]


def _way(path: Iterable[tuple[Split, bool]]) -> str:
    return "".join("01"[upper] for _, upper in path)


def tree_of(cells: Iterable[Cell]) -> Tree:
    tree = {}
    for cell in cells:
        for depth, ((kind, index, node, value), _) in enumerate(cell.path):
            node, value = (int(value), 0.0) if kind == "time" else (node, value)
            tree[_way(cell.path[:depth])] = Branch(kind, index, cell.steps.breaks[node], value)
    return tree


def hints_from(tree: Tree) -> Hints:
    def hint(cell: Cell) -> Split | None:
        if (branch := tree.get(_way(cell.path))) is None:
            return None
        node = int(np.abs(cell.steps.breaks - branch.time).argmin())
        if branch.kind == "time":
            return Split("time", 0, 0, float(node))
        if branch.kind == "constant":
            return Split("constant", branch.index, 0, branch.value)
        return Split("state", branch.index, node, branch.value)

    return hint
