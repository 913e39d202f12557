"""Initial conditions on an algebraic variable must lie on the root that is followed.

With z[0] == c, the start is computed from c, and z then from the start. That has to give c again,
for every c that a player may choose.
"""

from __future__ import annotations

import numpy as np

from ...certify.arithmetic import Formula, Interval, Numbers
from ...certify.arithmetic.implicit import are_one_root
from ...errors import ModelError
from ..drafting.draft import Draft, Input
from ..equations.symbolic import column, symbols_in
from .boxes import Box

_CELLS = 1024
"""The players' choices are split into about this many cells, to enclose the roots tightly."""


@np.errstate(all="ignore")
def check_pinned_roots(draft: Draft, boxes: dict[Input, Box]) -> None:
    for pin in draft.root_pins:
        block, n = pin.block, pin.block.size
        parts = column([pin.values, *block(pin.operands), block.split(pin.operands)[0]])
        inputs = [item for item in boxes if item.symbol.element_hash() in symbols_in(parts)]
        cells = _grid([boxes[item] for item in inputs])
        numbers, symbols = Numbers(), column(item.symbol for item in inputs)
        formula = Formula(numbers.hidden(parts, symbols), symbols, numbers)
        ranges = formula.range(cells, (len(cells[0].low) if cells else 1,))[:, :, 0]
        if not are_one_root(block, ranges[:, :n], ranges[:, n : 2 * n], ranges[:, 2 * n :]):
            names = ", ".join(item.choice.name for item in inputs)
            remedy = f"Bound {names} more tightly" if inputs else "Let them agree on one root"
            raise ModelError(
                f"The initial conditions on {', '.join(block.unknowns)} are not shown to lie on "
                f"one regular root of {', '.join(block.equations)}. {remedy}."
            )


def _grid(boxes: list[Box]) -> list[Interval]:
    """Return cells that cover the product of the boxes, as one interval array for each box."""
    count = int(_CELLS ** (1 / max(len(boxes), 1)))
    edges = [np.linspace(float(box.lower), float(box.upper), count + 1) for box in boxes]
    places = np.indices((count,) * len(boxes))
    return [Interval(e[k.ravel()], e[k.ravel() + 1]) for e, k in zip(edges, places, strict=True)]
