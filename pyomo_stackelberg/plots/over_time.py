"""Variables over time, with both players' inputs below them."""

from __future__ import annotations

import math
import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..problem import Array
from ..problem.batch import Batch
from ..problem.piecewise import merge_breaks
from .scene import Scene, around, extent
from .style import PLAIN, add_legend, padded, style, tidy, titled_figure

_MOST_INPUTS = 4
"""Each player gets at most this many panels."""
_HEIGHT, _INPUT_HEIGHT = 2.7, 1.5
_LETTERS = 10
"""About this many letters of a label fit in an inch."""
_TRANSIENT = 8
"""A start that would flatten the rest by more than this factor is left off the scale."""
_NOTE: dict[str, Any] = {"fontsize": 8, "color": "#444444", "zorder": 9}
_NEAR = 1.0
"""The view grows to take in a limit that is within this many times its height."""


def plot_over_time(scene: Scene, names: Sequence[str]) -> Figure:
    p = scene.problem
    leader, follower = (
        [name for name in own if name not in names]
        for own in (scene.leader_inputs, p.follower.names)
    )
    inputs = [(name, "leader") for name in leader[:_MOST_INPUTS]]
    inputs += [(name, "follower") for name in follower[:_MOST_INPUTS]]
    notes = scene.constants()
    if left_out := len(leader + follower) - len(inputs):
        notes.append(f"Showing {len(inputs)} of {len(inputs) + left_out} inputs.")
    columns = 1 if len(names) == 1 and len(inputs) <= 2 else 2
    rows = [
        (height, panels[first : first + columns])
        for height, panels in (
            (_HEIGHT if len(names) < 5 else 2.0, [(name, "") for name in names]),
            (_INPUT_HEIGHT, inputs),
        )
        for first in range(0, len(panels), columns)
    ]
    # Names go beside their panels if they all fit there, and otherwise above them.
    beside = all(
        len(scene.label(name)) <= _LETTERS * height for height, panels in rows for name, _ in panels
    )
    heights, width = [height for height, _ in rows], (7.5, 10)[columns - 1]
    figure = titled_figure(
        scene.result, width, sum(heights) + 0.6 + 0.25 * len(rows) * (not beside), notes
    )
    grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
    for row, (_, panels) in enumerate(rows):
        for column, (name, player) in enumerate(panels):
            axes = figure.add_subplot(grid[row, column] if len(panels) > 1 else grid[row, :])
            _panel(scene, name)(axes, scene, name)
            _name(axes, scene, name, player, None if beside else width / len(panels))
            axes.set_xlim(*p.horizon)
            tidy(axes)
            if row == len(rows) - 1:
                axes.set_xlabel(scene.time_label, **PLAIN)
    figure.align_ylabels()
    add_legend(figure)
    return figure


def _panel(scene: Scene, name: str) -> Callable[[Axes, Scene, str], None]:
    p = scene.problem
    if name in p.follower.names:
        return _follower_panel
    is_steered = p.feedback is not None and name in p.feedback.inputs
    return _leader_panel if name in scene.leader_inputs and not is_steered else _variable_panel


def _name(axes: Axes, scene: Scene, name: str, player: str, width: float | None) -> None:
    """Label a panel: above it if its `width` is given, and otherwise beside it."""
    label, unit = scene.label(name), scene.unit(name)
    owner = f"({player})" * bool(player)
    if width is None:
        below = " ".join(filter(None, [f"[{unit}]" * bool(unit), owner]))
        axes.set_ylabel("\n".join(filter(None, [label, below])), **PLAIN)
    else:
        lines = textwrap.wrap(f"{label} {owner}", int(_LETTERS * width))
        axes.set_title("\n".join(lines), loc="left", fontsize=10, **PLAIN)
        axes.set_ylabel(unit, **PLAIN)


def _variable_panel(axes: Axes, scene: Scene, name: str) -> None:
    times, band, paths = scene.times, scene.band(name), scene.paths(name)
    view = scene.view(name, band, *paths)
    if scene.samples and not scene.result.certified:  # a tube that blows up would flatten all else
        view = _widened(scene.view(name, *paths), [band], 3.0, cut=True)
    view = _without_transient(axes, scene, name, view, [band, *paths])
    backward = scene.backward_band(name)
    if backward is not None:
        axes.fill_between(times, *backward, **style("backward tube"))
    if np.isfinite(band).any():
        axes.fill_between(times, *band, **style("bounds on all legal replies"))
    if scene.samples:
        axes.plot(times, paths[0].T, **style("sampled legal replies"))
    for (role, _), path in zip(scene.replies, paths[1:], strict=True):
        axes.plot(times, path, **style(role))
    if scene.is_broken(name) and (point := scene.breach_point(name)):
        axes.plot(*point, **style("where it breaks"))
    edges = _draw_limits(axes, scene, name, view)
    # An edge that varies is taken in where it comes closest.
    closest = [each[[np.nanargmin(np.abs(each - np.mean(view)))]] for each in edges]
    shown = _widened(view, closest, _NEAR)
    if name in scene.leader_inputs:
        shown = _with_bounds(shown, edges)
    if backward is not None:
        shown = extent(np.array([shown, _widened(view, [backward], 0.6)]))
    axes.set_ylim(padded(shown))
    _mention_distant(axes, edges)


def _without_transient(
    axes: Axes, scene: Scene, name: str, view: tuple[float, float], curves: Sequence[Array]
) -> tuple[float, float]:
    later = scene.view(name, *(each[..., scene.settled] for each in curves))
    if scene.is_broken(name) or not 1e-3 < np.ptp(later) / np.ptp(view) < 1 / _TRANSIENT:
        return view
    if view[1] - later[1] > later[0] - view[0]:
        _note(axes, f"↑ up to {view[1]:.5g} at first", "top", "right")
    else:
        _note(axes, f"↓ down to {view[0]:.5g} at first", "bottom", "right")
    return _widened(later, [np.array(view)], 0.3, cut=True)


def _widened(
    view: tuple[float, float], extras: Sequence[Array], reach: float, cut: bool = False
) -> tuple[float, float]:
    """Widen a view to the values within `reach` heights, and with `cut` towards the others."""
    low, high = np.add(view, reach * (view[1] - view[0]) * np.array([-1, 1]))
    near = (
        each.clip(low, high) if cut else each[(each >= low) & (each <= high)] for each in extras
    )
    return extent(np.array(view), *near)


def _draw_limits(axes: Axes, scene: Scene, name: str, view: tuple[float, float]) -> list[Array]:
    """Draw the constraints on this variable alone, and return their edges."""
    p, output, drawn = scene.problem, scene.output(name), list[Array]()
    if output is None:
        return drawn
    along = around(p.data.breaks)
    for role, conditions in (("leader's limit", p.limits), ("follower's constraint", p.rules)):
        edges: dict[tuple[bool, int], list[Array]] = defaultdict(list)
        for condition in conditions:
            at_end = condition.when == "end"
            times = np.ones(1) if at_end else along
            for side, edge in scene.boundaries.edges(condition, output, times, view).items():
                edges[at_end, side].append(edge)
        for (at_end, side), own in edges.items():
            # Only the tightest counts. A property package adds wide bounds to all it defines.
            edge, look = side * np.fmin.reduce(side * np.array(own)), style(role)
            if at_end:  # the triangle points to the allowed side
                look |= {"label": f"{role} at the end", "linestyle": "none", "zorder": 7}
                look |= {"marker": 7 if side > 0 else 6, "markersize": 9}
                look |= {"clip_on": not _is_near(view, edge[0])}
            axes.plot(p.user_time(np.ones(1) if at_end else along), edge, **look)
            drawn.append(edge)
    return drawn


def _is_near(view: tuple[float, float], value: float) -> bool:
    return abs(value - np.mean(view)) <= (0.5 + _NEAR) * (view[1] - view[0])


def _mention_distant(axes: Axes, edges: Sequence[Array]) -> None:
    """Write the limits that are off the scale as numbers."""
    low, high = axes.get_ylim()
    above = [np.nanmin(edge) for edge in edges if np.nanmin(edge) > high]
    below = [np.nanmax(edge) for edge in edges if np.nanmax(edge) < low]
    if above:
        _note(axes, f"↑ limit at {min(above):.5g}", "top", "left")
    if below:
        _note(axes, f"↓ limit at {max(below):.5g}", "bottom", "left")


def _note(axes: Axes, text: str, vertical: str, horizontal: str) -> None:
    """Write a text in a corner of the panel."""
    x, y = (0.01 if horizontal == "left" else 0.99), (0.01 if vertical == "bottom" else 0.99)
    axes.text(x, y, text, va=vertical, ha=horizontal, transform=axes.transAxes, **_NOTE)


def _leader_panel(axes: Axes, scene: Scene, name: str) -> None:
    p, leader = scene.problem, scene.problem.leader
    times = p.user_time(around(merge_breaks(scene.strategy.breaks, p.knots)))
    values = scene.result.strategy[name](times)
    axes.plot(times, values, **style("strategy"))
    pieces = [piece for piece, (whole, *_) in leader.pieces.items() if whole == name]
    own = [leader.names.index(each) for each in pieces or [name]]
    sides = (leader.lower[own].min(), leader.upper[own].max())
    bounds = [np.full(len(scene.times), side) for side in sides if math.isfinite(side)]
    view = extent(values, least=0.1 * scene.scaling.input_unit[own].max())
    _finish_input(axes, scene, name, view, bounds)


def _follower_panel(axes: Axes, scene: Scene, name: str) -> None:
    p, index = scene.problem, scene.problem.follower.names.index(name)
    for role, reply in scene.replies:
        times = p.user_time(around(reply._play.states.breaks))
        axes.plot(times, reply[name](times), **style(role))
    sides = Batch([p.d], [p.follower.lower[index], p.follower.upper[index]])
    bounds = [side[:, 0] for side in sides(p.data(scene.scaled_times))]
    view = extent(*bounds, least=1e-3 * np.abs(bounds).max() or 1.0)
    _finish_input(axes, scene, name, view, bounds)


def _with_bounds(view: tuple[float, float], bounds: Sequence[Array]) -> tuple[float, float]:
    """Widen a view to an input's bounds, unless they are as huge as a 1e6 that means "none"."""
    both = extent(np.array(view), *bounds)
    return both if np.ptp(both) <= 100 * max(np.ptp(view), *np.abs(view)) else view


def _finish_input(
    axes: Axes, scene: Scene, name: str, view: tuple[float, float], bounds: Sequence[Array]
) -> None:
    for bound in bounds:
        axes.plot(scene.times, bound, **style("input bounds"))
    view = _with_bounds(view, bounds)
    edges = _draw_limits(axes, scene, name, view)
    axes.set_ylim(padded(_widened(view, edges, _NEAR)))
    _mention_distant(axes, [*bounds, *edges])
