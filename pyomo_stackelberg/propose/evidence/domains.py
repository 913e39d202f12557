"""Asks the checker whether the variables that the dynamics do not read have a value.

An explicit definition such as y = sqrt(x) is substituted. If no rate holds it, the tubes exist
whether or not y does. Such a variable is often a ratio that is 0 / 0 at the start, and the
guarantee holds for all other variables, so it is named as an assumption and not refused.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from ...certify import Enclosure, Witness
from ...deadline import Deadline, OutOfTime
from ...problem import Array, Condition
from ...problem.tape import SYMBOLIC, Tape

_MOST_INSTANTS = 20
"""A definition that holds at more single instants than this is named without a proof for each."""


@np.errstate(all="ignore")
def unproved_variables(enclosure: Enclosure, witness: Witness, deadline: Deadline) -> list[str]:
    """Return the user's variables that are not proved to have a value under every legal reply.

    Those whose proof is not finished by the `deadline` are among them.
    """
    game = enclosure.checker.game
    p, moments, always = game.problem, game.problem.moments, Condition("a definition", ca.SX(0))

    def exists(times: Condition, value: ca.SX) -> bool:
        deadline.check()
        # No tube encloses the follower's constants, or both sides of a cost.
        if game.reads(value, game.v + tuple(game.sides)):
            return False
        finite = Tape.record(game.variables, value).has_finite_numbers
        return finite and enclosure.root(replace(times, expression=value), witness, deadline).met

    def exists_at(places: Array, value: ca.SX) -> bool:
        return len(places) <= _MOST_INSTANTS and all(
            exists(
                replace(always, windows=((time, time),)),
                ca.substitute(value, moments.symbols, ca.SX(data)),
            )
            for time, data in zip(moments.times[places], moments.data[places], strict=True)
        )

    # The certificate has shown that the rates and the roots of the path exist.
    known = [p.rate, *(z for block, own in p.algebraic_roots().items() for z in block(own))]
    on_path = {name: own for name, own in p.outputs.items() if name not in p.final_outputs}
    final = {name: p.outputs[name] for name in p.final_outputs}
    symbols = ca.vertcat(game.variables, moments.symbols)
    names = _unproved(on_path, known, symbols, partial(exists, always))
    names += _unproved(final, known, symbols, partial(exists, replace(always, when="end")))
    for kind, outputs in enumerate(moments.outputs):
        at_instants = partial(exists_at, np.flatnonzero(moments.kinds == kind))
        names += _unproved(outputs, [*known, *on_path.values()], symbols, at_instants)
    return list(dict.fromkeys(names))


def _unproved(
    outputs: Mapping[str, ca.SX],
    known: Sequence[ca.SX],
    symbols: ca.SX,
    exists: Callable[[ca.SX], bool],
) -> list[str]:
    """Return the outputs with a step that neither `known` holds nor `exists` proves."""
    own = ca.vertcat(ca.SX(0, 1), *outputs.values())
    if not any(Tape.record(symbols, own).partial_steps()):
        return []
    tape = Tape.record(symbols, ca.vertcat(own, *known)).merged()
    held = tape.partial_steps()
    steps = frozenset[int]().union(*held).difference(*held[len(outputs) :])

    def undefined(steps: list[int]) -> set[int]:
        """Prove all steps at once, and halve the list where that fails."""
        values = Tape(tape.steps, steps).replay(symbols.elements(), SYMBOLIC)
        # The factors differ, so that no two terms cancel.
        if exists(ca.SX(sum(factor * value for factor, value in enumerate(values, 2)))):
            return set()
        half = len(steps) // 2
        return undefined(steps[:half]) | undefined(steps[half:]) if half else {*steps}

    try:
        failed = undefined(sorted(steps)) if steps else set()
    except OutOfTime:
        failed = set(steps)
    return [name for name, each in zip(outputs, held, strict=False) if each & failed]
