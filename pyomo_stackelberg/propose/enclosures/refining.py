"""Improves a certificate that falls short, by cuts and cells on ever finer meshes."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...certify import Outcome
from ...certify.arithmetic import Cells
from ...certify.cells import Cover, Steps, Summit, Target
from ...certify.game import applies_on
from ...problem import Array, Condition
from ..evidence import Certificate, messages
from ..evidence.plays import Play
from . import costs
from .climbing import ONE_SPAN, climb
from .covering import cover
from .goals import Gap, Goal, Limit, Refuted
from .nodes import mesh_for
from .plan import NO_HINTS
from .workbench import Workbench

logger = logging.getLogger(__name__)

Polisher = Callable[[Condition, Play, float], Play | None]
"""Finds a legal reply near a play that maximises a scaled condition at a time."""

_FINENESS = (1, 2, 4, 8)
"""The meshes are tried in turn with these multiples of the first one's steps."""
_FEWEST_PASSES = 8
"""A mesh gains nothing if the effort does not cover this many passes on it."""
_FINER = 1.2
"""A mesh that is not finer by this factor has met the limit on its size."""
_STALLED = 0.8
"""No finer mesh is tried after one that leaves this share of a bound's earlier excess."""
_ROUNDING = 1e-7
"""A scaled bound below this may be only that of a game that starts on a limit."""
_INSTANTS = (0.01, 0.5, 0.99)
"""The tubes' bound on a limit is sampled at these shares of each step."""


@dataclass(frozen=True, eq=False)
class Refined:
    """The outcome on one mesh: a certificate, the best response, and any counterexample."""

    certificate: Certificate
    response: Play
    counterexample: Play | None = None


def target_of(steps: Steps, condition: Condition) -> Target:
    return Target(condition, None if condition.when == "path" else len(steps))


def _watched(certificate: Certificate, outcome: Outcome, steps: Steps, unit: float) -> Array:
    """Return the mask of the spans on which the certificate does not seem to prove a limit."""
    limit, enclosure, cells = outcome.condition, certificate.enclosure, steps.cells
    if limit.when != "path":
        return ONE_SPAN
    assert enclosure is not None
    instants = Cells.at(np.concatenate([cells.inside(share) for share in _INSTANTS]))
    failing = enclosure.top(limit, instants, enclosure.kept) > _ROUNDING * unit
    watched = np.asarray(failing.reshape(len(_INSTANTS), -1).any(0))
    watched[np.searchsorted(steps.breaks[1:-1], outcome.times, side="right")] = True
    # Neighbours may fail between those instants. The first is left to the tubes, since cells
    # cannot prove a limit that the game starts on.
    watched[1:-1] |= watched[2:]
    watched[1:] |= watched[:-1].copy()
    return np.asarray(watched & applies_on(limit, cells))


class _Attempt:
    """The branch and bound for each open limit and for the payoff, on one mesh."""

    def __init__(
        self, bench: Workbench, given: Certificate, found: Cover, polish: Polisher
    ) -> None:
        self._bench, self._cover, self._polish, self._given = bench, found, polish, given
        self._summits: list[Summit] = []
        self.misses: dict[Condition, float] = {}
        """The amount by which each bound stays above its goal, where it does."""

    def _certificate(self) -> Certificate:
        bench, proposal = self._bench, self._given.proposal
        return bench.certifier.certify(proposal, bench.deadline, self._cover, self._summits)

    def _climb(self, condition: Condition, watched: Array, near: Play, goal: Goal) -> float:
        target = target_of(self._cover.steps, condition)
        self._summits.append(climb(self._bench, self._cover, target, watched, near, goal))
        return float(self._summits[-1].tops[watched].max(initial=-np.inf))

    def _climb_limits(self, certificate: Certificate, response: Play) -> None:
        """Bound each limit that the certificate does not prove, or raise `Refuted`."""
        bench = self._bench
        assert certificate.proof is not None
        limits = zip(certificate.proof.limits, bench.certifier.problem.limits, strict=True)
        for outcome, scaled in limits:
            if not outcome.met:
                limit = outcome.condition
                logger.info("Proving %s in cells.", limit.name)
                allowed = bench.checker.tolerances.get(limit.name, 0.0)
                goal = Limit(bench, scaled, allowed, partial(self._polish, scaled))
                watched = _watched(certificate, outcome, self._cover.steps, scaled.unit)
                self._note(limit, self._climb(limit, watched, response, goal) - goal.level)

    def _climb_payoff(self, value: float, response: Play, tolerance: float) -> Play:
        """Narrow the gap, and return the best response that is proved legal."""
        bench, payoff = self._bench, self._bench.checker.payoff
        polish = partial(self._polish, bench.certifier.simulator.payoff)
        gap = Gap(bench, bench.payoff_of, response, tolerance, polish)
        if value > gap.value + tolerance:
            logger.info("Closing the gap in cells.")
            top = self._climb(payoff, ONE_SPAN, response, gap)
            self._note(payoff, top - gap.value - tolerance)
        return gap.best if gap.best is response or bench.proves_legal(gap.best) else response

    def _note(self, condition: Condition, excess: float) -> None:
        if excess > 0:
            self.misses[condition] = excess

    def run(self, response: Play, tolerance: Callable[[], float]) -> Refined:
        certifier = self._bench.certifier
        certificate = self._given if self._given.proof else self._certificate()
        if certificate.proof is None:
            return Refined(certificate, response)
        try:
            self._climb_limits(certificate, response)
        except Refuted as found:
            message = messages.violated(certifier.problem, found.breach)
            return Refined(replace(certificate, message=message), response, found.play)
        if certifier.problem.sense and not self.misses:
            response = self._climb_payoff(certificate.proof.value, response, tolerance())
        sharper = self._certificate() if self._summits else certificate
        # Cells that gain nothing would only make `verify` slow.
        useless = certificate.certified and not sharper.value < certificate.value
        return Refined(certificate if useless else sharper, response)


def refine(
    bench: Workbench,
    certificate: Certificate,
    response: Play,
    tolerance: Callable[[], float],
    polish: Polisher,
) -> Iterator[Refined]:
    """Yield the outcome on each mesh, until each limit is decided and the gap is in `tolerance`.

    The tolerance may take a solve, so it is asked for only once the limits hold.
    """
    assert certificate.witness is not None
    plays, size, earlier = [certificate.witness, response], 0, dict[Condition, float]()
    for fineness in _FINENESS:
        mesh = mesh_for(bench, plays, fineness)
        if mesh is None or len(mesh) < _FINER * size or bench.exhausted:
            return
        size, steps = len(mesh), Steps(bench.system, bench.known, mesh)
        if _FEWEST_PASSES * costs.of_pass(steps) > bench.effort:
            return
        logger.info("Enclosing the replies in cells, on %d steps.", size - 1)
        found = cover(bench, steps, NO_HINTS)
        if found is None:
            return
        attempt = _Attempt(bench, certificate, found, polish)
        yield (refined := attempt.run(response, tolerance))
        misses = attempt.misses
        stalled = any(misses[each] > _STALLED * earlier[each] for each in misses.keys() & earlier)
        if refined.counterexample or stalled or not misses:
            return
        response, earlier = refined.response, misses
