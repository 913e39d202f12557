"""Cuts the horizon into pieces, on each of which one series meets the data."""

from __future__ import annotations

from itertools import compress, pairwise

import numpy as np

from ..model.size_limits import MAX_PIECES
from .accuracy import SHALLOW, TOLERANCE, Accuracy
from .edges import check_bounded, find_edge
from .guide import Guide, Miss
from .sampling import (
    DENSE_SCAN_POINTS,
    SCAN_POINTS,
    Interval,
    RoughDataError,
    Samples,
    between,
    scattered,
)

_FEW_PIECES = 16
"""The number of pieces up to which a fit is made closer than its tolerance."""


class Cutter:
    def __init__(self, samples: Samples, guide: Guide, accuracy: Accuracy) -> None:
        self._samples, self._guide, self._accuracy = samples, guide, accuracy
        self._guided: set[Interval] = set()
        self._untraced_edges: list[float] = []
        self._singular_ends: set[float] = set()
        """The breaks at which a derivative is infinite, so that only halving helps."""

    def run(self, closely: bool) -> list[Interval]:
        """Return the pieces. If `closely`, a few more are spent on a smaller error."""
        pieces = [(0.0, 1.0)]
        while True:
            count = len(self._samples.taken(0, 1))
            pieces = self._refine(pieces)
            while closely and len(pieces) < _FEW_PIECES:
                if not (loose := self._accuracy.loosest(pieces)):
                    break
                place, middle = pieces.index(loose), sum(loose) / 2
                pieces[place : place + 1] = self._refine([(loose[0], middle), (middle, loose[1])])
            # Sample densely if the trace missed an edge, or cannot tell what time was used for: a
            # narrow feature may be hidden as well.
            if not self._guide.is_complete and (self._untraced_edges or self._is_silent()):
                self._samples.explore(scattered(DENSE_SCAN_POINTS))
            # New samples may have pointed into pieces that had already passed.
            if count == len(self._samples.taken(0, 1)):
                return pieces

    def _is_silent(self) -> bool:
        samples = self._samples
        varies = np.ptp(samples.at(scattered(SCAN_POINTS)), axis=0) > 0
        return self._guide.has_silent_function(compress(samples.keys, varies))

    def _refine(self, pieces: list[Interval]) -> list[Interval]:
        samples, done, waiting = self._samples, [], pieces[::-1]
        while waiting:
            low, high = piece = waiting.pop()
            margin = samples.resolution
            cuts = between(samples.switches, low + margin, high - margin) or self._cut(piece)
            if cuts:
                waiting += list(pairwise([low, *cuts, high]))[::-1]
            else:
                done.append(piece)
            if len(done) + len(waiting) > MAX_PIECES:
                raise samples.too_rough(low)
        return done

    def _cut(self, piece: Interval) -> list[float]:
        """Return the places at which to split the piece: none if one series fits all of it."""
        samples, (low, high) = self._samples, piece
        samples.on(piece)
        samples.explore()
        margin = 32 * samples.resolution
        shortest = high - low < 2 * margin
        error, excess, steep = self._accuracy.judge(piece)
        if not excess.size or excess.max() <= 1:
            failed = (steep and not shortest) or self._hides_feature(piece, shortest)
            return [(low + high) / 2] if failed and not shortest else []
        gross = (excess > 1) & (error > SHALLOW * samples.magnitudes)
        column = int(np.where(gross | ~gross.any(), excess, 0).argmax())
        if gross.any():
            check_bounded(samples, column)
        if shortest:
            self._hides_feature(piece, shortest)
            return []
        values = samples.on(piece)[:, column]
        size = samples.magnitudes[column] if gross.any() else np.abs(values).max()
        # A traced branch has no edge, except where a factor underflows and Pyomo drops its term.
        smooth = self._guide.is_complete and samples.at(samples.taken(low, high))[:, column].all()
        singular = self._singular_ends & {low, high}
        edge = None if smooth or singular else find_edge(samples, piece, column, size)
        if edge is not None and low + margin < edge < high - margin:
            if gross.any():
                check_bounded(samples, column)
                self._note_untraced(edge, column)
            return [edge]
        if edge is not None:
            self._singular_ends.add(low if edge <= low + margin else high)
        return [(low + high) / 2]

    def _hides_feature(self, piece: Interval, shortest: bool) -> bool:
        """Return whether a traced formula does something on the piece that no sample has shown."""
        if piece in self._guided:
            return False
        samples, (low, high), hides = self._samples, piece, False
        peaks = dict(zip(samples.keys, samples.magnitudes, strict=True))
        floors = {key: self._accuracy.depth * peak for key, peak in peaks.items()}
        for miss in self._guide.misses(samples.time(low), samples.time(high), TOLERANCE, floors):
            if not shortest:
                samples.explore([samples.exact_place(miss.time)])
                hides |= miss.certain and bool(np.isfinite(miss.error))
            elif miss.certain and self._is_impulse(miss, piece):
                raise RoughDataError(miss.key, miss.time, "change faster than time can resolve")
        if not hides:
            self._guided.add(piece)
        return hides

    def _is_impulse(self, miss: Miss, piece: Interval) -> bool:
        """Return whether a feature on a piece too short to split has an area that matters."""
        samples, (low, high) = self._samples, piece
        others = samples.at(samples.taken(0, 2 * low - high) + samples.taken(2 * high - low, 1))
        rest = np.abs(others[:, samples.keys[miss.key]]).max() if miss.key in samples.keys else 0
        return bool(miss.error * (high - low) > TOLERANCE * rest)

    def _note_untraced(self, edge: float, column: int) -> None:
        self._untraced_edges.append(edge)
        latest = self._untraced_edges[-24:]
        if len(latest) == 24 and np.ptp(latest) < 1e-4:
            key, time = list(self._samples.keys)[column], self._samples.time(edge)
            raise RoughDataError(key, time, "change in tiny steps, as rounded numbers do,")
