"""Finds Suffixes with input profiles for `dae.Simulator`, which the reader does not use."""

from __future__ import annotations

from collections.abc import Mapping

import pyomo.environ as pyo

from .faults import listed
from .inventory import Inventory


def unread_profiles(inventory: Inventory) -> list[str]:
    """Warn of each Suffix that holds profiles, and return the same sentences as assumptions."""
    lines = []
    for suffix in inventory.model.component_objects(pyo.Suffix, descend_into=True):
        names = [key.name for key, value in suffix.items() if isinstance(value, Mapping)]
        if names and (suffix.local_name == "var_input" or _are_profiles(suffix)):
            lines.append(
                f"{suffix.name} gives {listed(names)} a profile for dae.Simulator, which is no "
                "part of the model and is not read. To use it, give the same values to a Param or "
                'a fixed Var at the time points, and pass interpolation="previous".'
            )
    inventory.warnings += lines
    return lines


def _are_profiles(suffix: pyo.Suffix) -> bool:
    tables = [value for value in suffix.values() if isinstance(value, Mapping)]
    return all(isinstance(time, (int, float)) for table in tables for time in table)
