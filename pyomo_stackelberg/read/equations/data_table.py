"""The numbers that vary in time, each with its symbol."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval

from ...problem.piecewise import Array, Piecewise, stacked
from ...problem.scaling import refined_error
from ...problem.tape import Tape
from ..fitting.datum import Datum
from ..fitting.fit import fit_error
from ..forms.cancellation import ROUNDING
from ..tracing.discs import EPSILON, ON_DISCS, Disc, Formula, as_disc
from ..tracing.enclosures import NODES, enclose, maxima
from .symbolic import column, symbols_in


class DataTable:
    """Gives each number that varies in time a symbol, and keeps its series and its error.

    Fitted series share `breaks`. Exact ones, which reading adds, have breaks of their own.
    """

    def __init__(self, breaks: Array) -> None:
        self.breaks = breaks
        self._entries: dict[int, tuple[ca.SX, Piecewise]] = {}
        self._errors: dict[int, Array] = {}
        self._by_shape: dict[bytes, list[tuple[ca.SX, Datum]]] = {}

    def number(self, datum: Any) -> Any:
        """Return a float if the number is constant, or else a multiple of a symbol."""
        if not isinstance(datum, Datum):
            return datum
        series, levels = datum.series, datum.series[:, 0]
        if not series[:, 1:].any() and np.ptp(levels) <= 8 * EPSILON * np.abs(levels).max():
            # Any variation is hidden in the error, so it cannot share a symbol with another.
            return self._add_datum(datum) if datum.error.any() else float(np.median(levels))
        peak = np.abs(series).argmax()
        shape = (np.round(series / series.flat[peak], 13) + 0.0).tobytes()
        allowed = ROUNDING * np.abs(series).max(axis=1, keepdims=True)
        for symbol, own in self._by_shape.setdefault(shape, []):
            ratio = float(series.flat[peak] / own.series.flat[peak])
            ratio = round(ratio) if abs(abs(ratio) - 1) < 8 * EPSILON else ratio
            # They are compared piece by piece, since they may differ only where both are small.
            gaps = np.abs(series - ratio * own.series)
            # Data that share a symbol may cancel, so their errors must be alike too.
            alike = np.abs(datum.error - abs(ratio) * own.error) <= 16 * allowed[:, 0] + 1e-290
            if (gaps <= allowed).all() and alike.all():
                error = self._errors[symbol.element_hash()]
                np.maximum(error, (datum.error + gaps.sum(axis=1)) / abs(ratio), out=error)
                return ratio * symbol
        symbol = self._add_datum(datum)
        self._by_shape[shape].append((symbol, datum))
        return symbol

    def _add_datum(self, datum: Datum) -> ca.SX:
        return self._add(Piecewise(self.breaks, datum.series[:, :, None]), datum.error.copy())

    def until(self, place: float) -> ca.SX:
        """Return a datum that is one before this place in [0, 1], and zero after it."""
        return self.steps(np.array([0.0, place, 1.0]), np.array([1.0, 0.0]))

    def steps(self, breaks: Array, levels: Array) -> ca.SX:
        if not np.ptp(levels):
            return ca.SX(levels[0])
        return self.exact(Piecewise.steps(breaks, levels[:, None]))

    def exact(self, series: Piecewise) -> ca.SX:
        """Return a symbol for a series that was not fitted, and so has no error."""
        return self._add(series, np.zeros(len(series.breaks) - 1))

    def _add(self, series: Piecewise, error: Array) -> ca.SX:
        symbol = ca.SX.sym(f"d{len(self._entries)}")
        self._entries[symbol.element_hash()] = symbol, series
        self._errors[symbol.element_hash()] = error
        return symbol

    def covers(self, expression: ca.SX) -> bool:
        """Return whether the expression holds no symbol but data."""
        return symbols_in(expression) <= self._entries.keys()

    def _used(self, expression: ca.SX) -> list[tuple[ca.SX, Piecewise]]:
        used = symbols_in(expression)
        return [entry for key, entry in self._entries.items() if key in used]

    def at(self, expression: ca.SX, place: float) -> ca.SX:
        """Return the expression with the data's values at a place in [0, 1] substituted."""
        used = self._used(expression)
        if not used:
            return expression
        values = np.array([_value_at(series, place) for _, series in used])
        return ca.substitute(expression, column(s for s, _ in used), ca.SX(values))

    def sample(self, expression: ca.SX) -> Array:
        """Return values of a column of data by piece, time and row, with each piece's ends."""
        symbols, series = self.select(expression)
        low, high = series.breaks[:-1, None], series.breaks[1:, None]
        count = min(16 * series.degree, 96) + 1
        places = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        data = series(places, within=(low + high) / 2).reshape(places.size, series.size)
        function = ca.Function("data", [symbols], [ca.densify(expression)]).map(places.size)
        return function(data.T).full().T.reshape(*places.shape, -1)

    def select(self, expression: ca.SX) -> tuple[ca.SX, Piecewise]:
        """Return the data symbols that an expression uses, and their series."""
        used = self._used(expression)
        if not used:
            return column([]), Piecewise.constant([])
        series = stacked([series for _, series in used])
        degree = np.flatnonzero(series.coefficients.any(axis=(0, 2))).max(initial=0)
        kept = Piecewise(series.breaks, series.coefficients[:, : degree + 1])
        return column(s for s, _ in used), kept

    def errors(self, symbols: ca.SX, breaks: Array) -> Array:
        """Return how far the series of `select` may be from the user's, by piece and symbol."""
        errors = np.zeros((len(breaks) - 1, symbols.numel()))
        for place, key in enumerate(symbol.element_hash() for symbol in symbols.elements()):
            series, own = self._entries[key][1], self._errors[key]
            errors[:, place] = refined_error(series, own[:, None], breaks)[:, 0]
        return errors

    def maxima(self, expressions: ca.SX) -> Array:
        """Return the maxima of a column of data by piece and row, also between samples.

        They are exact up to rounding.
        """
        symbols, series = self.select(expressions)
        if not series.degree:
            return self.sample(expressions)[:, 0]
        formulas = (_formula(row, symbols, series) for row in ca.vertsplit(expressions))
        return np.column_stack([maxima(formula, series.breaks) for formula in formulas])

    def expand(self, expressions: ca.SX, low: Array, high: Array) -> tuple[Array, Array]:
        """Expand a column of data on cells, each of which lies within one piece.

        Returns the Chebyshev coefficients by cell, degree and row, and the errors by cell and row.
        """
        symbols, data = self.select(expressions)
        series = np.zeros((len(low), NODES, expressions.numel()))
        errors = np.zeros((len(low), expressions.numel()))
        for place, row in enumerate(ca.vertsplit(ca.densify(expressions))):
            if row.is_constant():
                series[:, 0, place] = float(row)
                continue
            cells = enclose(_formula(row, symbols, data), low, high)
            series[:, :, place] = cells.series
            errors[:, place] = cells.error if data.degree else 0.0
        return series, errors

    def fit_errors(self, expression: ca.SX, pieces_of: ca.SX) -> Array:
        """Estimate how far the fit's errors move an expression, on the pieces of `pieces_of`."""
        symbols, series = self.select(pieces_of)
        if not series.degree:
            return np.zeros(len(series.breaks) - 1)
        slopes = self.sample(column([ca.jacobian(expression, symbols).T, symbols]))
        steepest = np.nan_to_num(np.abs(slopes[..., : series.size]), posinf=0.0).max(axis=1)
        return (steepest * fit_error(np.moveaxis(series.coefficients, 1, 0))).sum(axis=1)


def _value_at(series: Piecewise, place: float) -> float:
    """Return the series' value, or zero if it is within the error of the fit from zero."""
    own = series.coefficients[series.piece_of(place)]
    if not own[1:].any():
        return float(own[0, 0]) + 0.0
    value = float(series(place)[0])
    return 0.0 if abs(value) <= fit_error(own)[0] else value


def _formula(expression: ca.SX, symbols: ca.SX, data: Piecewise) -> Formula:
    """Return the expression as a function of time that can be enclosed on complex discs."""
    tape = Tape.record(symbols, expression)
    used = {step[1] for step in tape.steps if step[0] == "input"}

    def formula(time: Disc) -> Disc:
        pieces = data.piece_of(time.centre[:, -1:])
        low, high = data.breaks[pieces], data.breaks[pieces + 1]
        local = (2 * time.centre - low - high) / (high - low)
        radius = 2 * time.radius / (high - low)

        def datum(index: int) -> Disc:
            series = np.moveaxis(data.coefficients[pieces, :, index], -1, 0)
            # Within its interval, no Chebyshev polynomial or its derivatives is larger than at 1.
            slope = chebval(1 + radius, chebder(np.abs(series)), tensor=False)
            rounding = 2 * EPSILON * np.abs(series).sum(axis=0) * series[1:].any(axis=0)
            return Disc(chebval(local, series, tensor=False), slope * radius + rounding)

        inputs = [datum(index) if index in used else None for index in range(data.size)]
        return as_disc(tape.replay(inputs, ON_DISCS)[0])

    return formula
