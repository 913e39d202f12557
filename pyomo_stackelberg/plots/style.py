"""What the pictures share: colours, the title, the legend, and a Figure that notebooks show."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..lookups import ResultView

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text that holds a user's name gets these settings, so that a $ is not read as mathematics."""
_BELOW: Any = "outside lower center"

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_BLUE, _ORANGE, _GREEN, _RED, _PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
_REPLY = {"color": _ORANGE, "linewidth": 2.2, "zorder": 5}
_STYLES: dict[str, dict[str, Any]] = {
    "backward tube": {"facecolor": "#EFEFEF", "edgecolor": "#A8A8A8", "linewidth": 0.8},
    "bounds on all legal replies": {"facecolor": "#C3DFF2", "edgecolor": _BLUE, "linewidth": 1.0},
    "sampled legal replies": {"color": _BLUE, "alpha": 0.35, "linewidth": 0.6, "zorder": 3},
    "best response": _REPLY,
    "a legal reply": _REPLY,
    "trajectory": _REPLY,
    "counterexample": {"color": _RED, "linewidth": 1.8, "linestyle": (0, (4, 1.2)), "zorder": 6},
    "where it breaks": {
        "color": _RED,
        "marker": "X",
        "markersize": 11,
        "markeredgecolor": "white",
        "linestyle": "none",
        "zorder": 8,
        "clip_on": False,
    },
    "strategy": {"color": _GREEN, "linewidth": 2.2, "zorder": 5},
    "leader's limit": {"color": "black", "linewidth": 1.3, "linestyle": "--", "zorder": 4},
    "follower's constraint": {"color": _PURPLE, "linewidth": 1.5, "linestyle": "-.", "zorder": 4},
    "input bounds": {"color": "#666666", "linewidth": 1.0, "linestyle": ":", "zorder": 4},
}


def style(role: str, **changes: Any) -> dict[str, Any]:
    return {"label": role, **_STYLES[role], **changes}


class ResultFigure(Figure):
    """A Figure that notebooks always show. They show a plain one only once pyplot was used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def titled_figure(result: ResultView, width: float, height: float, notes: Sequence[str]) -> Figure:
    """Return an empty figure with the verdict as its title, and `height` left for the panels."""
    title = result._record.headline.capitalize()
    if result.certified and result._record.problem.sense:
        title += f": guaranteed value {result.value:.5g}"
        if result.response:
            title += f", best response {result.response.value:.5g}"
    paragraphs = [title, *([] if result.certified else [result.message]), *notes]
    lines = [line for each in paragraphs for line in textwrap.wrap(each, int(11 * width))]
    figure = ResultFigure(figsize=(width, height + 0.7 + 0.2 * len(lines)), layout="constrained")
    FigureCanvasAgg(figure)
    figure.suptitle("\n".join(lines), fontsize=11, linespacing=1.4, **PLAIN)
    return figure


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    # A temperature should read 303.2, and not 0.2 below a small "+3.03e2".
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 6))


def padded(view: tuple[float, float]) -> tuple[float, float]:
    margin = 0.07 * (view[1] - view[0])
    return view[0] - margin, view[1] + margin


def add_legend(figure: Figure) -> None:
    handles: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles.setdefault(label, handle)
    order = {role: place for place, role in enumerate(_STYLES)}
    if labels := sorted(handles, key=lambda label: order.get(label, len(order))):
        figure.legend(
            [handles[label] for label in labels],
            labels,
            loc=_BELOW,
            ncols=int(figure.get_figwidth() / 2.2),
            frameon=False,
            fontsize=9,
        )
