"""Solves equalities for the variables that they define, in closed form where they are linear."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ...deadline import RUNNING
from ...errors import ModelError
from ...problem.piecewise import Array
from ...problem.tape import written_out
from .blocks import first_blocks
from .data_table import DataTable
from .quotients import lost_factors, quotient
from .symbolic import TINY, Substitution, column, symbols_in, without_roots

_RANK_TOLERANCE = 1e-12
"""A smaller singular value of a matrix with rows and columns of size one counts as zero."""
_SINGULAR = 1e-13
"""A determinant that falls to this share of its peak on a piece of time counts as zero."""


@dataclass(frozen=True, eq=False)
class Equation:
    name: str
    residual: ca.SX


@dataclass
class Solution:
    values: Substitution = field(default_factory=Substitution)
    defines: dict[Equation, set[str]] = field(default_factory=dict)
    """The unknowns that each equation was solved for. Equations that are left over are absent."""
    assumptions: list[str] = field(default_factory=list)


Roots = Callable[[list[Equation], dict[str, ca.SX]], Solution]
"""A function that solves a nonlinear block for all of its unknowns, or else for none."""


def solve(
    equations: list[Equation],
    unknowns: dict[str, ca.SX],
    data: DataTable,
    roots: Roots | None = None,
) -> Solution:
    """Solve for as many unknowns as the equations determine. `roots` takes nonlinear blocks."""
    return _Solver(equations, unknowns, data).run(roots)


class _Solver:
    def __init__(
        self, equations: list[Equation], unknowns: dict[str, ca.SX], data: DataTable
    ) -> None:
        self._unknowns, self._data = unknowns, data
        self._solution = Solution()
        names = {symbol.element_hash(): name for name, symbol in unknowns.items()}
        self._open = {
            equation: {names[key] for key in symbols_in(equation.residual) if key in names}
            for equation in equations
        }
        self._users: dict[str, list[Equation]] = defaultdict(list)
        for equation, held in self._open.items():
            for name in held:
                self._users[name].append(equation)
        self._ready = deque(equation for equation, held in self._open.items() if len(held) == 1)

    def run(self, roots: Roots | None) -> Solution:
        while True:
            while self._ready:
                equation = self._ready.popleft()
                # One that is not affine in its unknown waits: another may define that unknown.
                if len(self._open[equation]) == 1:
                    self._solve_block([equation], list(self._open[equation]))
            loops = first_blocks(self._open)
            if not loops:
                return self._solution
            solved = [self._solve_block(*loop) for loop in loops]
            if any(solved) or any(self._solve_block(*x, cancels=True) for x in loops):
                continue
            if roots is None or not any(self._take_root(*x, roots) for x in loops):
                raise _unsolvable(*loops[0], "it is not linear in")

    def _solve_block(self, group: list[Equation], names: list[str], cancels: bool = False) -> bool:
        """Solve a block in closed form if it is linear, and return whether it was solved.

        `u * y == 0` gives y only where u is not zero. Such a block waits for another definition,
        unless `cancels` allows it, which adds an assumption.
        """
        RUNNING.get().check()
        symbols = column(self._unknowns[name] for name in names)
        residuals = self._solution.values(column(equation.residual for equation in group))
        matrix = written_out(ca.jacobian(residuals, symbols))
        if ca.depends_on(matrix, symbols):
            return False
        rows = self._independent_rows(matrix, group, names)
        matrix, group = -matrix[rows, :], [group[row] for row in rows]
        known = ca.substitute(residuals[rows], symbols, ca.SX.zeros(len(names)))
        if len(names) == 1:
            values = quotient(ca.densify(known), matrix)
        elif matrix.is_constant():
            values = ca.mtimes(ca.sparsify(ca.DM(_inverse(ca.DM(matrix).full()))), known)
        else:
            values = ca.solve(matrix, known)
        if not self._data.covers(matrix) and _hides_singularity(ca.densify(values), matrix):
            if not cancels:
                return False
            self._solution.assumptions.append(
                f"{', '.join(equation.name for equation in group)} is solved for "
                f"{', '.join(names)} by cancelling a factor, which is taken never to be zero."
            )
        self._define(group, names, values)
        return True

    def _take_root(self, group: list[Equation], names: list[str], roots: Roots) -> bool:
        """Pass a nonlinear block to `roots`, and return whether it was solved."""
        own = {Equation(each.name, self._solution.values(each.residual)): each for each in group}
        unknowns = {name: self._unknowns[name] for name in names}
        found = roots(list(own), unknowns)
        if found.defines:
            used = [own[equation] for equation in found.defines]
            self._define(used, names, found.values(column(unknowns.values())))
            self._solution.assumptions += found.assumptions
        return bool(found.defines)

    def _define(self, group: list[Equation], names: list[str], values: ca.SX) -> None:
        for name, value in zip(names, ca.vertsplit(ca.densify(values)), strict=True):
            self._solution.values.define(self._unknowns[name], value)
            for user in self._users[name]:
                self._open[user].discard(name)
                if len(self._open[user]) == 1:
                    self._ready.append(user)
        self._solution.defines.update({equation: set(names) for equation in group})

    def _independent_rows(
        self, matrix: ca.SX, group: list[Equation], names: list[str]
    ) -> list[int]:
        """Return as many rows as there are unknowns, whose matrix is regular, or else refuse."""
        if matrix.is_scalar() and matrix.is_constant() and not matrix.is_zero():
            return [0]
        generic = without_roots(matrix)
        symbols = column(ca.symvar(generic))
        point = np.random.default_rng(0).uniform(0.2, 0.8, symbols.numel())
        typical = np.nan_to_num(ca.Function("matrix", [symbols], [generic])(point).full(), nan=1.0)
        for axis in (1, 0):
            typical = typical / (np.abs(typical).max(axis=axis, keepdims=True) + TINY)
        rows: list[int] = []
        for row in range(len(group)):
            if np.linalg.matrix_rank(typical[[*rows, row]], tol=_RANK_TOLERANCE) > len(rows):
                rows.append(row)
        if len(rows) < len(names):
            raise _unsolvable(group, names, "it is singular in")
        if not matrix.is_constant() and self._data.covers(matrix):
            values = self._data.sample(ca.vec(matrix[rows, :]))
            sizes = np.linalg.det(values.reshape(*values.shape[:2], len(rows), len(rows)))
            peaks = np.abs(sizes).max(1, keepdims=True)
            if (sizes * np.sign(sizes[:, :1]) <= _SINGULAR * peaks).any():
                raise _unsolvable(group, names, "at some times it is singular in")
        return rows


def _hides_singularity(values: ca.SX, matrix: ca.SX) -> bool:
    """Return whether the solution stays finite where the equations leave it open."""
    return bool(lost_factors(values, matrix) if matrix.is_scalar() else values.is_zero())


def _inverse(matrix: Array) -> Array:
    """Invert with iterative refinement, without which small entries would be inaccurate."""
    inverse = np.linalg.inv(matrix)
    for _ in range(3):
        residual = np.eye(len(matrix)) - matrix.astype(np.longdouble) @ inverse
        inverse = inverse + inverse @ residual.astype(float)
    return inverse


def _unsolvable(group: list[Equation], names: list[str], reason: str) -> ModelError:
    equations, unknowns = ", ".join(equation.name for equation in group), ", ".join(names)
    subject = f"The algebraic loop {equations}" if len(group) > 1 else f"The equation {equations}"
    return ModelError(
        f"{subject} cannot be solved: {reason} {unknowns}. Give each of these an explicit "
        "equation of its own, or give it to a player if it is an input."
    )
