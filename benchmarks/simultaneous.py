"""The tables of problem (26) against the alternation, and of the two routes to IPOPT."""

from __future__ import annotations

import importlib
import pkgutil
import time
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import pyomo_stackelberg as ps
from pyomo_stackelberg import models
from pyomo_stackelberg.ipopt.idaes import idaes_location
from pyomo_stackelberg.models import paper

from .ruled_games import dense_game, ruled_game

Rows = Iterator[dict[str, Any]]
SCHEMES = {"Radau": "LAGRANGE-RADAU", "Legendre": "LAGRANGE-LEGENDRE"}
GOAL = 0.03
"""The share by which problem (26)'s value may exceed the alternation's and still count as near."""


def _own_value(game: ps.Game, scheme: str, **options: Any) -> float:
    """Return the value if problem (26) converges and its own tubes certify it, else infinity."""
    result = ps.solve(game, method="simultaneous", scheme=SCHEMES[scheme], **options)
    solved = result.certified and result.converged and result.method == "simultaneous"
    return result.value if solved and len(result._record.proposal.tubes) == 1 else np.inf


def _excess(value: float, reference: float) -> float:
    return (value - reference) / abs(reference)


def problem_26() -> Rows:
    for scheme, nfe in product(SCHEMES, (10, 20, 40)):
        values = {ncp: _own_value(paper.build(), scheme, nfe=nfe, ncp=ncp) for ncp in (2, 3, 4)}
        columns = {f"ncp {ncp}": f"{value:.4f}" for ncp, value in values.items()}
        yield {"Scheme": scheme, "nfe": nfe, **columns}


def dense_games() -> Rows:
    for states in (4, 6, 8):
        reference = ps.solve(dense_game(states), method="alternating").value
        row: dict[str, Any] = {"States": states, "Alternation": f"{reference:.4f}"}
        for scheme in SCHEMES:
            began = time.process_time()
            excess = _excess(_own_value(dense_game(states), scheme), reference)
            row[scheme] = f"{excess:+.2%} in {time.process_time() - began:.0f} s"
        yield row


def _outcomes(seed: int) -> dict[str, list[bool]]:
    """Return for each scheme whether its own tubes certify, and are near each reference value."""
    build = partial(ruled_game, seed)
    # A tolerance that any gap meets leaves out the cuts, the cells and the finer meshes.
    tubes, final = (
        ps.solve(build(), method="alternating", gap_tolerance=each).value for each in (1e9, None)
    )
    values = {scheme: _own_value(build(), scheme) for scheme in SCHEMES}
    return {
        scheme: [value < np.inf, _excess(value, tubes) <= GOAL, _excess(value, final) <= GOAL]
        for scheme, value in values.items()
    }


def ruled_games() -> Rows:
    families = {"linear dynamics": range(0, 40, 2), "nonlinear dynamics": range(1, 40, 2)}
    columns = ("Own tubes certify", "Within 3% of the alternation's tubes", "And of its cells")
    for family, seeds in families.items():
        found = [_outcomes(seed) for seed in seeds]
        for scheme in SCHEMES:
            counts = np.sum([each[scheme] for each in found], axis=0).tolist()
            row = {"Games": f"{len(seeds)}, {family}", "Scheme": scheme}
            yield row | dict(zip(columns, counts, strict=True))


def routes() -> Rows:
    """Compare the embedded IPOPT with the executable on every shipped model."""
    if not idaes_location().exists():
        yield {"Not measured": f"there is no {idaes_location()}"}
        return
    for module in pkgutil.iter_modules(models.__path__):
        build = importlib.import_module(f"{models.__name__}.{module.name}").build
        feedback = module.name == "cart_pole"  # no open loop balances it
        embedded, executable = (
            ps.solve(build(), solver=each, feedback=feedback).value for each in ("casadi", "idaes")
        )
        yield {
            "Model": module.name,
            "Value": f"{embedded:.6g}",
            "Difference": f"{abs(executable - embedded):.0e}",
        }
