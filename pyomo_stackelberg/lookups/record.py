"""Everything that a result is made of, as plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..certify import Status
from ..problem import Array, Piecewise, Problem
from ..problem.scaling import Scaling
from ..propose.enclosures import Plan
from ..propose.evidence import Certifier, Proposal, Reply
from .margins import Margin


@dataclass(frozen=True, eq=False)
class Record:
    problem: Problem
    """The game in the user's units. The proposal and the replies are in those of `scaling`."""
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
    strategy: Piecewise | None = None
    """The proved strategy, in the user's units. Format 1 has only the scaled one."""
    margins: Mapping[str, Margin] = field(default_factory=dict)
    tolerances: Mapping[str, float] = field(default_factory=dict)
    """The allowances that the user chose."""
    assumptions: tuple[str, ...] = ()
    """What the proof takes on trust, besides the assumptions of `problem`."""
    features: Array = field(default_factory=lambda: np.zeros(0))
    """Times at which integrators stop, so as not to step over something narrow."""
    cells: Plan | None = None
    """How the replies were cut and split, if the tubes alone fell short."""
    scenarios: Sequence[Reply] = ()
    """The harmful replies of the design. They only shorten a warm start, and are not saved."""

    @property
    def headline(self) -> str:
        """The status in a few words, for the title of a summary or a picture."""
        certified = self.status is Status.CERTIFIED
        return "certified" if certified else f"not certified: {self.status.value}"


def user_value(problem: Problem, payoff: float) -> float:
    """Convert a payoff to the user's objective. Without an objective, it is 0 or infinite."""
    if not problem.sense:
        return 0.0 if payoff < float("inf") else payoff
    return float(problem.sense * payoff)


def certifier_for(record: Record) -> Certifier:
    """Return a certifier for the stored game, which checks the strategy exactly as stored."""
    certifier = Certifier(record.problem, record.scaling, record.tolerances)
    certifier.simulator.breaks = record.features
    if record.proposal and record.strategy:
        scaled, given, strategies = record.proposal.strategy, record.strategy, certifier.strategies
        if strategies.agree(given, scaled, record.scaling.input_unit):  # else the file was edited
            strategies.adopt(given, scaled)
    return certifier
