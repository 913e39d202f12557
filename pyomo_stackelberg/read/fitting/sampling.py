"""Samples of a function of time, taken densely and wherever its trace points."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from ...problem.piecewise import Array, chebyshev_nodes
from ..model.size_limits import MAX_PIECES, MAX_SAMPLES
from ..tracing.discs import EPSILON
from ..tracing.enclosures import NODES
from ..tracing.hints import Trace

Sampled = Callable[[Any], Mapping[Any, float]]
"""A function from the user's time to numbers by key. A key that is left out stands for zero."""
Interval = tuple[float, float]

SCAN_POINTS = 96
DENSE_SCAN_POINTS = 2048
RESOLUTION = 512
"""Places that are closer than this many roundings count as one."""
_GOLDEN = (math.sqrt(5) - 1) / 2


class RoughDataError(Exception):
    """The numbers under `key` cannot be fitted near the user's `time`."""

    def __init__(self, key: Any, time: float, reason: str) -> None:
        super().__init__(reason)
        self.key, self.time, self.reason = key, time, reason


class TooManyPiecesError(RoughDataError):
    """The numbers need more pieces or more samples than are allowed."""


def scattered(count: int) -> list[float]:
    """Return evenly spread places in (0, 1) that no round number or period lines up with."""
    return [(cell + 0.1 + 0.8 * ((cell + 1) * _GOLDEN % 1)) / count for cell in range(count)]


def nodes_of(piece: Interval) -> Array:
    return piece[0] + (piece[1] - piece[0]) * chebyshev_nodes(NODES)


def rounding_of(horizon: tuple[float, float]) -> float:
    """Return the least share of the horizon by which two of the user's times surely differ."""
    span = float(horizon[1] - horizon[0])
    return EPSILON * max(1.0, *(abs(time) / span for time in horizon))


class Samples:
    """The samples of a function. They are taken at *places*: the user's times scaled to [0, 1]."""

    def __init__(
        self, function: Sampled, horizon: tuple[float, float], points: Iterable[float], traced: bool
    ) -> None:
        """If `traced`, each sample also looks for the function's switches and landmarks."""
        self._function, self._traced = function, traced
        self._start, self._span = float(horizon[0]), float(horizon[1] - horizon[0])
        self._points = sorted(points)
        self.rounding = rounding_of(horizon)
        """The distance between places that the user's times can just tell apart."""
        self.resolution = RESOLUTION * self.rounding
        self.keys: dict[Hashable, int] = {}
        self.magnitudes: Array = np.zeros(0)
        self.peaks: Array = np.zeros(0)
        """The place at which each column is largest."""
        self.switches: list[float] = []
        self.landmarks: list[float] = []
        self._values: dict[float, Array] = {}
        self._places: list[float] = []
        self._pending: list[float] = []
        self._noted: set[tuple[float, int]] = set()

    def time(self, place: float) -> float:
        return self._start + self._span * place

    def exact_place(self, time: float) -> float:
        return (time - self._start) / self._span

    def place(self, time: float) -> float:
        """Return the place of a time, snapped to a user's point or round number within rounding."""
        after = bisect.bisect(self._points, time)
        digits = 9 - math.floor(math.log10(self._span))
        for candidate in (*self._points[max(after - 1, 0) : after + 1], round(time, digits)):
            if abs(candidate - time) <= self.resolution * self._span / 4:
                return self.exact_place(candidate)
        return self.exact_place(time)

    def note(self, times: Iterable[float], notes: list[float]) -> None:
        """Add the places of these times to `notes`, and plan a sample on each side of them."""
        for time in times:
            if (time, id(notes)) in self._noted or not math.isfinite(time):
                continue
            self._noted.add((time, id(notes)))
            place = self.place(time)
            near = self.resolution
            if -near <= place <= 1 + near and not between(notes, place - near, place + near):
                bisect.insort(notes, place)
                self._pending += [place - 16 * near, place + 16 * near]

    def explore(self, places: Iterable[float] = ()) -> None:
        """Sample these places, and every place that any trace has pointed to."""
        self._pending += places
        while self._pending:
            place = self._pending.pop()
            if 0 < place < 1:
                self._sample(place)

    def at(self, places: Iterable[float]) -> Array:
        """Return the values, with a row for each place and a column for each key seen so far."""
        rows = [self._sample(float(place)) for place in places]
        table = np.zeros((len(rows), len(self.keys)))
        for target, row in zip(table, rows, strict=True):
            target[: len(row)] = row
        return table

    def on(self, piece: Interval) -> Array:
        """Return the values at the nodes of a piece."""
        return self.at(nodes_of(piece))

    def taken(self, low: float, high: float) -> list[float]:
        return between(self._places, low, high)

    def too_rough(self, place: float) -> RoughDataError:
        """Return an error that blames the key whose slope changes most near `place`."""
        middle = bisect.bisect(self._places, place)
        values = self.at(self._places[max(middle - 200, 0) : middle + 200])
        bends = np.abs(np.diff(values, 2, axis=0)).sum(axis=0) / (self.magnitudes + 1e-300)
        reason = f"need more than {MAX_PIECES:,} polynomial pieces or {MAX_SAMPLES:,} samples"
        return TooManyPiecesError(list(self.keys)[int(bends.argmax())], self.time(place), reason)

    def _sample(self, place: float) -> Array:
        if place in self._values:
            return self._values[place]
        if self.keys and (len(self._places) > MAX_SAMPLES or len(self.switches) > MAX_PIECES):
            raise self.too_rough(place)
        trace = Trace(self.time(place))
        numbers = self._function(trace.start() if self._traced else trace.time)
        columns = [self.keys.setdefault(key, len(self.keys)) for key in numbers]
        row = np.zeros(len(self.keys))
        row[columns] = list(numbers.values())
        if len(row) > len(self.magnitudes):
            added = (0, len(row) - len(self.magnitudes))
            self.magnitudes, self.peaks = np.pad(self.magnitudes, added), np.pad(self.peaks, added)
        self.peaks[np.abs(row) > self.magnitudes] = place
        np.maximum(self.magnitudes, np.abs(row), out=self.magnitudes)
        self._values[place] = row
        bisect.insort(self._places, place)
        self.note(trace.switches, self.switches)
        # A landmark moves from sample to sample where a curved function of time was added.
        if len(self.landmarks) < 4 * SCAN_POINTS:
            self.note(trace.landmarks, self.landmarks)
        return row


def between(ascending: list[float], low: float, high: float) -> list[float]:
    return ascending[bisect.bisect_right(ascending, low) : bisect.bisect_left(ascending, high)]
