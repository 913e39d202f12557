"""Writes a solution into the user's model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..problem.piecewise import Array
from .game import Game
from .model.walk import take_inventory
from .time.probing import MODEL_LOCK


def load_values(game: Game, value_of: Callable[[str, Array], ArrayLike]) -> None:
    """Set each unfixed variable of the game at the model's own time points.

    `value_of(name, times)` gives an output or one of the follower's constants at the user's times.
    A constant is asked for at the final time, where one that the final state defines is right.
    """
    with MODEL_LOCK:
        problem, inventory = game.read(), take_inventory(game.model)
        end = inventory.points[-1]
        updates: list[tuple[Any, float]] = []
        for name in (*problem.outputs, *problem.follower_constants.names):
            if name in inventory.variables:
                members = inventory.variables[name].members
            elif name in game._scalars:
                members = {end: game._scalars[name]}
            else:
                continue
            free = {time: member for time, member in members.items() if not member.fixed}
            if free:
                values = np.ravel(value_of(name, np.array(list(free), float)))
                updates += zip(free.values(), np.broadcast_to(values, len(free)), strict=True)
        # At a sample time, only the pieces say which side a held input takes.
        chosen = {*problem.leader.names, *problem.follower_constants.names}
        for piece in (piece for hold in game._holds.values() for piece in hold.pieces):
            value = piece.member.value
            if piece.name in chosen:
                value = np.ravel(value_of(piece.name, np.array([end], float)))[0]
            if piece.name in chosen or piece.member.fixed:
                updates += [(each, value) for each in piece.members.values() if not each.fixed]
        # Nothing is written until every value is known, so a failure leaves the model as it was.
        for member, value in updates:
            member.set_value(float(value), skip_validation=True)
