"""A cross-section of a tube."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..problem import Array


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set {center + sqrt(shape) z : |z| <= 1}. The shape may be singular."""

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
        """The largest `direction @ x` over the set. Rows of an array are taken one by one."""
        c = self._vectors(direction)
        value = c @ self.center + np.sqrt(np.maximum(((c @ self.shape) * c).sum(-1), 0))
        return float(value) if c.ndim == 1 else value

    def contains(self, point: ArrayLike, tolerance: float = 1e-6) -> Any:
        """Whether a point, or each row of an array, is within `tolerance` of the set.

        The tolerance is relative to the set's extent in each state.
        """
        offset = self._vectors(point) - self.center
        extent = np.sqrt(np.maximum(self.shape.diagonal(), 0)) + 1e-9 * np.abs(self.center) + 1e-100
        squares, axes = np.linalg.eigh(self.shape / np.outer(extent, extent))
        radii = np.sqrt(np.maximum(squares, 0)) * (1 + tolerance) + tolerance + 1e-15
        inside = np.linalg.norm((offset / extent) @ axes / radii, axis=-1) <= 1
        return bool(inside) if offset.ndim == 1 else inside
