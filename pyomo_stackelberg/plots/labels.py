"""Names and units, as short as they can be without becoming ambiguous."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable

_PART = re.compile(r"(?:\[(?:'[^']*'|[^\]])*\]|[^.])+")
"""One step of a dotted name. Its indices may hold dots too."""
_FACTOR = re.compile(r"([*/]?)([A-Za-z_]+|1)(?:\*\*(\d+))?")
_DERIVED = {(1, 2, -3): "W", (1, 2, -2): "J", (1, -1, -2): "Pa", (1, 1, -2): "N"}
"""Derived units by their powers of kg, m and s, to which IDAES reduces them."""
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def _without_time(part: str) -> str:
    return re.sub(r"\[:\]|(?<=\[):,|,:(?=[,\]])", "", part)


def short_names(names: Iterable[str]) -> dict[str, str]:
    """Shorten each name by its place for time, and by the blocks that its namesakes are in too."""
    parts = {name: [_without_time(each) for each in _PART.findall(name)] for name in names}
    namesakes: dict[str, list[str]] = defaultdict(list)
    for name, own in parts.items():
        namesakes["".join(own[-1:])].append(name)
    short: dict[str, str] = {}
    for last, group in namesakes.items():
        shared = set.intersection(*(set(parts[name][:-1]) for name in group))
        labels = [
            ".".join([*(p for p in parts[name][:-1] if p not in shared), last]) for name in group
        ]
        short |= zip(group, labels if len(set(labels)) == len(labels) else group, strict=True)
    return short


def short_units(text: str) -> str:
    """Shorten units such as Pyomo's `kg*m**2/mol/s**2` to `J/mol`. Other forms are left alone."""
    if not text or _FACTOR.sub("", text):
        return text
    powers = {
        unit: int(power or 1) * (-1 if sign == "/" else 1)
        for sign, unit, power in _FACTOR.findall(text)
        if unit != "1"
    }
    base = ("kg", "m", "s")
    if derived := _DERIVED.get((powers.get("kg", 0), powers.get("m", 0), powers.get("s", 0))):
        powers = {derived: 1} | {unit: k for unit, k in powers.items() if unit not in base}

    def factors(sign: int) -> list[str]:
        own = ((unit, sign * k) for unit, k in powers.items() if sign * k > 0)
        return [unit + (str(k).translate(_RAISED) if k > 1 else "") for unit, k in own]

    return "/".join(["·".join(factors(1)) or "1", *factors(-1)])
