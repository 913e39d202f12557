"""The plain bounds of each player's variables."""

from __future__ import annotations

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ...errors import ModelError
from ...problem.piecewise import Array
from ...problem.tape import holds_implicit
from ..drafting.draft import Draft, Input, Requirement, identities
from ..equations.symbolic import Substitution, column, symbols_in
from ..forms.cancellation import ROUNDING
from ..model.faults import for_each
from ..tracing.discs import EPSILON

_OVERSHOOT = 0.02
"""The share of its range by which a function is guessed to exceed its samples."""


@dataclass
class Box:
    """A variable's bounds: `sides[1]` bounds it from above, and `sides[-1]` its negative."""

    sides: dict[int, ca.SX] = field(default_factory=lambda: {1: ca.SX.inf(), -1: ca.SX.inf()})

    @property
    def lower(self) -> ca.SX:
        return 0 - self.sides[-1]

    @property
    def upper(self) -> ca.SX:
        return self.sides[1]

    def is_open(self, sign: int) -> bool:
        return bool(self.sides[sign].is_constant() and np.isinf(float(self.sides[sign])))


def ceiling(samples: Array) -> float:
    """Guess a number above a smooth function, from dense samples by piece."""
    return float((samples.max(axis=1) + _OVERSHOOT * np.ptp(samples, axis=1)).max())


def extract_boxes(draft: Draft) -> dict[Input, Box]:
    """Return each variable's box, and remove the requirements that the boxes imply."""
    inputs = {item.symbol.element_hash(): item for item in draft.inputs}
    variables = inputs.keys() | identities(draft.states)
    found: dict[tuple[Input, int], dict[Requirement, ca.SX]] = {}
    for requirement in draft.requirements:
        held = symbols_in(requirement.expression) & variables
        item = inputs.get(held.pop()) if len(held) == 1 else None
        if item is None or requirement.followers != (item in draft.follower):
            continue
        slope = ca.jacobian(requirement.expression, item.symbol)
        if slope.is_constant() and float(slope) != 0 and not holds_implicit(requirement.expression):
            offset = ca.substitute(requirement.expression, item.symbol, ca.SX(0))
            sign = 1 if float(slope) > 0 else -1
            found.setdefault((item, sign), {})[requirement] = -offset / abs(float(slope))
    boxes = {item: Box() for item in inputs.values()}
    absorbed: set[Requirement] = set()
    for (item, sign), bounds in found.items():
        boxes[item].sides[sign], implied = _tightest(draft, item, bounds)
        absorbed.update(implied)
    draft.requirements = [item for item in draft.requirements if item not in absorbed]
    for_each(
        boxes, lambda item: _refuse_empty(draft, item, boxes[item]), lambda item: item.choice.name
    )
    return boxes


def _tightest(
    draft: Draft, item: Input, bounds: dict[Requirement, ca.SX]
) -> tuple[ca.SX, list[Requirement]]:
    """Return one side of a box, and those of `bounds` that it implies."""
    expressions, data = list(bounds.values()), draft.data
    if all(bound.is_constant() for bound in expressions):
        return min(expressions, key=float), list(bounds)
    samples = np.moveaxis(data.sample(column(expressions)), -1, 0)
    if item.timed and item in draft.follower:
        best = int(samples.mean(axis=(1, 2)).argmin())
        side, level = expressions[best], samples[best]
    else:
        level = samples.min()
        if item.timed:
            peaks = data.maxima(column(expressions)).max(axis=0)
            level = np.maximum(list(map(ceiling, samples)), peaks).min()
        side = ca.SX(float(level))
    # A bound that the side comes close to stays a condition.
    implied = [
        requirement
        for (requirement, bound), values in zip(bounds.items(), samples, strict=True)
        if bound is side
        or (np.all(level <= -ceiling(-values)) and data.maxima(side - bound).max() <= 0)
    ]
    return side, implied


def _excess(draft: Draft, box: Box, sign: int) -> tuple[Array, Array]:
    """Return by piece the largest value of `sign` times the width, and the sides' largest size."""
    width, sides = box.upper - box.lower, [box.lower, box.upper, -box.lower, -box.upper]
    if box.lower.is_constant() and box.upper.is_constant():
        return np.array([sign * float(width)]), np.array([max(map(float, sides))])
    peaks = draft.data.maxima(column([sign * width, *sides]))
    return peaks[:, 0], np.nan_to_num(peaks[:, 1:], posinf=0.0).max(axis=1)


def _refuse_empty(draft: Draft, item: Input, box: Box) -> None:
    if not box.is_open(1) and not box.is_open(-1):
        overlap, size = _excess(draft, box, -1)
        error = draft.data.fit_errors(box.upper - box.lower, column(box.sides.values()))
        if not (overlap <= ROUNDING * size + error).all():
            raise ModelError(
                f"The bounds and constraints on {item.choice.name} leave it no value: its lower "
                "bound exceeds its upper bound. Widen them."
            )


def pin_powerless(draft: Draft, boxes: dict[Input, Box]) -> None:
    """Replace each of the follower's variables whose bounds coincide by that value."""
    values = Substitution()
    for item in draft.follower:
        box = boxes[item]
        if not box.is_open(1) and not box.is_open(-1):
            width, size = _excess(draft, box, 1)
            if (width <= 2 * EPSILON * size).all():
                values.define(item.symbol, box.upper)
    draft.follower = [item for item in draft.follower if item.symbol not in values]
    draft.rewrite(values)
