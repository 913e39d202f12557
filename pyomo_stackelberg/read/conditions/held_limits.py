"""Limits along the path that hold only an input's held values, as limits on those constants."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..drafting.draft import Draft, Requirement, identities
from ..equations.symbolic import column, symbols_in


def limit_held_values(draft: Draft, names: Collection[str]) -> None:
    """Split each such limit by piece, so that a bound on the input bounds each held value.

    `names` are the names of the pieces.
    """
    held = identities([item for item in draft.inputs if item.choice.name in names])
    constants = identities([item for item in draft.inputs if not item.timed])
    requirements = []
    for item in draft.requirements:
        used = symbols_in(item.expression)
        by_piece = _by_piece(draft, item, constants) if item.on_path and used & held else None
        requirements += by_piece or [item]
    draft.requirements = requirements


def _by_piece(draft: Draft, item: Requirement, constants: set[int]) -> list[Requirement] | None:
    """Return a requirement for each distinct piece, or None unless it is stepwise constant."""
    symbols, series = draft.data.select(item.expression)
    is_stepwise = not series.degree and not draft.data.errors(symbols, series.breaks).any()
    if not is_stepwise or not symbols_in(item.expression) <= constants | symbols_in(symbols):
        return None
    pair, found = column([item.expression, item.allowance]), {}
    for piece, (low, high) in enumerate(pairwise(draft.data.breaks)):
        if item.applies is None or item.applies[piece]:
            values = series(np.array((low + high) / 2)).tobytes()
            if values not in found:
                expression, allowance = draft.data.at(pair, (low + high) / 2).elements()
                found[values] = replace(
                    item, expression=expression, allowance=allowance, on_path=False, applies=None
                )
    return list(found.values())
