"""The model's named Expressions at all times, each as a function of the user's variables."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from ...errors import ModelError
from ...problem.description import NamedExpression
from ..equations.data_table import DataTable
from ..equations.symbolic import column
from ..forms.canonical import Parts, UnreadableError
from ..forms.form import NOW, Form, equivalent
from ..model.families import Family
from ..model.faults import Fault, Faults
from ..model.inventory import Inventory
from ..model.names import without_time
from ..rows.odd_instants import odd_instants
from ..time.evaluation import Evaluator, blaming
from ..time.memory import refuse_memory
from ..time.paths import Paths
from ..time.probing import Probe
from ..time.source import Source, block_of

_VALUE = "value"


def _inside(block: Any, route: tuple[Any, ...] = ()) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Yield the Expressions in a block and below it, each with the route to it."""
    for component in block.component_objects((pyo.Expression, pyo.Block), descend_into=False):
        for index, member in () if component.is_reference() else component.items():
            own = (*route, (component.local_name, index))
            yield from _inside(member, own) if component.ctype is pyo.Block else [(member, own)]


def _families(inventory: Inventory) -> dict[str, Family]:
    """Return the Expressions that vary in time, by name.

    In a Block that is indexed by time, only the members at the `_compared` times are listed.
    """
    found: dict[str, Family] = {}
    for anchor in inventory.anchors:
        if anchor.ctype is pyo.Expression and (timed := inventory.locate.time_index(anchor)):
            for index, member in anchor.items():
                name, time = inventory.locate.entry(anchor, index)
                rest = without_time(index, timed[0])
                found.setdefault(name, Family(name, anchor, *timed, rest)).members[time] = member
    for above in inventory.blocks.values():
        for time in _compared(above):
            for member, route in _inside(above.members[time]):
                name = inventory.locate(member)[0]
                found.setdefault(name, above.part(name, route)).members[time] = member
    return found


def _compared(family: Family) -> list[float]:
    """Return two times, which suffice to show an edit of all members after the rule ran."""
    times = sorted(family.members)
    return list(dict.fromkeys(times[len(times) // 2 :][:1] + times[-1:]))


class _Refusals(Faults):
    """Raises each fault at once, since a table with a fault would be read as another function."""

    def add(self, fault: Fault, name: str) -> None:
        raise ModelError(fault.describe([name]))


class ExpressionReader:
    def __init__(self, inventory: Inventory) -> None:
        self._inventory, self._families = copy(inventory), _families(inventory)
        self._inventory.faults = _Refusals()
        plain = (each for each in inventory.timeless if each.ctype is pyo.Expression)
        self._timeless = {inventory.locate(m)[0]: m for each in plain for m in each.values()}
        self.members = self._timeless | {
            name: family.members[_compared(family)[-1]] for name, family in self._families.items()
        }
        """One member of each Expression."""
        self._read: dict[str, NamedExpression] = {}
        self._unread: dict[str, str] = {}

    def run(self) -> tuple[dict[str, NamedExpression], dict[str, str]]:
        """Return the Expressions that can be read, and the reason why each other cannot."""
        if not self.members:
            return {}, {}
        try:
            with (probe := Probe(self._inventory)).open():
                self._evaluator = Evaluator(self._inventory, probe)
                # The game has read the fixed variables already, so they stay variables here.
                self._evaluator.data.clear()
                self._read_timeless()
                self._read_paths(self._unedited())
        except ModelError as error:
            return {}, dict.fromkeys(self.members, str(error))
        return self._read, self._unread

    def _form(self, name: str, member: Any, time: Any = None) -> Form:
        with blaming(name, time):
            if member is None:
                raise UnreadableError("does not exist at all times.")
            return self._evaluator.canonical.expression(member)

    def _read_timeless(self) -> None:
        self._evaluator.at_point(None)
        for name, member in self._timeless.items():
            try:
                self._read[name] = _named(self._form(name, member))
            except ModelError as error:
                self._unread[name] = str(error)

    def _rebuilt(self, family: Family, time: Any) -> Parts:
        with blaming(family.name, time):
            member = self._evaluator.probe.member(family, time)
        return {_VALUE: self._form(family.name, member, time)}

    def _unedited(self) -> list[Source]:
        """Return a source for each Expression whose members are still what its rule gives."""
        sources = []
        for name, family in self._families.items():
            try:
                for time in _compared(family):
                    self._evaluator.at_point(time)
                    held = self._form(name, family.members[time], time)
                    if not equivalent(held, self._rebuilt(family, time)[_VALUE]):
                        raise ModelError(f"{name} is not what its rule gives now.")
            except ModelError as error:
                self._unread[name] = str(error)
            else:
                along = partial(self._rebuilt, family)
                sources.append(Source(name, "constraint", along, block=block_of(family)))
        return sources

    def _read_paths(self, sources: list[Source]) -> None:
        """Read all sources at once, which builds each Block only once, or else in halves."""
        try:
            paths = Paths(self._evaluator, sources)
            refuse_memory(self._evaluator, paths, {})
        except ModelError as error:
            if len(sources) > 1:
                self._read_paths(sources[: len(sources) // 2])
                self._read_paths(sources[len(sources) // 2 :])
            else:
                self._unread |= {source.name: str(error) for source in sources}
            return
        for source in sources:
            form = paths.of[source][_VALUE].form
            named = _named(form, paths.fit.series.breaks, paths.is_sampled(source))
            try:
                self._read[source.name] = replace(named, moments=self._moments(paths, source))
            except ModelError as error:
                self._unread[source.name] = str(error)

    def _moments(self, paths: Paths, source: Source) -> dict[float, NamedExpression]:
        """Return the Expression at each instant at which it differs from its path."""
        held, members = {}, self._families[source.name].members
        for time in members.keys() & {*self._inventory.own_points}:
            self._evaluator.at_point(time)
            held[time] = {_VALUE: self._form(source.name, members[time], time)}
        odd = odd_instants(self._evaluator, paths, source, _VALUE, held)
        return {paths.place(time): _named(odd[time][0].moved(time, NOW)) for time in sorted(odd)}


def _named(form: Form, breaks: ArrayLike = (0.0, 1.0), sampled: bool = False) -> NamedExpression:
    table = DataTable(np.asarray(breaks))
    symbols = {ref: ca.SX.sym(ref.name) for ref in form.refs()}
    value = ca.SX(sum(form.summands(symbols.__getitem__, table.number, ca)))
    d, data = table.select(value)
    variables = tuple(
        (name, None if time in (NOW, None) else float(time)) for name, time in symbols
    )
    errors = table.errors(d, data.breaks)
    return NamedExpression(variables, column([*symbols.values(), d]), value, data, errors, sampled)
