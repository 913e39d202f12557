"""What a run of IPOPT ends with."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from pyomo.core.base.constraint import ConstraintData


class SolverError(RuntimeError):
    """IPOPT cannot be run. The message gives the cause and the remedy."""


class Termination(enum.Enum):
    """Why IPOPT stopped."""

    CONVERGED = "converged"
    ACCEPTABLE = "acceptable"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    FAILED = "failed"


@dataclass(frozen=True)
class Outcome:
    """The end of one solve. The last iterate itself is in the model's variables."""

    termination: Termination
    message: str
    iterations: int = 0
    objective: float = float("nan")
    """The objective in the model's own sense, or NaN if no iterate gives it a value."""
    row_positions: Mapping[ConstraintData, int] = field(default_factory=dict, repr=False)
    row_multipliers: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)

    @property
    def converged(self) -> bool:
        """Whether the requested tolerance was reached."""
        return self.termination is Termination.CONVERGED

    @property
    def acceptable(self) -> bool:
        """Whether at least IPOPT's looser "acceptable level" was reached."""
        return self.termination in (Termination.CONVERGED, Termination.ACCEPTABLE)

    @property
    def infeasible(self) -> bool:
        """Whether the solve ended at a point of local infeasibility."""
        return self.termination is Termination.INFEASIBLE

    @property
    def timed_out(self) -> bool:
        """Whether the solve ran out of time."""
        return self.termination is Termination.TIME_LIMIT

    def multipliers(self, rows: Sequence[ConstraintData]) -> np.ndarray:
        """Return the multipliers y of the Lagrangian f + y'body, with -f for f when maximising.

        An active `body <= upper` has y >= 0. A row that IPOPT did not get has y = 0.
        """
        positions = [self.row_positions.get(row, -1) for row in rows]
        return np.append(self.row_multipliers, 0.0)[positions]


OUT_OF_TIME = Outcome(Termination.TIME_LIMIT, "The time limit was reached.")
NOTHING_TO_SOLVE = "There are no free variables."
