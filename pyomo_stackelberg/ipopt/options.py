"""IPOPT's options: the defaults, and one spelling for all routes."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping

import numpy as np

from .outcome import SolverError

Options = dict[str, str | int | float]

DEFAULTS: Options = {
    "sb": "yes",  # no banner
    "honor_original_bounds": "yes",
}

MUMPS_DEFAULTS: Options = {
    # With its matching step on, MUMPS misjudges the inertia of collocated models, and IPOPT
    # regularises convex problems until they stall.
    "mumps_permuting_scaling": 0,
    # QAMD: the fastest ordering on banded systems that have a few dense rows.
    "mumps_pivot_order": 6,
}


def normalise(options: Mapping[str, object]) -> Options:
    """Return the options as plain words and numbers, without Pyomo's `OF_` prefix."""
    normalised: Options = {}
    for key, setting in options.items():
        name = str(key).removeprefix("OF_")
        if name == "option_file_name":
            raise SolverError(f"{name} is not supported. Pass the options in the file directly.")
        if name == "output_file" and isinstance(setting, str | os.PathLike):
            setting = os.path.abspath(setting)  # an executable runs in a temporary folder
        normalised[name] = _plain(name, setting)
    return normalised


def _plain(name: str, setting: object) -> str | int | float:
    if isinstance(setting, bool | np.bool_):
        return "yes" if setting else "no"
    if not isinstance(setting, str | int | float | np.number):
        raise SolverError(f"The option {name} must be a word or a number, not {setting!r}.")
    with contextlib.suppress(ValueError):
        number = float(setting)
        # Every option that takes 1000.0 takes 1000, but max_iter takes only the latter.
        return int(number) if number.is_integer() and abs(number) < 2**31 else number
    return str(setting)
