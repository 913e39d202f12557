"""Which variables get a panel if the user names none."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..problem import Array, Condition
from .scene import Scene

_MOST_PANELS = 8
_FEW_STATES = 4
"""A game with no more states than this shows them all."""
_CLOSE = 0.1
"""A constraint is close if its least room is at most this share of what it moves by."""
_STILL = 1e-9
"""A quantity that moves by less than this share of its size counts as constant."""


def telling_variables(scene: Scene) -> list[str]:
    """Choose the variables of a broken limit, then of the objective, then of close constraints."""
    p = scene.problem
    states = list(p.state_names[: p.user_states])
    payoff = Condition("the objective", p.payoff, "end")
    wanted = [name for each in _failing(scene) for name in scene.subjects(each)]
    wanted += scene.subjects(payoff, p.glossary.objective)
    wanted += [name for each in _close(scene) for name in scene.subjects(each)]
    wanted = [name for name in dict.fromkeys(wanted) if name not in scene.inputs]
    chosen = [name for name in wanted if _moves(scene, name)]
    if len(states) <= _FEW_STATES or not chosen:
        others = [name for name in states if not any(scene.is_alike(name, each) for each in chosen)]
        chosen += [name for name in others if _moves(scene, name)] or ([] if chosen else states)
    chosen = chosen[:_MOST_PANELS]
    return sorted(chosen, key=states.index) if set(chosen) <= set(states) else chosen


def _failing(scene: Scene) -> Iterator[Condition]:
    if scene.broken:
        yield scene.broken
    margins = scene.result._record.margins
    for limit in scene.problem.limits:
        worst, allowance = margins.get(limit.name, (0, 0))
        if worst > allowance:
            yield limit


def _close(scene: Scene) -> list[Condition]:
    """Return the constraints that the sampled replies come close to, the closest first."""
    p = scene.problem
    rooms = {each: _room(scene, each) for each in p.limits + p.rules if each.when != "start"}
    return sorted((each for each, room in rooms.items() if room <= _CLOSE), key=rooms.__getitem__)


def _room(scene: Scene, condition: Condition) -> float:
    """Return the least room that the probes leave a constraint, as a share of its movement."""
    values = scene.along_probes(condition.expression)
    if not values.size or not _varies(values):
        return np.inf
    worst = values.max(0)
    movement = max(np.ptp(values[:, scene.settled]), 0.01 * np.ptp(values))
    if condition.when == "end":
        return float(-worst[-1] / movement)
    # A concentration starts on its bound and leaves it, which is no reason to show it.
    left = np.append(np.diff(worst) < 0, False).argmin()
    worst = np.where(condition.applies(scene.scaled_times), worst, -np.inf)[left:]
    return float(-worst.max() / movement)


def _varies(values: Array) -> bool:
    return bool(np.ptp(values) > _STILL * np.abs(values).max())


def _moves(scene: Scene, name: str) -> bool:
    paths = [each[name](scene.times) for each in scene.probes]
    return not paths or _varies(np.array(paths))
