"""Estimates the cost of work on cells from its size, so that no result depends on a clock.

The unit is about a second on the machine of docs/benchmarks.md, within a factor of three.
"""

from __future__ import annotations

import casadi as ca

from ...certify.cells import Steps

PLAY = 0.03
"""The cost of simulating one reply."""
PROOF = 0.1
"""The cost of proving one reply legal."""
POLISH = 0.5
"""The cost of improving one reply with IPOPT."""
_PIVOT = 6e-9
"""A step of the simplex method costs this for each entry of its matrix."""
_LONGEST_PROGRAMME = 2.0
"""A linear programme is given up at this cost."""
_SHORT_FORMULA = 40
"""Dynamics of up to this many operations cost no more than their remainders do."""
_PASS, _PROGRAMME = 0.015, 0.01
"""A pass and a linear programme cost this much however small they are."""
_ENTRY, _PAIR, _OPERATION = 5e-5, 1.5e-8, 1.5e-5
"""On top of that a pass costs this for each entry or remainder, pair of entries, and operation."""
_MOST_EVALUATIONS = 4
"""The operations of the dynamics are charged at most this many times on each step."""


def of_pass(steps: Steps) -> float:
    """Return the cost of one relaxation, and of the boxes that it gives."""
    system, rows = steps.system, steps.system.path
    points = {each: len(rows.grid(group, {})) for group in rows.groups for each in group}
    remainders = sum(points[term.inputs[0]] if term.inputs else 1 for term in rows.terms)
    entries = len(steps) * system.size
    # A term that holds the follower's inputs is evaluated again at each point of their grid.
    passes = 1 + max((points[term.inputs[0]] for term in rows.terms if term.inputs), default=0)
    operations = max(ca.n_nodes(rows.expansion.expressions) - _SHORT_FORMULA, 0)
    formulas = _OPERATION * len(steps) * min(passes, _MOST_EVALUATIONS) * operations
    return _PASS + _ENTRY * (entries + len(steps) * remainders) + _PAIR * entries**2 + formulas


def of_programme(entries: int, pivots: int) -> float:
    return _PROGRAMME + _PIVOT * entries * pivots


def most_pivots(entries: int) -> int:
    """Return the number of pivots after which a programme of this size is given up."""
    return int(_LONGEST_PROGRAMME / (_PIVOT * entries))
