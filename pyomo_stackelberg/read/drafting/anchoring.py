"""Chooses the branch of each root: the one that the model's values lead to, at the start."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ...errors import ModelError
from ...problem.implicit import ImplicitBlock
from ..equations.branches import Branch, Branches
from ..equations.symbolic import Substitution, column, symbols_in
from .draft import Draft

_PUSHES = (0.0, 0.01)
"""Many roots are singular on a bound. A value there is then moved inside, as IPOPT does."""


def _initial_value(member: Any, push: float) -> float:
    """Return a variable's value within its bounds, moved inside by `push` if it is on one.

    Without a value, it is the middle of the bounds, or else what is nearest to 0.
    """
    lower, upper = (None, None) if member is None else member.bounds
    low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
    value = getattr(member, "value", None)
    if value is None:
        value = (low + high) / 2 if math.isfinite(high - low) else 0.0
    if low < value < high:
        return float(value)
    end, inwards = (low, 1) if value <= low else (high, -1)
    return end + inwards * push * min(max(abs(end), 1), high - low)


def anchor_roots(draft: Draft, branches: Branches, constants: Callable[[ca.SX], ca.SX]) -> None:
    """Give numbers to the draft's anchors. `constants` substitutes initial values and scalars."""
    if not branches.known:
        return
    anchors = _Anchoring(draft, branches, constants).run()
    draft.root_pins = [pin.changed(constants).changed(anchors) for pin in draft.root_pins]
    draft.rewrite(anchors)
    left = symbols_in(column([draft.expressions(), *(pin.operands for pin in draft.root_pins)]))
    for branch in branches.known.values():
        if symbols_in(branch.anchor) & left:
            raise ModelError(
                f"{branch.block} is needed at an instant at which it has other terms than just "
                "beside it, so nothing says which root is meant there. Move what needs it off that "
                "instant, or keep the equation's coefficients from being 0 or 1 there."
            )


class _Anchoring:
    def __init__(
        self, draft: Draft, branches: Branches, constants: Callable[[ca.SX], ca.SX]
    ) -> None:
        self._draft, self._branches, self._constants = draft, branches, constants
        self._anchors = Substitution()
        self._starts = Substitution((state.symbol, state.start) for state in draft.states)

    def run(self) -> Substitution:
        waiting = [branch for branch in self._branches.known.values() if branch.at_start]
        while waiting:
            if not (done := [branch for branch in waiting if self._anchor(branch)]):
                raise ModelError(
                    f"The start of the game depends on the root of {waiting[0].block}, and that on "
                    "the start. Give each state's initial value directly."
                )
            waiting = [branch for branch in waiting if branch not in done]
        return self._anchors

    def _at_start(self, branch: Branch, push: float) -> ca.SX:
        """Return the block's coefficients at the start, followed by a guess at its root."""
        draft, members, inputs = self._draft, self._branches.members, Substitution()
        for item in draft.inputs:
            inputs.define(item.symbol, _initial_value(members.get(item.choice.variable), push))
        pinned = (pin.values for pin in draft.root_pins if pin.block is branch.block)
        own = (_initial_value(members.get(name), push) for name in branch.block.unknowns)
        parts = self._constants(column([branch.coefficients, next(pinned, column(own))]))
        return ca.densify(self._anchors(inputs(draft.data.at(self._starts(parts), 0.0))))

    def _anchor(self, branch: Branch) -> bool:
        """Anchor a branch and return True, or return False if it needs another's anchor first."""
        block, guesses = branch.block, []
        for push in _PUSHES:
            if ca.symvar(known := self._at_start(branch, push)):
                return False
            numbers = ca.evalf(known).nonzeros()
            p0, guess = numbers[: block.coefficients], numbers[block.coefficients :]
            anchor = p0 + block.estimate([*p0, *p0, *guess])
            if np.isfinite(anchor).all():
                for symbol, value in zip(branch.anchor.elements(), anchor, strict=True):
                    self._anchors.define(symbol, value)
                return True
            guesses.append(guess)
        raise _no_root(block, guesses[0])


def _no_root(block: ImplicitBlock, guess: list[float]) -> ModelError:
    values = ", ".join(f"{n} = {v:g}" for n, v in zip(block.unknowns, guess, strict=True))
    subject = "The algebraic loop" if block.size > 1 else "The equation"
    return ModelError(
        f"{subject} {', '.join(block.equations)} cannot be solved at the start: from {values}, no "
        "root is reached at which it is regular. Assign initial values near the root that is "
        "meant, to the inputs too. If it is singular at that root, the model starts on a fold or "
        "has an index above 1."
    )
