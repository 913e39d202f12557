"""The table of how far a solve runs past its `time_limit`, wherever that limit falls."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyomo_stackelberg as ps
from pyomo_stackelberg.models import cart_pole, saponification, spring_chain

from . import published
from .ruled_games import dense_game
from .store import Store

GAMES: dict[str, tuple[Callable[[], ps.Game], dict[str, Any], tuple[float, ...]]] = {
    "IDAES reactor": (saponification.build, {}, (0.2, 2, 5, 9)),
    "cart-pole with feedback": (cart_pole.build, {"feedback": True}, (1, 4, 8)),
    "chain, 48 states": (partial(spring_chain.build, states=48), {}, (1, 6, 20)),
    "problem (26), 8 states": (partial(dense_game, 8), {"method": "simultaneous"}, (4, 10, 20)),
    "air3D, in cells": (published.air3d, {}, (2, 6, 12)),
}
"""Between them, these limits fall in every stage."""


def _overshoots(label: str) -> list[float]:
    build, options, limits = GAMES[label]
    game, found = build(), []
    for limit in limits:
        began = time.perf_counter()
        ps.solve(game, time_limit=limit, **options)
        found.append(time.perf_counter() - began - limit)
    return found


def time_limits(store: Store) -> Iterator[dict[str, Any]]:
    for label, (_, _, limits) in GAMES.items():
        overshoots = store.keep(f"time limits {label}", partial(_overshoots, label))
        yield {
            "Game": label,
            "Limits, s": ", ".join(f"{each:g}" for each in limits),
            "Overshoot, s": ", ".join(f"{max(each, 0):.1f}" for each in overshoots),
        }
