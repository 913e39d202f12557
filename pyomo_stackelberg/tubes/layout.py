"""Where each number of a tube, and each multiplier, stands in a flat vector."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..problem import Array, Problem
from ..problem.costs import one_sided_states
from .taylor import Algebra


def _order(packed_size: int) -> int:
    return (math.isqrt(8 * packed_size + 1) - 1) // 2


def pack(matrix: ca.SX) -> ca.SX:
    """Return the upper triangle of a symmetric matrix, row by row."""
    triangle = ca.project(matrix, ca.Sparsity.lower(matrix.size1()))
    return ca.sparsity_cast(triangle, ca.Sparsity.dense(triangle.nnz(), 1))


def unpack(packed: ca.SX) -> ca.SX:
    return ca.tril2symm(ca.SX(ca.Sparsity.lower(_order(packed.numel())), ca.densify(packed)))


def unpack_numbers(packed: Array) -> Array:
    """Return the symmetric matrix that each row of an array is the triangle of."""
    order = _order(packed.shape[-1])
    rows, columns = np.triu_indices(order)
    matrix = np.empty((*packed.shape[:-1], order, order))
    matrix[..., rows, columns] = matrix[..., columns, rows] = packed
    return matrix


def pack_gradient(gradient: Array) -> Array:
    """Return a gradient by a symmetric matrix as the gradient by its triangle."""
    rows, columns = np.triu_indices(gradient.shape[-1])
    return gradient[..., rows, columns] * np.where(rows == columns, 1, 2)


def _take(vector: ca.SX, entries: list[int] | range) -> ca.SX:
    return ca.vec(vector[list(entries)]) if len(entries) else ca.SX(0, 1)


@dataclass(frozen=True)
class Slots:
    """The places of the multipliers: alpha for inputs, beta for rules and nu for remainders."""

    inputs: int
    rules: int
    states: int

    @property
    def size(self) -> int:
        return self.inputs + self.rules + self.states

    @property
    def alpha(self) -> slice:
        return slice(0, self.inputs)

    @property
    def beta(self) -> slice:
        return slice(self.inputs, self.inputs + self.rules)

    @property
    def nu(self) -> slice:
        return slice(self.inputs + self.rules, self.size)

    def split(self, multipliers: ca.SX) -> list[ca.SX]:
        slots = range(self.size)
        return [_take(multipliers, slots[part]) for part in (self.alpha, self.beta, self.nu)]

    def neutral(self) -> Array:
        """Return multipliers that ignore the rules, and favour no direction."""
        values = np.ones(self.size)
        values[self.beta] = 0
        return values


class Layout:
    """A forward tube is y = (q, the triangle of Sigma, rho). Sigma spans the moved states."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.n = problem.x.numel()
        self.moved = problem.moved_states()
        self.still = [i for i in range(self.n) if i not in self.moved]
        self.sides = one_sided_states(problem)
        """For these states the tube holds an overestimate (1) or an underestimate (-1)."""
        self.nz = len(self.moved)
        self.size = self.n + self.nz * (self.nz + 1) // 2 + 1
        self.backward_size = (self.nz + 1) * (self.nz + 2) // 2
        self.variances = self.n + np.flatnonzero(np.equal(*np.triu_indices(self.nz)))
        """Where the diagonal of Sigma stands in y."""
        self.z = self.moved_part(problem.x)
        self.known = ca.vertcat(_take(problem.x, self.still), problem.u, problem.d)

    def moved_part(self, vector: ca.SX) -> ca.SX:
        return _take(vector, self.moved)

    def embed(self, moved_part: ca.SX) -> ca.SX:
        return ca.SX.eye(self.n)[:, self.moved] @ moved_part if self.nz else ca.SX(self.n, 1)

    def split(self, y: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        return y[: self.n], unpack(_take(y, range(self.n, self.size - 1))), y[-1]

    def join(self, q: ca.SX, Sigma: ca.SX, rho: ca.SX) -> ca.SX:
        return ca.densify(ca.vertcat(q, pack(Sigma), rho))

    def box(
        self, y: ca.SX, u: ca.SX, d: ca.SX, inputs: int, algebra: Algebra
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return the centre and half-widths of a box around (z, inputs), and `known`."""
        q, Sigma, rho = self.split(y)
        widths = [algebra.root(rho * Sigma[i, i]) for i in range(self.nz)]
        return (
            ca.vertcat(self.moved_part(q), ca.SX.zeros(inputs)),
            ca.vertcat(*widths, ca.SX.ones(inputs)),
            ca.vertcat(_take(q, self.still), u, d),
        )

    def ellipsoids(self, y: Array) -> tuple[Array, Array]:
        """Return the centre of all states and the shape Q of the moved ones, for each row of y."""
        rho = np.maximum(y[..., -1], 0)
        return y[..., : self.n], rho[..., None, None] * unpack_numbers(y[..., self.n : -1])
