"""Asks the checker whether the variables that the dynamics do not read have a value.

An explicit definition such as y = sqrt(x) is substituted. If no rate holds it, the tubes exist
whether or not y does. Such a variable is often a ratio that is 0 / 0 at the start, and the
guarantee holds for all other variables, so it is named as an assumption and not refused.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...certify import Enclosure, Witness
from ...deadline import UNLIMITED
from ...problem import Condition
from ...problem.description import When
from ...problem.tape import SYMBOLIC, Tape, operands_of

_PARTIAL = ("inv", "sqrt", "log", "tan", "asin", "acos", "acosh", "atanh")
"""These operations are undefined for some real numbers, as are some quotients and powers."""


def _is_partial(tape: Tape, step: Sequence[Any]) -> bool:
    if step[0] not in ("div", "pow", "constpow"):
        return step[0] in _PARTIAL
    kind, value, *_ = tape.steps[step[2]]
    return kind != "number" or (value == 0 if step[0] == "div" else value < 0 or value % 1 != 0)


def _partial_steps(tape: Tape) -> list[frozenset[int]]:
    """Return for each result the partial operations that it holds."""
    held: list[frozenset[int]] = []
    for k, step in enumerate(tape.steps):
        own = frozenset([k] * _is_partial(tape, step))
        held.append(own.union(*(held[each] for each in operands_of(step))))
    return [held[k] for k in tape.results]


@np.errstate(all="ignore")
def unproved_variables(enclosure: Enclosure, witness: Witness) -> list[str]:
    """Return the user's variables that are not proved to have a value under every legal reply."""
    game = enclosure.checker.game
    p, variables = game.problem, game.variables
    tape = Tape.record(variables, ca.vertcat(*p.outputs.values(), p.rate)).merged()
    held = _partial_steps(tape)
    proved = frozenset[int]().union(*held[len(p.outputs) :])
    unproved = {name: steps - proved for name, steps in zip(p.outputs, held, strict=False)}

    def undefined(steps: list[int], when: When) -> set[int]:
        """Prove all steps at once, and halve the list where that fails."""
        if not steps:
            return set()
        values = Tape(tape.steps, steps).replay(variables.elements(), SYMBOLIC)
        # The factors differ, so that no two terms cancel.
        total = ca.SX(sum(factor * value for factor, value in enumerate(values, 2)))
        one_sided = game.reads(total, tuple(game.sides))
        if not one_sided and enclosure.root(Condition("", total, when), witness, UNLIMITED).met:
            return set()
        half = len(steps) // 2
        return undefined(steps[:half], when) | undefined(steps[half:], when) if half else {*steps}

    names: list[str] = []
    final = [name for name in p.outputs if name in p.final_outputs]
    groups: dict[When, list[str]] = {"path": [n for n in p.outputs if n not in final], "end": final}
    for when, group in groups.items():
        failed = undefined(sorted({step for name in group for step in unproved[name]}), when)
        names += [name for name in group if unproved[name] & failed]
    return names
