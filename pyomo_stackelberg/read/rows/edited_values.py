"""Params of a Block, and Expressions, that were changed at every point after their rules ran.

Between the points a rule gets what their own rules build. Comparing its rows at the points does
not show the change if it has none there, or if a factor happens to be zero there.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from ...errors import ModelError
from ..forms.canonical import UnreadableError
from ..forms.form import equivalent
from ..time.evaluation import Evaluator


def refuse_edited_values(evaluator: Evaluator) -> None:
    """Refuse each such Param or Expression that differs from its rule at every point."""
    inventory = evaluator.inventory
    edits: Counter[str] = Counter()
    sizes: dict[str, int] = {}
    for anchor in inventory.anchors:
        if anchor.ctype in (pyo.Block, pyo.Expression):
            _, time_set = inventory.locate.time_index(anchor) or (0, inventory.time)
            for index, held in evaluator.probe.members_in_use(anchor).items():
                evaluator.at_point(inventory.locate.entry(anchor, index)[1])
                names = list(_edited(evaluator, held, anchor[index]))
                edits.update(names)
                sizes |= dict.fromkeys(names, len(time_set))
    for name, count in edits.items():
        if count == sizes[name]:
            raise ModelError(
                f"{name} was changed at the points of {inventory.time.name}, which does not say "
                "what it is between them. Change its rule, or let that use a mutable Param that "
                "is declared outside any Block indexed by time."
            )


def _edited(evaluator: Evaluator, held: Any, rebuilt: Any) -> Iterator[str]:
    """Yield the names of the values that differ between a held member and its rebuilt copy."""
    ours, theirs = _values(evaluator, held), _values(evaluator, rebuilt)
    for name in ours.keys() & theirs.keys():
        try:
            forms = [evaluator.canonical.expression(each[name]) for each in (ours, theirs)]
        except (UnreadableError, ArithmeticError, ValueError):
            continue  # No row that was read can hold it.
        if not equivalent(*forms):
            yield name


def _values(evaluator: Evaluator, member: Any) -> dict[str, Any]:
    locate = evaluator.inventory.locate
    if member.ctype is pyo.Expression:
        return {locate(member)[0]: member}
    return {
        locate.entry(component, index)[0]: value
        for component in member.component_objects((pyo.Param, pyo.Expression))
        if not component.is_reference()
        for index, value in component._data.items()
    }
