"""Resolves the `leader` and `follower` arguments into what each player chooses."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from pyomo.network.port import PortData

from ...errors import ModelError
from .families import is_fixed_throughout
from .faults import Fault, for_each
from .inventory import Inventory
from .names import member_name, members_of

logger = logging.getLogger(__name__)
_FIXED = "%s is fixed, so the %s does not choose it."
_SHARED = Fault(
    "{} is given to both players.",
    "{} are given to both players.",
    "Give each a variable of its own.",
)


@dataclass(frozen=True)
class Choice:
    """One number or function of time that a player chooses."""

    name: str
    variable: str
    kind: Literal["timed", "constant", "initial"]
    guess: float


def as_items(items: Any) -> tuple[Any, ...]:
    """Flatten nested lists into a tuple. A single component becomes a tuple of one."""
    if items is None:
        return ()
    single = (Component, ComponentData, IndexedComponent_slice, str)
    if isinstance(items, single) or not isinstance(items, Iterable):
        return (items,)
    return tuple(item for entry in items for item in as_items(entry))


def checked_members(
    item: Any, argument: str, inventory: Inventory, types: tuple[type, ...]
) -> list[Any]:
    """Return the members of one item of an argument, if they are the model's and of `types`."""
    wanted = "Vars" if types == (VarData,) else "Constraints or Vars"
    try:
        members = members_of(item)
    except (TypeError, KeyError, IndexError, AttributeError) as error:
        raise ModelError(f"{argument} takes {wanted}, or slices of them: {error}") from None
    if isinstance(item, IndexedComponent_slice) and not members:
        raise ModelError(f"The slice {item} in {argument} matches nothing. Check its indices.")
    for member in members or [item]:
        if member.model() is not inventory.model.model():
            raise ModelError(
                f"{member.name} in {argument} belongs to another model. Pass the components of "
                "the model, instance or clone that the game is made from."
            )
        if members and not isinstance(member, types):
            raise ModelError(
                f"{member.name} in {argument} is of type {member.ctype.__name__}. Pass {wanted}."
            )
    return members


Given = dict[str, dict[Any, Any]]
"""The members that a player was given, by the variable's name and by time."""


def read_choices(
    inventory: Inventory, leads: Given, follows: Given
) -> tuple[list[Choice], list[Choice]]:
    """Return the leader's and the follower's choices. The holds must have been found before."""
    leader = _choices(inventory, leads, "leader")
    follower = _choices(inventory, follows, "follower")
    taken = {choice.variable for choice in leader}
    if shared := [choice.variable for choice in follower if choice.variable in taken]:
        raise ModelError(_SHARED.describe(shared))
    return leader, follower


def _variables_of(item: Any, player: str, inventory: Inventory) -> list[Any]:
    """Return the free variables of a Port or an IDAES state block, or any other item as it is."""
    try:
        groups = members_of(item)
    except (TypeError, KeyError, IndexError, AttributeError):
        return [item]
    if not groups or not all(
        isinstance(g, PortData) or hasattr(type(g), "define_state_vars") for g in groups
    ):
        return [item]
    free = []
    for group in groups:
        parts = (
            group.iter_vars() if isinstance(group, PortData) else group.define_state_vars().values()
        )
        for member in (
            each for part in parts for each in checked_members(part, player, inventory, (VarData,))
        ):
            family = inventory.variables.get(inventory.locate(member)[0])
            if not (member.fixed if family is None else is_fixed_throughout(family)):
                free.append(member)
    if not free:
        raise ModelError(
            f"{groups[0].parent_component().name} is given to the {player}, but all its variables "
            "are fixed. Unfix those that the player chooses."
        )
    return free


def read_given(inventory: Inventory, items: tuple[Any, ...], player: str) -> Given:
    given: Given = defaultdict(dict)
    for item in (part for entry in items for part in _variables_of(entry, player, inventory)):
        for name, family in inventory.variables.items():
            if family.anchor is item:
                given[name].update(family.members)
        for member in checked_members(item, player, inventory, (VarData,)):
            name, time = inventory.locate(member)
            given[name][time] = member
    return given


def _choices(inventory: Inventory, given: Given, player: str) -> list[Choice]:
    def of(name: str) -> list[Choice | None]:
        if name not in inventory.holds:
            return [_choice(inventory, name, given[name], player)]
        pieces = [p for p in inventory.holds[name].pieces if p.members.keys() & given[name].keys()]
        free = [piece for piece in pieces if not piece.member.fixed]
        if not free:
            logger.warning(_FIXED, name, player)
        return [_choice(inventory, piece.name, {None: piece.member}, player) for piece in free]

    return [choice for own in for_each(given, of, str) for choice in own if choice is not None]


def _choice(inventory: Inventory, name: str, members: dict[Any, Any], player: str) -> Choice | None:
    values = [member.value for member in members.values() if member.value is not None]
    guess = sum(values) / len(values) if values else math.nan
    family = inventory.variables.get(name)
    if family is None:
        return _unless_fixed(Choice(name, name, "constant", guess), members[None].fixed, player)
    start = inventory.points[0]
    if list(members) == [start] and name in inventory.derivatives:
        if members[start].fixed:
            raise ModelError(
                f"{member_name(members[start])} is fixed, and also given to the {player}. "
                "Unfix it, or take it from the player."
            )
        return Choice(member_name(members[start]), name, "initial", guess)
    if len(members) < len(family.members):
        raise ModelError(
            f"{inventory.label(name, next(iter(members)))} is given to the {player}, but only a "
            f"state's initial value can be chosen at one time. Pass the whole of {name}."
        )
    return _unless_fixed(Choice(name, name, "timed", guess), is_fixed_throughout(family), player)


def _unless_fixed(choice: Choice, fixed: bool, player: str) -> Choice | None:
    """Return the choice, or warn and return None if it is fixed, which makes it a number."""
    if fixed:
        logger.warning(_FIXED, choice.name, player)
    return None if fixed else choice
