"""Each source's rows over the whole horizon."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..errors import ModelError
from ..problem.piecewise import Array, Piecewise
from .canonical import Parts
from .evaluation import Evaluator, blaming
from .fitting import Fit, fit
from .forms import NOW, Form
from .sampling import RoughDataError, scattered
from .slivers import without_slivers
from .sources import Source
from .templates import flatten, nest, presence, sum_of, unflatten
from .tracing import OpaqueTime

_NEAR = 1e-11


@dataclass(frozen=True)
class Path:
    form: Form
    applies: Array
    """One truth value for each piece. The form is zero on the others."""


class Paths:
    """Fits the sources that vary in time, all on the same pieces."""

    def __init__(self, evaluator: Evaluator, sources: list[Source]) -> None:
        self._evaluator = evaluator
        self._start, end = evaluator.inventory.horizon
        self._span = end - self._start
        steady = self._steady_parts(sources)
        varying = [source for source in sources if source not in steady]
        points = {self.place(time): time for time in evaluator.inventory.own_points}
        self.fit = without_slivers(self._fit(varying), points)
        everywhere = np.ones(len(self.fit.series.breaks) - 1, bool)
        self.of: dict[Source, dict[str, Path]] = {
            source: {part: Path(form, everywhere) for part, form in steady.get(source, {}).items()}
            for source in sources
        }
        for source, parts in nest(self.fit.keys, self.fit.series.coefficients).items():
            for part, node in parts.items():
                if presence(node).any():
                    self.of[source][part] = Path(unflatten(node), presence(node))

    def place(self, time: float) -> float:
        return (time - self._start) / self._span

    def limits(self, path: Path | None, time: float) -> list[Form]:
        """The path's row as it comes up to a time from either side, where it applies."""
        if path is None:
            return []
        if not isinstance(path.form.constant, np.ndarray):
            return [path.form.moved(NOW, time)]
        place = self.place(time)
        pieces = set(self.fit.series.piece_of([place - _NEAR, place + _NEAR]))
        return [self._limit(path.form, piece, time) for piece in pieces if path.applies[piece]]

    def changes_at(self, time: float) -> bool:
        """Whether any rule branches or jumps here."""
        changes = np.array([*self.fit.jumps, *self.fit.switches])
        return bool((np.abs(changes - self.place(time)) < _NEAR).any())

    def _limit(self, form: Form, piece: int, time: float) -> Form:
        low, high = self.fit.series.breaks[piece : piece + 2]
        local = (2 * self.place(time) - low - high) / (high - low)
        basis = chebvander(local, self.fit.series.degree)[0]

        def value(series: Array) -> float:
            number = float(series[piece] @ basis)
            return 0.0 if abs(number) < 1e-11 * np.abs(series[piece]).max() else number

        return form.moved(NOW, time, value)

    def _steady_parts(self, sources: list[Source]) -> dict[Source, Parts]:
        """The rows of the sources that do nothing with time but index by it."""
        evaluator, steady = self._evaluator, {}
        evaluator.on_path(opaque := OpaqueTime())
        for source in sources:
            try:
                steady[source] = source.along(opaque)
            except Exception:
                # The rule needs a number. Any other failure shows again when it is sampled.
                continue
        # A rule may catch the error, or ask for the type, so real times have to agree.
        for place in scattered(3):
            evaluator.on_path(time := self._start + self._span * place)
            steady = {s: parts for s, parts in steady.items() if _parts(s, time) == parts}
        return steady

    def _fit(self, sources: list[Source]) -> Fit:
        if not sources:
            return Fit([], Piecewise.constant([]), [], [])
        inventory = self._evaluator.inventory

        def numbers(time: Any) -> dict[Any, float]:
            self._evaluator.on_path(time)
            slots: dict[Any, float] = {}
            for source in sources:
                for part, form in _parts(source, time).items():
                    flatten(form, (source, part), slots)
            return slots

        try:
            return fit(numbers, inventory.horizon, points=inventory.own_points, group=sum_of)
        except RoughDataError as error:
            raise ModelError(
                f"{error.key[0].subject} holds data that {error.reason} near t = {error.time:.6g}. "
                "Make them a finite, piecewise smooth function of time, with fewer pieces."
            ) from None


def _parts(source: Source, time: float) -> Parts:
    with blaming(source.subject, time):
        return source.along(time)
