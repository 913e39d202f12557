"""Lines of Python that mend a refusal, for a model that is called `m`."""

from __future__ import annotations

from collections import Counter

from .families import Family
from .inventory import Inventory
from .names import as_code, member_code


def _whole(inventory: Inventory, families: list[Family]) -> set[int]:
    """Return the ids of the components all of whose families are among `families`."""
    sizes = Counter(id(each.anchor) for each in inventory.variables.values() if not each.route)
    named = Counter(id(each.anchor) for each in families if not each.route)
    return {anchor for anchor, count in named.items() if count == sizes[anchor]}


def fixing_line(inventory: Inventory, states: list[str]) -> str:
    """Return code that fixes these states at the start, to their values where they have any."""
    families, start = [inventory.variables[name] for name in states], inventory.points[0]
    whole, unset = _whole(inventory, families), dict[str, bool]()
    for family in families:
        target = family.as_code(start)
        if id(family.anchor) in whole:
            index = [slice(None)] * len(family.rest)
            target = as_code(
                family.anchor, (*index[: family.position], start, *index[family.position :])
            )
        member = family.members.get(start)
        unset[target] = unset.get(target, False) or member is None or member.value is None
    return "; ".join(f"{target}.fix({'value' * lacks})" for target, lacks in unset.items())


def player_list(inventory: Inventory, names: list[str]) -> str:
    """Return code for a list of these variables, to pass as a player."""
    families = [inventory.variables[name] for name in names if name in inventory.variables]
    whole = _whole(inventory, families)
    items = [
        as_code(each.anchor) if id(each.anchor) in whole else each.as_code() for each in families
    ]
    scalars = [inventory.scalars[name] for name in names if name in inventory.scalars]
    counts = Counter(id(each.parent_component()) for each in scalars)
    for member in scalars:
        component = member.parent_component()
        items.append(
            as_code(component) if counts[id(component)] == len(component) else member_code(member)
        )
    return f"[{', '.join(dict.fromkeys(items))}]"
