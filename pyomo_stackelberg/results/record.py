"""Everything that a result is made of, as plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..certify import Proposal, Reply, Status
from ..problem import Array, Problem
from ..problem.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Record:
    problem: Problem
    """In the user's units. The proposal and the replies are in those of `scaling`."""
    scaling: Scaling
    status: Status
    message: str
    value: float
    """The certificate's bound, in the user's units and sense."""
    proposal: Proposal | None
    response: Reply | None
    counterexample: Reply | None
    mesh: Array
    method: str
    converged: bool
    solver: str
    options: Mapping[str, Any]
    timings: Mapping[str, float]
    provenance: Mapping[str, str]


def user_value(problem: Problem, scaling: Scaling, payoff: float) -> float:
    """A scaled payoff as the user's objective. Without one, it is 0 or infinite."""
    if not problem.sense:
        return 0.0 if payoff < float("inf") else payoff
    return float(problem.sense * (scaling.payoff_offset + scaling.payoff_unit * payoff))
