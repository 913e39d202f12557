"""Which variable is the derivative in time of which."""

from __future__ import annotations

from functools import partial

from pyomo.dae import DerivativeVar

from ...errors import ModelError
from .families import Family
from .inventory import Inventory


def pair_derivatives(inventory: Inventory) -> dict[str, str]:
    """Map each variable's name to that of its derivative.

    A DerivativeVar with `wrt=(t, t)` is paired with the first derivative, which must be declared.
    """
    declared = list(filter(partial(_is_rate, inventory), inventory.variables.values()))
    pairs: dict[str, str] = {}
    for family in sorted(declared, key=lambda f: len(f.anchor.get_continuousset_list())):
        base, index = family.anchor.get_state_var(), family.index(inventory.points[0])
        found = inventory.locate(base[index]) if base.is_reference() else None
        name = (found or inventory.locate.entry(base, index))[0]
        for _ in family.anchor.get_continuousset_list()[1:]:
            if name not in pairs:
                raise ModelError(
                    f"{family.name} is a higher derivative, and {name} has no initial slope. "
                    f"Declare the DerivativeVar of {name} too, and fix its initial value."
                )
            name = pairs[name]
        if name in pairs:
            raise ModelError(
                f"{family.name} and {pairs[name]} are both the derivative of {name}. Keep one."
            )
        pairs[name] = family.name
    return pairs


def _is_rate(inventory: Inventory, family: Family) -> bool:
    """Return whether a variable is a derivative in time, rather than in another coordinate."""
    if not isinstance(family.anchor, DerivativeVar):
        return False
    in_time = set(map(inventory.is_time, family.anchor.get_continuousset_list()))
    if len(in_time) > 1:
        raise ModelError(
            f"{family.anchor.name} is a derivative in time and in another coordinate. Declare "
            "it as the derivative in the coordinate of a derivative in time."
        )
    return in_time.pop()
