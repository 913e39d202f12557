"""`Result.plot`: checks what was asked for, and picks the picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from ..read.model.names import names_of
from .plot_phase import plot_phase
from .plot_style import titled_figure
from .plot_time import plot_over_time
from .scene import Scene

if TYPE_CHECKING:
    from .result import Result

_MOST_STATES = 8


def plot(result: Result, states: Any, phase: Any, samples: int) -> Figure:
    if states is not None and phase is not None:
        raise ValueError("Give either states or phase, not both.")
    given = states if phase is None else phase
    chosen = None if given is None else _positions(result, given)
    if phase is not None and len(chosen or ()) != 2:
        raise ValueError("phase must be two different states.")
    if result._record.proposal is None:
        return titled_figure(result, 7.5, 0.0, ["There is no strategy to draw."])
    scene = Scene(result, samples)
    chosen = chosen or scene.telling_states(_MOST_STATES)
    return plot_over_time(scene, chosen) if phase is None else plot_phase(scene, chosen)


def _positions(result: Result, keys: Any) -> list[int]:
    """A key may cover several states, as an indexed Var does."""
    listed = keys if isinstance(keys, Sequence) and not isinstance(keys, str) else [keys]
    names = dict.fromkeys(name for key in listed for name in names_of(key))
    known = result.state_names
    if not names:
        raise ValueError(f"Name at least one of the states {', '.join(known)}.")
    for name in names:
        if name not in known:
            raise KeyError(f"{name} is not a state of this game. It has {', '.join(known)}.")
    return [known.index(name) for name in names]
