"""Pictures of a result. `plot` checks what was asked for, and picks the picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from ..lookups import ResultView
from ..read.model.names import names_of
from .choice import telling_variables
from .over_time import plot_over_time
from .phase import plot_phase
from .scene import Scene
from .style import titled_figure


def plot(result: ResultView, states: Any, phase: Any, samples: int) -> Figure:
    if states is not None and phase is not None:
        raise ValueError("Give either states or phase, not both.")
    given = states if phase is None else phase
    chosen = None if given is None else _names(result, given)
    if phase is not None and len(chosen or ()) != 2:
        raise ValueError("phase must be two different variables.")
    if result._record.proposal is None:
        return titled_figure(result, 7.5, 0.0, ["There is no strategy to draw."])
    scene = Scene(result, samples)
    chosen = chosen or telling_variables(scene)
    return plot_over_time(scene, chosen) if phase is None else plot_phase(scene, chosen)


def _names(result: ResultView, keys: Any) -> list[str]:
    """Return the names for `keys`. One key may cover several variables, as an indexed Var does."""
    listed = keys if isinstance(keys, Sequence) and not isinstance(keys, str) else [keys]
    names = dict.fromkeys(name for key in listed for name in names_of(key))
    if not names:
        raise ValueError(f"Name at least one variable, such as {result._frame.names[0]}.")
    return [result._frame.name(name) for name in names]
