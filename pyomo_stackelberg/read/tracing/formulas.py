"""Formulas of time, stored so that each is held once however often a rule computes it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .discs import ON_DISCS, Disc, as_disc


@dataclass(frozen=True, eq=False)
class Node:
    """Time itself, or an operation on nodes and floats.

    Calling it evaluates it on discs of time.
    """

    operation: str
    operands: tuple[Any, ...]
    order: int
    """The place in the order of evaluation, which is after that of its operands."""
    degree: float
    """The degree as a polynomial of time, or infinity if it is none."""
    line: tuple[float, float] | None
    """The slope, and the value at time zero, if the degree is at most one."""

    def __call__(self, time: Disc) -> Disc:
        needed, waiting = {self}, [self]
        while waiting:
            new = {item for item in waiting.pop().operands if isinstance(item, Node)} - needed
            needed |= new
            waiting += new
        values: dict[Any, Disc] = {}
        for node in sorted(needed, key=lambda node: node.order):
            operands = [values[x] if isinstance(x, Node) else as_disc(x) for x in node.operands]
            values[node] = ON_DISCS[node.operation](*operands) if operands else time
        return values[self]


class Formulas:
    """Makes Nodes, and returns the same one for the same operation on the same operands."""

    def __init__(self) -> None:
        self.time = Node("time", (), 0, 1, (1.0, 0.0))
        self._nodes: dict[tuple[Any, ...], Node] = {}

    def apply(self, operation: str, *operands: Any) -> Node:
        key = (operation, *operands)
        if key not in self._nodes:
            degree = _degree(operation, operands)
            line = _line(operation, operands) if degree <= 1 else None
            self._nodes[key] = Node(operation, operands, len(self._nodes) + 1, degree, line)
        return self._nodes[key]


def _degree(operation: str, operands: Sequence[Any]) -> float:
    degrees = [item.degree if isinstance(item, Node) else 0 for item in operands]
    last = operands[-1]
    if operation in ("add", "sub", "neg") or (operation == "div" and not isinstance(last, Node)):
        return max(degrees)
    if operation == "mul":
        return sum(degrees)
    if operation == "pow" and not isinstance(last, Node) and last > 1 and last % 1 == 0:
        return degrees[0] * last
    return math.inf


def _line(operation: str, operands: Sequence[Any]) -> tuple[float, float]:
    lines: list[Any] = [item.line if isinstance(item, Node) else (0.0, item) for item in operands]
    (a, b), (c, d) = lines[0], lines[-1]
    if operation == "neg":
        return -a, -b
    if operation == "mul":
        return (a * d if a else b * c), b * d
    if operation == "div":
        return a / d, b / d
    return (a + c, b + d) if operation == "add" else (a - c, b - d)
