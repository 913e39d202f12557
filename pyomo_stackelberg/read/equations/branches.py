"""Blocks of nonlinear equations as roots, each of which follows one branch.

A root's anchor needs the start of the game, which is known only once all else has been solved. So
anchors are symbols until `anchoring.py` gives them numbers.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ...errors import ModelError
from ...problem.implicit import ImplicitBlock
from ...problem.tape import SYMBOLIC, Tape, operands_of, written_out
from .elimination import Equation, Solution
from .symbolic import Substitution, column, symbols_with


@dataclass(frozen=True, eq=False)
class Branch:
    """A block of implicit equations, and the symbols of the point that selects its root."""

    block: ImplicitBlock
    coefficients: ca.SX
    anchor: ca.SX
    at_start: bool
    """Whether the equations hold at the start of the game, where the branch is chosen."""


class Branches:
    """The branches of one game. A block that is solved again, as at an instant, keeps its own."""

    def __init__(self, members: Mapping[str, Any]) -> None:
        """`members` has the model's variable at the start, for the name of each unknown."""
        self.members = members
        self.known: dict[ImplicitBlock, Branch] = {}

    def solve(
        self, equations: list[Equation], unknowns: dict[str, ca.SX], at_start: bool = True
    ) -> Solution:
        """Define the unknowns as a root of the first equations, as many as there are unknowns."""
        rows = {equation: equation.residual for equation in equations[: len(unknowns)]}
        solution = Solution(defines={equation: set(unknowns) for equation in rows})
        kept, eliminated = dict(unknowns), list[tuple[ca.SX, ca.SX]]()
        # A smaller block is enclosed more tightly, and needs fewer initial values.
        for name in sorted(unknowns, key=self.has_value):
            if len(kept) > 1 and (value := _eliminate(rows, kept[name])) is not None:
                eliminated.append((kept.pop(name), value))
        residual, coefficients = _separated(column(rows.values()), column(kept.values()))
        names = [equation.name for equation in rows]
        try:
            block = ImplicitBlock.of(names, list(kept), residual)
        except ValueError as error:
            raise ModelError(
                f"{', '.join(names)} cannot be solved for {', '.join(kept)}: {error}. Write it "
                "with a smooth form such as sqrt(x**2 + 1e-4), and an equation for each unknown."
            ) from None
        anchor = ca.SX.sym("anchor", block.coefficients + block.size)
        branch = self.known.setdefault(block, Branch(block, coefficients, anchor, at_start))
        for symbol, root in zip(kept.values(), block(coefficients, branch.anchor), strict=True):
            solution.values.define(symbol, root)
        for symbol, value in reversed(eliminated):
            solution.values.define(symbol, solution.values(value))
        return solution

    def has_value(self, name: str) -> bool:
        return getattr(self.members.get(name), "value", None) is not None


def _eliminate(rows: dict[Equation, ca.SX], symbol: ca.SX) -> ca.SX | None:
    """Solve a row in which the unknown has a constant factor, and substitute it in the others.

    Returns the unknown's value, or None if there is no such row. Any other factor could become
    zero.
    """
    for equation, row in rows.items():
        slope = ca.densify(written_out(ca.jacobian(row, symbol)))
        if slope.is_constant() and not slope.is_zero():
            value = -ca.substitute(rows.pop(equation), symbol, ca.SX(0)) / slope
            known = Substitution([(symbol, value)])
            rows |= {other: known(residual) for other, residual in rows.items()}
            return value
    return None


def _separated(residuals: ca.SX, unknowns: ca.SX) -> tuple[ca.Function, ca.SX]:
    """Return the residuals as a function of (z, p), and the expressions that p stands for.

    z are the unknowns, and p the largest subexpressions that hold none of them.
    """
    symbols = symbols_with(unknowns, residuals)
    tape = Tape.record(symbols, residuals)
    moves = tape.moved_by(unknowns.numel())
    read = (k for step, on in zip(tape.steps, moves, strict=True) if on for k in operands_of(step))
    parts = [k for k in dict.fromkeys((*read, *tape.results)) if not moves[k]]
    p = ca.SX.sym("p", len(parts))
    hooks = {k: lambda _, own=own: own for k, own in zip(parts, p.elements(), strict=True)}
    rows = column(tape.replay(symbols.elements(), SYMBOLIC, hooks))
    coefficients = column(Tape(tape.steps, parts).replay(symbols.elements(), SYMBOLIC))
    return ca.Function("residual", [unknowns, p], [rows]), coefficients
