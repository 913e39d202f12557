"""One variable against another, with cross-sections of the tubes coloured by time."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from ..problem import Array, Condition
from ..problem.batch import Batch
from .scene import Scene
from .style import PLAIN, add_legend, padded, style, tidy, titled_figure

_SECTIONS = np.linspace(0, 1, 7)[1:]
_ANGLES = np.linspace(0, 2 * np.pi, 120, endpoint=False)
_GRID = 160
_LETTERS = 55
_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.8, 256)))
"""The yellow end of the colour map is left out, since it is faint on white."""


def plot_phase(scene: Scene, pair: Sequence[str]) -> Figure:
    figure = titled_figure(scene.result, 7.5, 5.8, scene.constants())
    axes, p = figure.add_subplot(), scene.problem
    bands, paths = list(map(scene.band, pair)), list(map(scene.paths, pair))
    view = np.array([padded(scene.view(pair[k], bands[k], *paths[k])) for k in range(2)])
    windows = {}
    # The latest comes first, because it tends to be the largest.
    for row in np.abs(scene.scaled_times[:, None] - _SECTIONS).argmin(0)[::-1]:
        time, box = float(scene.scaled_times[row]), np.array([band[:, row] for band in bands])
        windows[time] = view
        if np.isfinite(box).all():
            windows[time] = box + 0.1 * np.ptp(view, axis=1)[:, None] * [-1, 1]
            axes.fill(
                *_section(scene, row, pair, box).T,
                facecolor=_COLOURS(time, alpha=0.18),
                edgecolor=_COLOURS(time),
                linewidth=1.4,
                label="cross-section of the tubes",
            )
    (across, *across_special), (up, *up_special) = paths
    if scene.samples:
        axes.plot(across.T, up.T, **style("sampled legal replies"))
    for (role, _), x, y in zip(scene.replies, across_special, up_special, strict=True):
        axes.plot(x, y, **style(role, marker="o", markevery=[len(x) - 1]))
    if points := [point[1] for point in map(scene.breach_point, pair) if point]:
        axes.plot(*points, **style("where it breaks"))
    _draw_boundaries(axes, scene, pair, view, windows)
    axes.set(xlim=view[0], ylim=view[1])
    axes.set_xlabel(_label(scene, pair[0]), **PLAIN)
    axes.set_ylabel(_label(scene, pair[1]), **PLAIN)
    tidy(axes)
    colours = ScalarMappable(Normalize(*p.horizon), _COLOURS)
    figure.colorbar(colours, ax=axes, shrink=0.7, aspect=30).set_label(scene.time_label, **PLAIN)
    add_legend(figure)
    return figure


def _label(scene: Scene, name: str) -> str:
    unit = scene.unit(name)
    return "\n".join(textwrap.wrap(scene.label(name) + f" [{unit}]" * bool(unit), _LETTERS))


def _linear_map(scene: Scene, row: int, pair: Sequence[str]) -> tuple[Array, Array] | None:
    """Return the pair's matrix and offset in the states at one time, or None if not linear."""
    p, outputs = scene.problem, [scene.output(name) for name in pair]
    if any(each is None for each in outputs):
        return None
    both, states = ca.vertcat(*outputs), p.x[: p.user_states]
    others = ca.vertcat(*p.x.elements()[p.user_states :], p.w)
    if not ca.is_linear(both, states) or ca.jacobian_sparsity(both, others).nnz():
        return None
    time = scene.scaled_times[[row]]
    at_origin = np.zeros((1, p.user_states)), scene.strategy(time), p.data(time)
    matrix, offset = Batch([states, p.u, p.d], [ca.jacobian(both, states).T, both])(*at_origin)
    return matrix.reshape(2, -1), offset[0]


def _section(scene: Scene, row: int, pair: Sequence[str], box: Array) -> Array:
    """Return a polygon around the part of the box that lies in every ellipsoid's projection."""
    (left, right), (bottom, top) = box
    polygon = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    sizes = np.ptp(box, axis=1)
    if not sizes.all() or (linear := _linear_map(scene, row, pair)) is None:
        return polygon
    normals = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) / sizes
    ellipsoids, (matrix, offset) = scene.ellipsoids(row, pair), linear
    supports = np.min([each.support(normals @ matrix) for each in ellipsoids], axis=0)
    supports += normals @ offset
    for normal, support in zip(normals, supports, strict=True):
        polygon = _cut(polygon, polygon @ normal - support)
    return polygon


def _cut(polygon: Array, heights: Array) -> Array:
    """Return the part of a convex polygon where a linear function is at most 0.

    `heights` are the values of that function at the corners.
    """
    corners = []
    for k in range(len(polygon)):
        if (heights[k - 1] > 0) != (heights[k] > 0):
            share = heights[k - 1] / (heights[k - 1] - heights[k])
            corners.append(polygon[k - 1] + share * (polygon[k] - polygon[k - 1]))
        if not heights[k] > 0:
            corners.append(polygon[k])
    return np.reshape(corners, (-1, 2))


def _draw_boundaries(
    axes: Axes, scene: Scene, pair: Sequence[str], view: Array, windows: dict[float, Array]
) -> None:
    """Draw the constraints. One that moves is drawn around each cross-section, in its colour."""
    p, boundaries = scene.problem, scene.boundaries
    for role, conditions in (("leader's limit", p.limits), ("follower's constraint", p.rules)):
        for condition in conditions:
            if condition.when == "end":
                looks = [(1.0, view, style(role, color=_COLOURS(1.0), label=f"{role} at the end"))]
            elif boundaries.varies(condition):
                looks = [
                    (time, window, style(role, color=_COLOURS(time), label=f"{role} at that time"))
                    for time, window in windows.items()
                ]
            else:
                looks = [(1.0, view, style(role))]
            for time, window, look in looks:
                for line in _lines(axes, scene, condition, pair, time, window):
                    axes.plot(*line.T, **look)


def _lines(
    axes: Axes, scene: Scene, condition: Condition, pair: Sequence[str], time: float, window: Array
) -> Iterator[Array]:
    """Yield a curve if the pair are states or inputs, and otherwise bounds on one of them."""
    boundaries, outputs = scene.boundaries, [scene.output(name) for name in pair]
    across, up = map(boundaries.position, outputs)
    if across is None or up is None:
        for k in (k for k in range(2) if outputs[k] is not None):
            for edge in boundaries.edges(
                condition, outputs[k], np.array([time]), window[k]
            ).values():
                if window[k, 0] <= edge[0] <= window[k, 1]:
                    yield np.where(np.arange(2) == k, edge[0], window.T)
    elif boundaries.only_on([condition], {across, up}):
        x, y = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in window))
        values = boundaries.values(condition, np.array(time), {across: x, up: y})
        if (values < 0).any() and (values > 0).any():
            # It is drawn as plain lines, which a legend can show.
            contour = axes.contour(x, y, values, [0])
            contour.remove()
            yield from contour.allsegs[0]
