"""What the work on cells costs, from its size alone, so that no result depends on a clock.

The unit is about a second on the machine of docs/benchmarks.md, within a factor of three.
"""

from __future__ import annotations

import casadi as ca

from ...certify.cells import Steps

PLAY = 0.03
"""Simulating one reply."""
PROOF = 0.1
"""Proving one legal."""
POLISH = 0.5
"""Improving one with IPOPT."""
_PIVOT = 6e-9
"""One step of the simplex method, for each entry of its matrix."""
_LONGEST_PROGRAMME = 2.0
_SHORT_FORMULA = 40
"""Dynamics of up to this many operations cost no more than their remainders do."""


def of_pass(steps: Steps) -> float:
    """One relaxation, and the boxes that it gives."""
    system, rows = steps.system, steps.system.path
    points = {each: len(rows.grid(group, {})) for group in rows.groups for each in group}
    remainders = sum(points[term.inputs[0]] if term.inputs else 1 for term in rows.terms)
    entries = len(steps) * system.size
    # A term that holds the follower's inputs is evaluated again at each point of their grid.
    passes = 1 + max((points[term.inputs[0]] for term in rows.terms if term.inputs), default=0)
    formulas = (
        1.5e-5
        * len(steps)
        * min(passes, 4)
        * max(ca.n_nodes(rows.expansion.expressions) - _SHORT_FORMULA, 0)
    )
    return 0.015 + 5e-5 * (entries + len(steps) * remainders) + 1.5e-8 * entries**2 + formulas


def of_programme(entries: int, pivots: int) -> float:
    return 0.01 + _PIVOT * entries * pivots


def most_pivots(entries: int) -> int:
    """A programme that needs more is given up."""
    return int(_LONGEST_PROGRAMME / (_PIVOT * entries))
