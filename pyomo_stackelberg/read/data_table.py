"""The numbers that vary in time, each with its symbol."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..problem.piecewise import Array, Piecewise, chebyshev_nodes
from .symbolic import column, symbols_in


class DataTable:
    """Series that share their breaks, and switches that turn off at a time of their own."""

    def __init__(self, breaks: Array) -> None:
        self.breaks = breaks
        self._entries: dict[int, tuple[ca.SX, Piecewise]] = {}
        self._by_shape: dict[bytes, tuple[ca.SX, float]] = {}

    def number(self, series: Any) -> Any:
        """A float if the series is constant, or else a multiple of a symbol."""
        if not isinstance(series, np.ndarray):
            return series
        levels = series[:, 0]
        if not series[:, 1:].any() and np.ptp(levels) <= 1e-14 * np.abs(levels).max():
            return float(np.median(levels))
        size = float(series.flat[np.abs(series).argmax()])
        shape = (np.round(series / size, 13) + 0.0).tobytes()
        if shape not in self._by_shape:
            self._by_shape[shape] = self._add(Piecewise(self.breaks, series[:, :, None])), size
        symbol, own_size = self._by_shape[shape]
        ratio = size / own_size
        return (round(ratio) if abs(abs(ratio) - 1) < 1e-13 else ratio) * symbol

    def until(self, place: float) -> ca.SX:
        """One before this time, and zero after it."""
        return self._add(Piecewise.steps([0.0, place, 1.0], [[1.0], [0.0]]))

    def _add(self, series: Piecewise) -> ca.SX:
        symbol = ca.SX.sym(f"d{len(self._entries)}")
        self._entries[symbol.element_hash()] = symbol, series
        return symbol

    def covers(self, expression: ca.SX) -> bool:
        """Whether the expression holds nothing but data."""
        return symbols_in(expression) <= self._entries.keys()

    def _used(self, expression: ca.SX) -> list[tuple[ca.SX, Piecewise]]:
        used = symbols_in(expression)
        return [entry for key, entry in self._entries.items() if key in used]

    def at(self, expression: ca.SX, place: float) -> ca.SX:
        """The expression with the data of one time put in."""
        used = self._used(expression)
        if not used:
            return expression
        values = np.array([float(series(place)[0]) for _, series in used])
        sizes = np.array([np.abs(series.coefficients).max() for _, series in used])
        values[np.abs(values) < 1e-11 * sizes] = 0.0
        return ca.substitute(expression, column(s for s, _ in used), ca.SX(values))

    def sample(self, expression: ca.SX) -> Array:
        """Values of a column of data by piece, time and row. Each piece's ends are included."""
        symbols, series = self.select(expression)
        low, high = series.breaks[:-1, None], series.breaks[1:, None]
        count = min(16 * series.degree, 96) + 1
        places = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        data = series(places, within=(low + high) / 2).reshape(places.size, series.size)
        function = ca.Function("data", [symbols], [ca.densify(expression)]).map(places.size)
        return function(data.T).full().T.reshape(*places.shape, -1)

    def select(self, expression: ca.SX) -> tuple[ca.SX, Piecewise]:
        """The symbols that an expression uses, and their values."""
        used = self._used(expression)
        if not used:
            return column([]), Piecewise.constant([])
        symbols, parts = column(s for s, _ in used), [series for _, series in used]
        breaks = np.unique(np.concatenate([series.breaks for series in parts]))
        stacked = np.zeros((len(breaks) - 1, max(s.degree for s in parts) + 1, len(parts)))
        for place, series in enumerate(parts):
            stacked[:, : series.degree + 1, place] = _refined(series, breaks)[:, :, 0]
        degree = np.flatnonzero(stacked.any(axis=(0, 2))).max(initial=0)
        return symbols, Piecewise(breaks, stacked[:, : degree + 1])


def _refined(series: Piecewise, breaks: Array) -> Array:
    if len(breaks) == len(series.breaks):
        return series.coefficients
    low, high = breaks[:-1, None], breaks[1:, None]
    nodes = low + (high - low) * chebyshev_nodes(series.degree + 1)
    return Piecewise.interpolate(breaks, series(nodes, within=(low + high) / 2)).coefficients
