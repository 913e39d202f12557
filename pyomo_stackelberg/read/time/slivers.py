"""Reads a test such as `abs(t - T) < 1e-9` as the `t == T` that it stands for."""

from __future__ import annotations

from collections.abc import Callable, Set
from dataclasses import replace
from typing import Any

import numpy as np

from ...problem.piecewise import Piecewise, chebyshev_nodes
from ..fitting.accuracy import TOLERANCE
from ..fitting.fit import Fit
from ..fitting.fit_errors import LEBESGUE
from ..forms.cancellation import ROUNDING
from ..forms.canonical import EQUAL
from ..forms.form import NOW
from ..forms.templates import nest, presence, unflatten
from ..tracing.enclosures import NODES

_WIDTH = 1e-7
"""The widest interval that is read as an instant, as a share of the horizon."""
_TOLERANCE, _RELATIVE_TOLERANCE = 1.001e-6, 2e-9
"""The tolerances of Pyomo's rounding of points and of `math.isclose`, in the user's time."""


def tolerance_at(point: float, span: float) -> float:
    """Return how far from a point a time may be, and still name it."""
    return min(_WIDTH * span, max(_TOLERANCE, _RELATIVE_TOLERANCE * abs(point)))


def without_slivers(
    fit: Fit,
    points: dict[float, float],
    span: float,
    is_window: Callable[[Any, float], bool],
    states: Set[str],
) -> tuple[Fit, dict[Any, float]]:
    """Move each break that is just beside a point onto it, if rows only start or stop there.

    `points` gives the user's time for each place. A sliver in which numbers change is kept, since
    it may hold an impulse, and so is one in which another equality defines a variable. So is an
    inequality that holds only from a point to a place for which `is_window` is true. Also returns
    the sources whose inequalities were moved, with the point.
    """
    moved: dict[Any, float] = {}
    for place, time in points.items():
        width = tolerance_at(time, span) / span
        for step in (-1, 1):
            breaks = fit.series.breaks
            far = int(np.searchsorted(breaks, place, "right" if step > 0 else "left")) - (step < 0)
            if not 0 < far < len(breaks) - 1 or abs(breaks[far] - place) > width:
                continue
            sliver = far - (step > 0)
            switched = _switched(fit, sliver, sliver + step, time)
            limits = {
                source: inside for (source, part), inside in switched.items() if part != EQUAL
            }
            if step > 0 and any(is_window(s, breaks[far]) for s in limits if limits[s]):
                continue
            if _is_phase(fit, switched, states):
                continue
            if breaks[far] not in points and _changed(fit, sliver, sliver + step) <= set(switched):
                fit = _moved_break(fit, far, place, set(switched))
                moved |= dict.fromkeys(limits, time)
    return fit, moved


def _switched(fit: Fit, sliver: int, neighbour: int, time: float) -> dict[Any, bool]:
    """Return the rows that start or stop at a sliver's far end and agree with its point.

    Each maps to whether it applies inside the sliver.
    """
    switched = {}
    for source, parts in nest(fit).items():
        for part, node in parts.items():
            inside, beside = presence(node)[[sliver, neighbour]]
            if inside != beside and inside == (part in source.at_points.get(time, {})):
                switched[source, part] = bool(inside)
    return switched


def _is_phase(fit: Fit, switched: dict[Any, bool], states: Set[str]) -> bool:
    """Return whether an equality in the sliver takes over a variable from one that stops there."""
    nodes, names = nest(fit), {True: set[str](), False: set[str]()}
    for (source, part), inside in switched.items():
        if part == EQUAL:
            refs = unflatten(nodes[source][part]).refs()
            names[inside] |= {ref.name for ref in refs if ref.time == NOW} - states
    return bool(names[True] & names[False])


def _changed(fit: Fit, sliver: int, neighbour: int) -> set[Any]:
    series = fit.series
    middles = (series.breaks[:-1] + series.breaks[1:]) / 2
    steps = series(middles[sliver]) - series(middles[sliver], within=middles[neighbour])
    changed = np.abs(steps) > TOLERANCE * np.abs(series.coefficients[neighbour]).sum(axis=0)
    return {fit.keys[column][:2] for column in np.flatnonzero(changed)}


def _moved_break(fit: Fit, index: int, place: float, switched: set[Any]) -> Fit:
    """Return the fit with one break moved, the same polynomials, and no empty piece.

    The error of the piece that grows covers the span that it gains, except in the rows that are
    `switched`.
    """
    series, errors = fit.series, fit.errors.copy()
    old = series.breaks[index]
    grows, shrinks = (index, index - 1) if place < old else (index - 1, index)
    gained = place + (old - place) * chebyshev_nodes(NODES)
    ours, theirs = (series(gained, series.breaks[k : k + 2].mean()) for k in (grows, shrinks))
    inherited = errors[shrinks] + LEBESGUE * np.abs(ours - theirs).max(axis=0)
    stays = np.array([key[:2] not in switched for key in fit.keys])
    errors[grows] = np.maximum(errors[grows], stays * inherited)
    breaks, coefficients = series.breaks.copy(), series.coefficients.copy()
    breaks[index] = place
    for piece in (index - 1, index):
        low, high = breaks[piece : piece + 2]
        nodes = low + (high - low) * chebyshev_nodes(series.degree + 1)
        values = series(nodes, within=series.breaks[piece : piece + 2].mean())
        varying = coefficients[piece, 1:].any(axis=0)
        stretched = Piecewise.interpolate([low, high], values[None]).coefficients[0]
        coefficients[piece][:, varying] = stretched[:, varying]
        errors[piece] += varying * ROUNDING * np.abs(stretched).sum(axis=0)
    jumps = [place if jump == series.breaks[index] else jump for jump in fit.jumps]
    kept = Piecewise(np.unique(breaks), coefficients[np.diff(breaks) > 0])
    return replace(fit, series=kept, jumps=jumps, errors=errors[np.diff(breaks) > 0])
