"""States over time, with both players' inputs below them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..problem import Array
from ..problem.batch import Batch
from .plot_style import PLAIN, add_legend, padded, style, tidy, titled_figure
from .scene import Scene, around, extent

_MOST_INPUTS = 4
"""Panels for each player."""
_STATE_HEIGHT, _INPUT_HEIGHT = 2.7, 1.5
_NEAR = 1.0
"""The view grows to take in a limit that is within this many times its height."""


def plot_over_time(scene: Scene, states: Sequence[int]) -> Figure:
    p = scene.problem
    leader = np.flatnonzero(~p.leader.constant).tolist()
    follower = list(range(len(p.follower.names)))
    inputs = [(_leader_panel, k) for k in leader[:_MOST_INPUTS]]
    inputs += [(_follower_panel, k) for k in follower[:_MOST_INPUTS]]
    notes = scene.constants()
    if (shown := len(states) + len(inputs)) < (known := p.user_states + len(leader + follower)):
        notes.append(f"Showing {shown} of {known} states and inputs.")
    columns = 1 if len(states) == 1 and len(inputs) <= 2 else 2
    rows = [
        (height, panels[first : first + columns])
        for height, panels in (
            (_STATE_HEIGHT if len(states) < 5 else 2.0, [(_state_panel, k) for k in states]),
            (_INPUT_HEIGHT, inputs),
        )
        for first in range(0, len(panels), columns)
    ]
    heights = [height for height, _ in rows]
    figure = titled_figure(scene.result, (7.5, 10)[columns - 1], sum(heights) + 0.6, notes)
    grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
    for row, (_, panels) in enumerate(rows):
        for column, (draw, index) in enumerate(panels):
            axes = figure.add_subplot(grid[row, column] if len(panels) > 1 else grid[row, :])
            draw(axes, scene, index)
            axes.set_xlim(*p.horizon)
            tidy(axes)
            if row == len(rows) - 1:
                axes.set_xlabel("time")
    figure.align_ylabels()
    add_legend(figure)
    return figure


def _state_panel(axes: Axes, scene: Scene, state: int) -> None:
    times, band, paths = scene.times, scene.band(state), scene.paths(state)
    view = scene.view(state, band, *paths)
    if scene.samples and not scene.result.certified:  # a tube that blows up would flatten all else
        view = _widened(scene.view(state, *paths), [band], 3.0, cut=True)
    backward = scene.backward_band(state)
    if backward is not None:
        axes.fill_between(times, *backward, **style("backward tube"))
    if np.isfinite(band).any():
        axes.fill_between(times, *band, **style("bounds on all legal replies"))
    if scene.samples:
        axes.plot(times, paths[0].T, **style("sampled legal replies"))
    for (role, _), path in zip(scene.replies, paths[1:], strict=True):
        axes.plot(times, path, **style(role))
    if (point := scene.breach_point()) and state in scene.broken_states():
        axes.plot(point[0], point[1][state], **style("where it breaks"))
    edges = _draw_limits(axes, scene, state, view)
    # An edge that varies is taken in where it comes closest.
    closest = [each[[np.nanargmin(np.abs(each - np.mean(view)))]] for each in edges]
    shown = _widened(view, closest, _NEAR)
    if backward is not None:
        shown = extent(np.array([shown, _widened(view, [backward], 0.6)]))
    axes.set_ylim(padded(shown))
    _mention_distant(axes, edges)
    axes.set_ylabel(scene.problem.state_names[state], **PLAIN)


def _widened(
    view: tuple[float, float], extras: Sequence[Array], reach: float, cut: bool = False
) -> tuple[float, float]:
    """Takes in the values within `reach` heights. With `cut`, it also grows towards the others."""
    low, high = np.add(view, reach * (view[1] - view[0]) * np.array([-1, 1]))
    near = (
        each.clip(low, high) if cut else each[(each >= low) & (each <= high)] for each in extras
    )
    return extent(np.array(view), *near)


def _draw_limits(axes: Axes, scene: Scene, variable: int, view: tuple[float, float]) -> list[Array]:
    """Draws the constraints on this variable alone, and returns their edges."""
    p, boundaries, drawn = scene.problem, scene.boundaries, []
    for role, conditions in (("leader's limit", p.limits), ("follower's constraint", p.rules)):
        for condition in boundaries.only_on(conditions, {variable}):
            at_end = condition.when == "end"
            times = np.ones(1) if at_end else around(p.data.breaks)
            for side, edge in boundaries.edges(condition, variable, times, view).items():
                look = style(role)
                if at_end:  # the triangle points to the allowed side
                    look |= {"label": f"{role} at the end", "linestyle": "none", "zorder": 7}
                    look |= {"marker": 7 if side > 0 else 6, "markersize": 9}
                    look |= {"clip_on": not _is_near(view, edge[0])}
                axes.plot(p.user_time(times), edge, **look)
                drawn.append(edge)
    return drawn


def _is_near(view: tuple[float, float], value: float) -> bool:
    return abs(value - np.mean(view)) <= (0.5 + _NEAR) * (view[1] - view[0])


def _mention_distant(axes: Axes, edges: Sequence[Array]) -> None:
    """A limit that is off the scale is given as a number."""
    low, high = axes.get_ylim()
    above = [np.nanmin(edge) for edge in edges if np.nanmin(edge) > high]
    below = [np.nanmax(edge) for edge in edges if np.nanmax(edge) < low]
    look: dict[str, Any] = {
        "transform": axes.transAxes,
        "fontsize": 8,
        "color": "#444444",
        "zorder": 9,
    }
    if above:
        axes.text(0.01, 0.99, f"↑ limit at {min(above):.4g}", va="top", **look)
    if below:
        axes.text(0.01, 0.01, f"↓ limit at {max(below):.4g}", va="bottom", **look)


def _leader_panel(axes: Axes, scene: Scene, index: int) -> None:
    p, times = scene.problem, around(scene.strategy.breaks)
    values = scene.strategy(times)[:, index]
    axes.plot(p.user_time(times), values, **style("strategy"))
    sides = (p.leader.lower[index], p.leader.upper[index])
    bounds = [np.full(len(scene.times), side) for side in sides if math.isfinite(side)]
    view = extent(values, least=0.1 * scene.scaling.input_unit[index])
    _finish_input(axes, scene, p.x.numel() + index, view, bounds)
    axes.set_ylabel(f"{p.leader.names[index]}\n(leader)", **PLAIN)


def _follower_panel(axes: Axes, scene: Scene, index: int) -> None:
    p, name = scene.problem, scene.problem.follower.names[index]
    for role, reply in scene.replies:
        times = p.user_time(around(reply._play.states.breaks))
        axes.plot(times, reply[name](times), **style(role))
    sides = Batch([p.d], [p.follower.lower[index], p.follower.upper[index]])
    bounds = [side[:, 0] for side in sides(p.data(scene.scaled_times))]
    view = extent(*bounds, least=1e-3 * np.abs(bounds).max() or 1.0)
    _finish_input(axes, scene, p.x.numel() + p.u.numel() + index, view, bounds)
    axes.set_ylabel(f"{name}\n(follower)", **PLAIN)


def _finish_input(
    axes: Axes, scene: Scene, variable: int, view: tuple[float, float], bounds: Sequence[Array]
) -> None:
    for bound in bounds:
        axes.plot(scene.times, bound, **style("input bounds"))
    both = extent(np.array(view), *bounds)
    # Bounds such as 1e6 stand for "none", and would flatten the input.
    if np.ptp(both) <= 100 * max(np.ptp(view), *np.abs(view)):
        view = both
    edges = _draw_limits(axes, scene, variable, view)
    axes.set_ylim(padded(_widened(view, edges, _NEAR)))
    _mention_distant(axes, [*bounds, *edges])
