"""Numbers and arrays as strict JSON, and typed reading that names the field at fault."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FileFormatError
from ..problem import Array, Piecewise

T = TypeVar("T")
Document = dict[str, Any]

_NOT_FINITE = ("inf", "-inf", "nan")
"""JSON has no such numbers, so they are written as text."""


def write_numbers(values: ArrayLike) -> Any:
    """Convert a number, or an array to nested lists."""
    array = np.asarray(np.asarray(values, float) + 0.0)  # other JSON writers drop the sign of -0.0
    special = ~np.isfinite(array)
    if not special.any():
        return array.tolist()
    mixed = array.astype(object)
    mixed[special] = [str(value) for value in array[special]]
    return mixed.tolist()


def write_piecewise(function: Piecewise) -> Document:
    return {
        "breaks": write_numbers(function.breaks),
        "coefficients": write_numbers(function.coefficients),
    }


def optional(write: Callable[[T], Any], value: T | None) -> Any:
    return None if value is None else write(value)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) or value in _NOT_FINITE


class Field:
    """A part of a parsed file. Each method raises `FileFormatError` if it is of another kind."""

    def __init__(self, value: Any, place: str = "") -> None:
        self.value, self._place = value, place

    def refuse(self, complaint: str) -> NoReturn:
        raise FileFormatError(f"The field {self._place} {complaint}.")

    def _of_type(self, kind: type[T], description: str) -> T:
        if type(self.value) is not kind:
            self.refuse(f"must be {description}")
        return self.value

    def __getitem__(self, key: str) -> Field:
        members = self._of_type(dict, "an object")
        member = Field(members.get(key), f"{self._place}.{key}".lstrip("."))
        if key not in members:
            member.refuse("is missing")
        return member

    def optional(self, read: Callable[[Field], T]) -> T | None:
        return None if self.value is None else read(self)

    def mapping(self, read: Callable[[Field], T]) -> dict[str, T]:
        return {key: read(self[key]) for key in self._of_type(dict, "an object")}

    def entries(self, count: int | None = None) -> list[Field]:
        values = self._of_type(list, "a list")
        if count not in (None, len(values)):
            self.refuse(f"must have {count} entries, not {len(values)}")
        return [Field(value, f"{self._place}[{k}]") for k, value in enumerate(values)]

    def text(self) -> str:
        return self._of_type(str, "text")

    def names(self) -> tuple[str, ...]:
        return tuple(entry.text() for entry in self.entries())

    def choice(self, choices: Collection[str]) -> Any:
        if self.text() not in choices:
            self.refuse(f"must be one of {', '.join(choices)}")
        return self.value

    def flag(self) -> bool:
        return self._of_type(bool, "true or false")

    def whole(self, allowed: range) -> int:
        if type(self.value) not in (int, float) or not (
            allowed.start <= self.value < allowed.stop and self.value % 1 == 0
        ):
            self.refuse(f"must be a whole number from {allowed.start} to {allowed.stop - 1}")
        return int(self.value)

    def number(self) -> float:
        if not _is_number(self.value):
            self.refuse("must be a number")
        return float(self.value)

    def array(self, *shape: int | None) -> Array:
        """Read an array of this shape, in which None stands for any length."""
        leaves = [self.value]
        for _ in shape:
            if any(type(row) is not list or len(row) != len(leaves[0]) for row in leaves):
                self.refuse(f"must be a rectangular array with {len(shape)} axes")
            leaves = [leaf for row in leaves for leaf in row]
        if not all(map(_is_number, leaves)):
            self.refuse("must hold only numbers")
        array = np.array(self.value, float)
        if array.ndim != len(shape) or any(
            wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        ):
            lengths = ", ".join("any" if length is None else str(length) for length in shape)
            self.refuse(f"must have the shape ({lengths}), not {array.shape}")
        return array

    def finite(self, *shape: int | None, least: float = -math.inf) -> Array:
        """Read an `array` of numbers that are finite, and above `least`."""
        array = self.array(*shape)
        if not (np.isfinite(array) & (array > least)).all():
            self.refuse("must hold only finite numbers" + " that are positive" * (least == 0))
        return array

    def times(self) -> Array:
        """Read scaled times that rise from 0 to 1."""
        times = self.array(None)
        if len(times) < 2 or not (
            (np.diff([0, *times[1:-1], 1]) > 0).all()
            and np.abs(times[[0, -1]] - [0, 1]).max() < 1e-12
        ):
            self.refuse("must rise from 0 to 1")
        times[[0, -1]] = 0, 1
        return times

    def piecewise(self, size: int | None = None) -> Piecewise:
        breaks = self["breaks"].times()
        return Piecewise(breaks, self["coefficients"].array(len(breaks) - 1, None, size))
