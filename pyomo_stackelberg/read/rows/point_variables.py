"""Variables that are indexed by time but used only at given times, such as a residual."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from ..forms.form import NOW, Form, Ref
from ..model.inventory import Inventory
from ..model.names import member_name
from .collection import Rows


def split_point_variables(rows: Rows, inventory: Inventory, chosen: Collection[str]) -> None:
    """Make a scalar of each member that is used. `chosen` names the players' variables."""
    # Bounds that are the same at all times can be moved to the points.
    along = [r.form for r in rows.path if r.kind != "bounds" or type(r.form.constant) is not float]
    timed = {name for form in (*along, *rows.integrands.values()) for name in form.names()}
    timed |= {*chosen, *inventory.derivatives, *inventory.derivatives.values()}
    forms = [rows.objective, *(row.form for row in rows.point if row.kind != "bounds")]
    used = [ref for form in forms for ref in form.refs() if ref.name in inventory.variables]
    timed |= {ref.name for ref in used if ref.time not in inventory.variables[ref.name].members}
    members = {r: inventory.variables[r.name].members[r.time] for r in used if r.name not in timed}
    if not members:
        return
    scalars = {ref: Ref(member_name(member), None) for ref, member in members.items()}
    inventory.scalars |= {scalars[ref].name: member for ref, member in members.items()}
    for row in (row for row in rows.path if row.kind == "bounds"):
        for time in (ref.time for ref in scalars if ref.name == row.component):
            if time not in row.gaps:
                label = inventory.label(row.component, time)
                rows.point.append(
                    replace(row, label=label, form=row.form.moved(NOW, time), time=time)
                )

    def renamed(form: Form) -> Form:
        return form.mapped(lambda ref: scalars.get(ref, ref))

    rows.objective = renamed(rows.objective)
    for row in rows.point:
        row.on_path &= Ref(row.component, row.time) not in scalars
        row.form = renamed(row.form)
