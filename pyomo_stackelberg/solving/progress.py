"""What the search has found so far."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..certify import Status
from ..lookups.record import user_value
from ..propose.evidence import Certificate
from ..propose.evidence.plays import Play
from ..propose.grid import Grid
from ..propose.workspace import Workspace

GOAL = 0.01
"""Unless the user sets a goal, a gap is wide if it exceeds this share of the follower's range."""
NOISE = 1e-7
"""A scaled gap that IPOPT's tolerance and the proof's allowances account for."""
_NEAREST_FIRST = (Status.CERTIFIED, Status.CONSTRAINT_NOT_MET, Status.NO_LEGAL_REPLY)


@dataclass(frozen=True, eq=False)
class Solution:
    certificate: Certificate
    method: str
    grid: Grid
    converged: bool
    """Whether IPOPT converged in that method."""
    response: Play | None = None
    gap: float = math.inf
    counterexample: Play | None = None
    spread: float = 0.0
    """The follower's range from below: the best less the worst scaled payoff of legal replies.

    The worst is searched for only if the gap would be `wide` without it. Else the witness serves.
    """

    @property
    def wide(self) -> bool:
        return self.gap > max(GOAL * self.spread, NOISE)

    def summary(self, workspace: Workspace) -> str:
        """For the log, in the user's units."""
        certifier, proof = workspace.certifier, self.certificate.proof
        if not (proof and self.certificate.certified):
            return f"Not certified: {self.certificate.status.value}."
        value, unit = user_value(certifier.original, proof.value), certifier.scaling.payoff_unit
        return (
            f"Value {value:.6g}, gap {self.gap * unit:.2g}, "
            f"follower's range at least {self.spread * unit:.2g}."
        )

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better: the value if certified, else by how much it misses."""
        certificate = self.certificate
        breaches = (*certificate.broken_rules, *certificate.unproven_limits)
        missed = sum(breach.worst[1] for breach in breaches) if breaches else math.inf
        stage = (*_NEAREST_FIRST, certificate.status).index(certificate.status)
        return stage, certificate.value if certificate.certified else missed


class Progress:
    """The best solution so far, so that a time limit loses nothing."""

    def __init__(self) -> None:
        self.best: Solution | None = None
        self.stopped_short = ""
        """Why the work on the gap ended short of its goal, as a sentence."""
        self.last: Solution | None = None
        """The best solution of the last attempt."""
        self.unused_gain = 0.0
        """About what more pieces for the leader would gain in the scaled payoff, if much."""
        self.notes: list[str] = []
        """Further sentences for the message."""
        self.timings: dict[str, float] = defaultdict(float)

    def offer(self, solution: Solution) -> None:
        if self.best is None or solution.rank <= self.best.rank:
            self.best = solution

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Work on `best` starts afresh. However that ends, the better solution is kept."""
        earlier, self.best, reason = self.best, None, self.stopped_short
        try:
            yield
        finally:
            self.last = self.best
            if earlier and not (self.best and self.best.rank < earlier.rank):
                self.best, self.stopped_short = earlier, reason

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.timings[stage] += time.perf_counter() - began
