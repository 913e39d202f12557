"""What it takes to prove a result's cells again, as plain data. None of it is trusted."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ...certify import Enclosure
from ...certify.cells import Cell, Split, Summit
from ...problem import Array, Condition
from ...problem.description import windows_of

Hints = Callable[[Cell], Split | None]
"""Gives the split that a cell had in an earlier proof, if it had one."""


class Branch(NamedTuple):
    """A `Split` with its time in place of its node, since another machine's mesh may differ."""

    kind: Literal["constant", "state", "time"]
    place: int
    time: float
    value: float


Tree = Mapping[str, Branch]
"""The splits, each under the way to its cell: 0 for each lower side, and 1 for each upper one."""


@dataclass(frozen=True, eq=False)
class Claim:
    """A bound that was proved in cells, and the splits that proved it."""

    limit: int | None
    """The place among the leader's constraints of what is bounded, or None for the payoff."""
    level: float
    times: Array
    """For a path constraint, the spans of time in which it is at most `level`."""
    tree: Tree


@dataclass(frozen=True, eq=False)
class Plan:
    """The mesh, the splits of the first enclosure, and the claims that were proved on it."""

    mesh: Array
    cover: Tree
    claims: Sequence[Claim]


def _way(path: Iterable[tuple[Split, bool]]) -> str:
    return "".join("01"[upper] for _, upper in path)


def _tree_of(cells: Iterable[Cell]) -> Tree:
    tree = {}
    for cell in cells:
        for depth, ((kind, place, node, value), _) in enumerate(cell.path):
            node, value = (int(value), 0.0) if kind == "time" else (node, value)
            tree[_way(cell.path[:depth])] = Branch(kind, place, cell.steps.breaks[node], value)
    return tree


def _claim_of(summit: Summit, limits: Sequence[Condition]) -> Claim | None:
    tops, condition = summit.tops, summit.target.condition
    if not (bounded := np.isfinite(tops)).any():
        return None
    spans = windows_of(summit.breaks, bounded) if len(tops) > 1 else None
    limit = limits.index(condition) if condition in limits else None
    times = np.array(spans or [(0.0, 1.0)])
    return Claim(limit, float(tops[bounded].max()), times, _tree_of(summit.cells))


def plan_of(enclosure: Enclosure | None) -> Plan | None:
    """Return the plan that proves an enclosure's cells again, or None if it has no cells."""
    if not (enclosure and enclosure.cover):
        return None
    limits, cover = enclosure.checker.game.problem.limits, enclosure.cover
    claims = (_claim_of(summit, limits) for summit in enclosure.summits)
    return Plan(cover.breaks, _tree_of(cover.cells), tuple(filter(None, claims)))


def hints_from(tree: Tree) -> Hints:
    def hint(cell: Cell) -> Split | None:
        if (branch := tree.get(_way(cell.path))) is None:
            return None
        node = int(np.abs(cell.steps.breaks - branch.time).argmin())
        if branch.kind == "time":
            return Split("time", 0, 0, float(node))
        return Split(branch.kind, branch.place, node, branch.value)

    return hint


NO_HINTS = hints_from({})
