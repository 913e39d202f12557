"""Reads what look-ups and plots need and the game does not. Nothing here refuses a model."""

from __future__ import annotations

from ...problem.description import Glossary, Problem
from ..forms.form import Form
from ..model.inventory import Inventory
from ..rows.collection import Rows
from .expressions import ExpressionReader
from .units import read_units, time_unit


def read_glossary(inventory: Inventory, rows: Rows, problem: Problem) -> Glossary:
    order = {name: place for place, name in enumerate(problem.outputs)}

    def variables(form: Form) -> tuple[str, ...]:
        integrands = (rows.integrands[name] for name in form.names() & rows.integrands.keys())
        names = form.names().union(*(each.names() for each in integrands))
        return tuple(sorted(names & order.keys(), key=order.__getitem__))

    conditions = {each.name for each in problem.limits + problem.rules}
    reader = ExpressionReader(inventory)
    expressions, unread = reader.run()
    return Glossary(
        units=read_units(inventory, {name: reader.members[name] for name in expressions}),
        time_unit=time_unit(inventory),
        objective=variables(rows.objective),
        constraints={
            r.name: variables(r.form) for r in rows.path + rows.point if r.name in conditions
        },
        expressions=expressions,
        unread=unread,
    )
