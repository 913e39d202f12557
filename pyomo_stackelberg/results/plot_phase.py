"""One state against another, with cross-sections of the tubes coloured by time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from ..problem import Array
from .ellipsoid import Ellipsoid
from .plot_style import PLAIN, add_legend, padded, style, tidy, titled_figure
from .scene import Scene

_SECTIONS = np.linspace(0, 1, 7)[1:]
_ANGLES = np.linspace(0, 2 * np.pi, 120, endpoint=False)
_GRID = 160
_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.8, 256)))
"""Without the yellow end, which is faint on white."""


def plot_phase(scene: Scene, pair: Sequence[int]) -> Figure:
    figure = titled_figure(scene.result, 7.5, 5.8, scene.constants())
    axes, p = figure.add_subplot(), scene.problem
    bands, paths = [scene.band(k) for k in pair], [scene.paths(k) for k in pair]
    view = np.array([padded(scene.view(pair[k], bands[k], *paths[k])) for k in range(2)])
    windows = {}
    # The latest comes first, because it tends to be the largest.
    for row in np.abs(scene.scaled_times[:, None] - _SECTIONS).argmin(0)[::-1]:
        time, box = float(scene.scaled_times[row]), np.array([band[:, row] for band in bands])
        windows[time] = view
        if np.isfinite(box).all():
            windows[time] = box + 0.1 * np.ptp(view, axis=1)[:, None] * [-1, 1]
            axes.fill(
                *_section(scene.ellipsoids(row, pair), pair, box).T,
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
    if point := scene.breach_point():
        axes.plot(*point[1][list(pair)], **style("where it breaks"))
    _draw_boundaries(axes, scene, pair, view, windows)
    axes.set(xlim=view[0], ylim=view[1])
    axes.set_xlabel(p.state_names[pair[0]], **PLAIN)
    axes.set_ylabel(p.state_names[pair[1]], **PLAIN)
    tidy(axes)
    colours = ScalarMappable(Normalize(*p.horizon), _COLOURS)
    figure.colorbar(colours, ax=axes, label="time", shrink=0.7, aspect=30)
    add_legend(figure)
    return figure


def _section(ellipsoids: Sequence[Ellipsoid], pair: Sequence[int], box: Array) -> Array:
    """The corners of a polygon around the part of the box that is in every ellipsoid's shadow."""
    (left, right), (bottom, top) = box
    polygon = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    sizes = np.ptp(box, axis=1)
    if not sizes.all():
        return polygon
    normals = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) / sizes
    directions = normals @ np.eye(len(ellipsoids[0].center))[list(pair)]
    supports = np.min([each.support(directions) for each in ellipsoids], axis=0)
    for normal, support in zip(normals, supports, strict=True):
        polygon = _cut(polygon, polygon @ normal - support)
    return polygon


def _cut(polygon: Array, heights: Array) -> Array:
    """The part of a convex polygon where a linear function, given at its corners, is at most 0."""
    corners = []
    for k in range(len(polygon)):
        if (heights[k - 1] > 0) != (heights[k] > 0):
            share = heights[k - 1] / (heights[k - 1] - heights[k])
            corners.append(polygon[k - 1] + share * (polygon[k] - polygon[k - 1]))
        if not heights[k] > 0:
            corners.append(polygon[k])
    return np.reshape(corners, (-1, 2))


def _draw_boundaries(
    axes: Axes, scene: Scene, pair: Sequence[int], view: Array, windows: dict[float, Array]
) -> None:
    """One that moves is drawn only in the window around each cross-section, in its colour."""
    p, boundaries = scene.problem, scene.boundaries
    for role, conditions in (("leader's limit", p.limits), ("follower's constraint", p.rules)):
        for condition in boundaries.only_on(conditions, set(pair)):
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
                x, y = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in window))
                values = boundaries.values(condition, np.array(time), {pair[0]: x, pair[1]: y})
                if (values < 0).any() and (values > 0).any():
                    contour = axes.contour(x, y, values, [0])
                    # Drawn again as plain lines, which a legend can show.
                    for line in contour.allsegs[0]:
                        axes.plot(*line.T, **look)
                    contour.remove()
