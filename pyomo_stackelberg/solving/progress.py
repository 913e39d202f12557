"""The solutions that the search has found so far, and the goals that they are measured by."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from ..certify import Status
from ..lookups.record import user_value
from ..propose import meshes
from ..propose.evidence import Breach, Certificate, Reply
from ..propose.evidence.plays import Play
from ..propose.grid import Grid
from ..propose.workspace import Workspace

GOAL = 0.01
"""Unless the user sets a goal, a gap is wide if it exceeds this share of the follower's range."""
NOISE = 1e-7
"""A scaled gap that IPOPT's tolerance and the proof's allowances account for."""
STALLED = 0.9
"""A refinement that leaves this share of the gap has not helped."""
NO_GAIN = "Finer meshes no longer narrow it."
AT_FINEST = f"No mesh is refined beyond {meshes.FINEST} elements."
_NEAREST_FIRST = (Status.CERTIFIED, Status.CONSTRAINT_NOT_MET, Status.NO_LEGAL_REPLY)


@dataclass(frozen=True, eq=False)
class Solution:
    """A strategy's certificate, with the follower's best known reply to it."""

    certificate: Certificate
    method: str
    grid: Grid
    converged: bool
    """Whether IPOPT converged in that method."""
    response: Play | None = None
    gap: float = math.inf
    counterexample: Play | None = None
    breach: Breach | None = None
    """Where the counterexample is proved to break a limit."""
    spread: float = 0.0
    """A lower bound on the follower's range: the spread of the scaled payoff over legal replies.

    The least payoff is the witness's, unless the gap would be `wide` with that.
    """

    @property
    def wide(self) -> bool:
        return self.gap > max(GOAL * self.spread, NOISE)

    def summary(self, workspace: Workspace) -> str:
        """Return a sentence for the log, in the user's units."""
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
        """The sort key, lowest best: the status, then the value or the sum of the breaches."""
        certificate = self.certificate
        breaches = (*certificate.broken_rules, *certificate.unproven_limits)
        missed = sum(breach.worst[1] for breach in breaches) if breaches else math.inf
        stage = (*_NEAREST_FIRST, certificate.status).index(certificate.status)
        return stage, certificate.value if certificate.certified else missed


class Progress:
    """Keeps the best solution so far, so that a time limit loses nothing."""

    def __init__(self) -> None:
        self.best: Solution | None = None
        self.stopped_short = ""
        """Why the work on the gap ended short of its goal, as a sentence."""
        self.last: Solution | None = None
        """The best solution of the last attempt."""
        self.unused_saving = 0.0
        """An estimate of the scaled saving from more pieces for the leader, or 0 if it is small."""
        self.scenarios: Sequence[Reply] = ()
        """The harmful replies that the search by scenarios designed against."""
        self.notes: list[str] = []
        """Further sentences for the message."""
        self.timings: dict[str, float] = defaultdict(float)

    @property
    def certified(self) -> bool:
        return bool(self.best and self.best.certificate.certified)

    def offer(self, solution: Solution) -> None:
        if self.best is None or solution.rank <= self.best.rank:
            self.best = solution

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Set `best` aside for the duration. Afterwards the better of old and new is kept."""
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
