"""Rows at the end of a discretised coordinate, where the scheme gives no derivative.

A PDE that is not skipped there only defines that derivative, which nothing else uses. Kept, it
would make a state of a value that a boundary condition gives.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection

from pyomo.dae import DerivativeVar

from ..forms.form import NOW, Ref
from ..model.faults import listed
from ..model.inventory import Inventory
from .collection import Row, Rows


def drop_rows_at_grid_ends(rows: Rows, inventory: Inventory, chosen: Collection[str]) -> None:
    """Remove each ODE that is the only row to hold a derivative in another coordinate.

    `chosen` names the players' variables, which are never taken for such a derivative.
    """
    slopes = {
        n for n, family in inventory.variables.items() if isinstance(family.anchor, DerivativeVar)
    }
    slopes -= {*inventory.derivatives.values(), *chosen, *rows.objective.names()}
    slopes -= {name for form in rows.integrands.values() for name in form.names()}
    users: dict[str, list[Row]] = defaultdict(list)
    for row in (*rows.path, *rows.point) if slopes else ():
        for name in row.form.names() & slopes:
            users[name].append(row)
    dropped: dict[Row, str] = {}
    for name, own in users.items():
        row = own[0]
        alone = own == [row] and row in rows.path and row.equality and row.kind == "constraint"
        # The scheme's own row is what defines the derivative everywhere else.
        if (
            alone
            and row.form.names() & {*inventory.derivatives.values()}
            and not _is_plain_summand(row, dropped.get(row, ""))
        ):
            dropped[row] = name
    rows.path = [row for row in rows.path if row not in dropped]
    for row, name in dropped.items():
        if not _is_plain_summand(row, name):
            rows.assumptions += (f"{row.name} is left out, and taken to be met by some {name}.",)
    if dropped:
        inventory.notes.append(
            f"{listed(row.name for row in dropped)} only define derivatives that the "
            "discretisation leaves open, and are left out."
        )


def _is_plain_summand(row: Row, name: str) -> bool:
    """Return whether the variable occurs only as a constant multiple, so it can meet the row."""
    count = sum(ref.name == name for ref in row.form.refs())
    return count == 1 and isinstance(row.form.linear.get(Ref(name, NOW)), float)
