"""Turns what a rule returns into forms, and what it raises into a ModelError."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyomo.environ as pyo

from ...errors import ModelError
from ..forms.canonical import Canonicaliser, UnreadableError, number_of
from ..forms.form import NOW, Form, Ref
from ..model.families import Family, Hold, is_fixed_throughout
from ..model.inventory import Inventory
from ..model.names import member_name
from ..tracing.stand_in import as_number, value_of
from .parameters import is_uniform, same_value
from .probing import Probe
from .tables import fails_between_points, interpolant, table_fault


@contextmanager
def blaming(name: str, time: Any = None) -> Iterator[None]:
    """Turn any failure in the block into a ModelError that names the component and the time."""
    try:
        yield
    except ModelError:
        raise
    except UnreadableError as error:
        raise ModelError(f"{name} {error}") from None
    except RecursionError:
        raise ModelError(
            f"{name} is nested too deeply. Define some of its parts as Vars, each with an equality."
        ) from None
    except Exception as error:
        reason = " ".join(str(error).split())
        when = f" at t = {time:.6g}" if isinstance(time, (int, float)) else ""
        raise ModelError(
            f"{name} cannot be evaluated{when} ({type(error).__name__}: {reason}). "
            f"{_advice(error, timed=time is not None)}"
        ) from error


def _advice(error: Exception, timed: bool) -> str:
    if not timed or isinstance(error, ArithmeticError):
        return "Give every Param and fixed variable that it uses a finite value."
    if ".ord(" in str(error):
        return (
            "It asks for a neighbouring point, which couples two times. Use a DerivativeVar. Only "
            "an input may be held equal to its neighbour."
        )
    return (
        "A rule must work at every time of the horizon: interpolate data rather than looking "
        "time up, as interpolation= in the Game does for a Param or a dict of times. Use no other "
        "time than its own, and name no other model's components."
    )


class Evaluator:
    """Reads expressions as forms at a chosen time. It works only while the probe is open."""

    def __init__(self, inventory: Inventory, probe: Probe) -> None:
        self.inventory, self.probe = inventory, probe
        self.canonical = Canonicaliser(self._resolve, inventory.is_total)
        self.integrals: dict[str, Any] = {}
        """The Integrals that have been met so far."""
        self.data: dict[str, Callable[[Any], float]] = {}
        """The variables that are fixed at all times, as functions of time."""
        self._root = inventory.model.model()
        self._on_path = False
        for name, family in inventory.variables.items():
            if hold := inventory.holds.get(name):
                if all(piece.member.fixed for piece in hold.pieces):
                    self.data[name] = partial(_held_value, hold)
            elif is_fixed_throughout(family) and name not in inventory.derivatives:
                with blaming(f"The fixed variable {name}"):
                    self.data[name] = self._fixed_function(family)

    def on_path(self, time: Any) -> None:
        """Move to a time that stands for those around it, so that its variables are at NOW."""
        self.probe.move_to(time)
        self._on_path = True

    def at_point(self, time: float | None) -> None:
        self.probe.move_to(time)
        self._on_path = False

    def check_sum_in_rule(self, member: Any, name: str) -> None:
        """Note a sum over the time points in the timeless row or objective just read."""
        for item in (member, *self.canonical.named.values()):
            component = item.parent_component()
            rule = getattr(component, "_rule", None) or getattr(component, "rule", None)
            if rule is None or isinstance(component, (pyo.ConstraintList, pyo.ObjectiveList)):
                continue
            run = partial(rule, component.parent_block(), item._index)
            for time_set in self.inventory.time_sets:
                if self.probe.visits_new_points(run, time_set):
                    note_sum_over_points(name, time_set, self.inventory)

    def _resolve(self, leaf: Any) -> Ref | float:
        inventory = self.inventory
        name, time = inventory.locate(leaf)
        family = inventory.variables.get(name)
        if family is None or family.anchor is not leaf.parent_component():
            self._check_belongs(leaf, name, time)
        if not leaf.is_variable_type():
            if self._on_path or time is not None:
                raise UnreadableError(
                    f"uses the Integral {name} at each time, which couples two times. Add a state "
                    "whose derivative is the integrand."
                )
            self.integrals[name] = leaf
            return Ref(name, inventory.points[-1])
        if family is None:
            return fixed_value(leaf) if leaf.fixed else Ref(name, None)
        if name in self.data:
            return self.data[name](time)
        if self._on_path and _is_now(time, self.probe.now):
            return Ref(name, NOW)
        if self._on_path and time != inventory.points[0]:
            raise UnreadableError(
                f"uses {name} at another time than its own, which couples two times. Write the "
                "link as an ODE, and a sum over time as an Integral."
            )
        return Ref(name, time)

    def _check_belongs(self, leaf: Any, name: str, time: Any) -> None:
        known = self.inventory.scalars if time is None else self.inventory.variables
        if leaf.model() is not self._root:
            raise UnreadableError(
                f"uses {name} of another model, as the rules of a clone do if they name the "
                "original. Use the rule's first argument, or pass the original model."
            )
        if leaf.is_variable_type() and name not in known:
            raise UnreadableError(
                f"uses {name}, which the model does not hold at its own time points. Declare it "
                "for all times, over finite sets."
            )

    def _fixed_function(self, family: Family) -> Callable[[Any], float]:
        """Return the function of time that a variable which is fixed throughout stands for."""
        values = {time: fixed_value(member) for time, member in family.members.items()}

        def by_rule(time: Any) -> Any:
            if family.route:
                member = self.probe.member(family, time)
                return member.value if member is not None and member.fixed else None
            rule = family.anchor._rule_init
            if rule is None or rule.constant() or rule.contains_indices():
                return None
            value = rule(family.anchor.parent_block(), family.index(time))
            return None if value is None else number_of(value)

        def following(time: Any) -> float:
            value = by_rule(time)
            if value is None:
                raise partly_fixed(family.name)
            return as_number(value)

        ruled = all(same_value(value, by_rule(time)) for time, value in values.items())
        if ruled and not fails_between_points(by_rule, family):
            return following
        if not ruled and is_uniform(values.values()):
            constant = next(iter(values.values()))
            return lambda time: constant
        fixed = f"fixed to different values at the points of {family.time.name}, which does not say"
        fault = table_fault(
            f"{{}} is {fixed} what it is between them.",
            f"{{}} are {fixed} what they are between them.",
            "declare each with initialize=rule before fix(), with a rule that works at any time.",
        )
        return interpolant(self.inventory, family.name, values, fault)


def _held_value(hold: Hold, time: Any) -> float:
    return fixed_value(hold.piece_at(time).member)


def _is_now(time: Any, now: Any) -> bool:
    return time is now or bool(value_of(time) == value_of(now))


def fixed_value(member: Any) -> float:
    if member.value is None or not math.isfinite(value_of(member.value)):
        raise ModelError(
            f"{member_name(member)} is fixed to {member.value}. Fix it to a finite number."
        )
    return as_number(member.value)


def fixing_row(member: Any, ref: Ref) -> Form:
    """Return the equality that gives `ref` the value of a fixed member."""
    return Form(-fixed_value(member), {ref: 1.0})


def note_sum_over_points(name: str, time_set: Any, inventory: Inventory) -> None:
    """Note that a sum is read as written, or refuse it if the set has only its two ends.

    Such a set has yet to be discretised, so its points are not sample times.
    """
    subject = f"{name} is a sum over the points of {time_set.name}"
    if len(time_set) == 2:
        raise ModelError(
            f"{subject}, so its value depends on the grid. Use an Integral. If you mean these "
            "times only, add one more point to the ContinuousSet."
        )
    inventory.notes.append(f"{subject}, and is read as written, at these {len(time_set):,} times.")


def partly_fixed(name: str) -> ModelError:
    return ModelError(
        f"{name} is fixed on only a part of the horizon. Give it bounds that coincide there, or "
        "fix it throughout."
    )
