"""A cross-section of a tube."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..problem import Array


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set {center + sqrt(shape) z : |z| <= 1}.

    Attributes:
        center: A vector. In a result, its entries are in the order of `game.states`.
        shape: A positive semidefinite matrix, which may be singular.

    Raises:
        ValueError: The sizes of `center` and `shape` do not agree.

    Examples:
        >>> ps.Ellipsoid([0, 0], [[4, 0], [0, 1]]).center
        array([0., 0.])
    """

    center: Array
    shape: Array

    def __post_init__(self) -> None:
        center, shape = np.array(self.center, float, ndmin=1), np.array(self.shape, float, ndmin=2)
        if center.ndim != 1 or shape.shape != (len(center), len(center)):
            raise ValueError(
                f"A center of shape {center.shape} does not fit a matrix of shape {shape.shape}."
            )
        for name, array in (("center", center), ("shape", shape)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def _vectors(self, given: ArrayLike) -> Array:
        vectors = np.atleast_1d(np.asarray(given, float))
        if vectors.shape[-1] != len(self.center):
            raise ValueError(
                f"Expected {len(self.center)} entries, one for each state, not {vectors.shape[-1]}."
            )
        return vectors

    def support(self, direction: ArrayLike) -> Any:
        """Evaluate the support function: the largest `direction @ x` over the set.

        Args:
            direction: A vector, or an array with one in each row.

        Returns:
            A number, or an array with one for each row.

        Raises:
            ValueError: A vector has the wrong length.

        Examples:
            >>> ps.Ellipsoid([0, 0], [[4, 0], [0, 1]]).support([1, 0])
            2.0
        """
        c = self._vectors(direction)
        value = c @ self.center + np.sqrt(np.maximum(((c @ self.shape) * c).sum(-1), 0))
        return float(value) if c.ndim == 1 else value

    def contains(self, point: ArrayLike, tolerance: float = 1e-6) -> Any:
        """Test whether a point lies in the set.

        Args:
            point: A vector, or an array with one in each row.
            tolerance: How far outside it may lie, relative to the set's extent in each state.

        Returns:
            True or False, or an array with one for each row.

        Raises:
            ValueError: A vector has the wrong length.

        Examples:
            >>> ps.Ellipsoid([0, 0], [[4, 0], [0, 1]]).contains([[2, 0], [0, 2]]).tolist()
            [True, False]
        """
        offset = self._vectors(point) - self.center
        extent = np.sqrt(np.maximum(self.shape.diagonal(), 0)) + 1e-9 * np.abs(self.center) + 1e-100
        squares, axes = np.linalg.eigh(self.shape / np.outer(extent, extent))
        radii = np.sqrt(np.maximum(squares, 0)) * (1 + tolerance) + tolerance + 1e-15
        inside = np.linalg.norm((offset / extent) @ axes / radii, axis=-1) <= 1
        return bool(inside) if offset.ndim == 1 else inside
