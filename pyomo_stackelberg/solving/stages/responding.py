"""Finds the follower's best response to a solution, and a counterexample if a limit fails."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ...propose import meshes
from ...propose.evidence import Breach, messages
from ...propose.evidence.plays import Play
from ...propose.follower.legality import proved_legal, replayed
from ...propose.follower.replies import varied_replies
from ...propose.leader.iterate import Iterate
from ...propose.leader.searches import WarmStart
from ...propose.multipliers.tight_tubes import heading_for
from ...propose.workspace import Discretisation, Workspace
from ..job import Job
from ..progress import GOAL, Solution

logger = logging.getLogger(__name__)

_ATTACKED_LIMITS = 3
"""Counterexamples are sought for this many of the worst unproved limits. One is enough."""
_FURTHER_STARTS = 3
"""Unless the follower's problem is convex, each such search has this many further starts."""
_LARGE = 2000
"""From this many states times elements, a shorter problem for the follower is worth building."""
_DEAREST_REUSE = 2.5
"""An earlier response's mesh is reused while that is cheaper than solving twice to grade anew."""
_WIDER_GAP = 1.5
"""An earlier response is kept while its gap grows by less, as it may from a new mesh alone."""


def refuted(
    solution: Solution, workspace: Workspace, play: Play, suspected: Sequence[Breach]
) -> Solution | None:
    """Return the solution with `play` as its counterexample, if a `suspected` breach is proved."""
    certifier = workspace.certifier
    proved = certifier.refutation(play.strategy, play.reply, suspected, workspace.deadline)
    if not proved:
        return None
    certificate = replace(
        solution.certificate, message=messages.violated(certifier.problem, proved)
    )
    return replace(solution, certificate=certificate, counterexample=play, breach=proved)


def with_response(
    job: Job,
    discretisation: Discretisation,
    solution: Solution,
    iterate: Iterate | None,
    warm: WarmStart | None,
) -> Solution:
    """Return the solution with its best response and gap, and any counterexample."""
    workspace, certificate = job.workspace, solution.certificate
    if (witness := certificate.witness) is None:
        return solution
    logger.info("Looking for the follower's best response.")
    with job.progress.timed("response"):
        response = witness
        if workspace.problem.follower_acts and workspace.problem.sense:
            response = _best_response(job, solution, witness, warm)
        reached, safe = map(workspace.certifier.simulator.payoff_of, (response, witness))
        gap, spread = certificate.value - reached, reached - safe
        solution = replace(solution, response=response, gap=gap, spread=spread)
        for play, suspected in _suspects(discretisation, solution, iterate, warm):
            if found := refuted(solution, workspace, play, suspected):
                return found
    return solution


def _best_response(job: Job, solution: Solution, witness: Play, warm: WarmStart | None) -> Play:
    """Return an earlier response if it is as good as it was, and else solve for one."""
    workspace, mesh = job.workspace, solution.grid.mesh
    earlier, scenarios = (warm.response, warm.scenarios) if warm else (None, ())
    if warm and earlier:
        joined = meshes.with_points(mesh, earlier.inputs.breaks)
        if len(joined) < _DEAREST_REUSE * len(mesh):
            play = replayed(workspace, joined, earlier, witness) if warm.gap else None
            good = play and _is_as_good(job, solution, play, warm.gap)
            if play and good and (proved := proved_legal(workspace, play)):
                return proved
            if len(earlier.inputs.breaks) > len(mesh):  # it was graded more finely
                mesh = joined
    return workspace.replies(mesh).best(witness, earlier, scenarios)


def _is_as_good(job: Job, solution: Solution, play: Play, earlier_gap: float) -> bool:
    """Return whether a reply meets the goal for the gap, and leaves about the earlier gap."""
    certificate, payoff_of = solution.certificate, job.workspace.certifier.simulator.payoff_of
    assert certificate.witness is not None
    goal = job.gap_goal
    if goal is None:
        goal = GOAL * (payoff_of(play) - payoff_of(certificate.witness))
    return certificate.value - payoff_of(play) <= min(goal, _WIDER_GAP * earlier_gap)


def _suspects(
    discretisation: Discretisation,
    solution: Solution,
    iterate: Iterate | None,
    warm: WarmStart | None,
) -> Iterator[tuple[Play, Sequence[Breach]]]:
    """Yield legal plays that may break a limit, each with the breaches to prove."""
    workspace, certificate = discretisation.workspace, solution.certificate
    simulator, witness = workspace.certifier.simulator, certificate.witness
    assert witness and solution.response
    worst_first = sorted(certificate.unproven_limits, key=lambda each: -each.worst[1])
    for breach in worst_first[:_ATTACKED_LIMITS]:
        attacks = _attacks(discretisation, iterate, breach, witness) if iterate else ()
        for play in chain(attacks, (solution.response, witness)):
            yield play, simulator.breaches(play, [breach.condition]) or [breach]
    for reply in warm.scenarios if warm and not certificate.certified else ():
        if scenario := workspace.play(witness.strategy, reply):
            yield scenario, simulator.breaches(scenario, workspace.problem.limits)


def _attacks(
    discretisation: Discretisation, iterate: Iterate, breach: Breach, witness: Play
) -> Iterator[Play]:
    """Yield legal plays that push a limit at the times where the tubes say that it is weakest."""
    workspace, limit, family = discretisation.workspace, breach.condition, iterate.family
    problem, support_bound = workspace.problem, workspace.certifier.support_bound(limit)
    if support_bound.certain:
        return
    bounds = family.bounds[limit]
    nearest = int(np.abs(discretisation.sample_times - breach.worst[0]).argmin())
    tight = [tube.row for tube in family.tight_tubes if tube.condition is limit]
    rows = [max(tight, key=lambda row: bounds[row], default=int(bounds.argmax())), nearest]
    convex = workspace.convex_follower and support_bound.majorant.affine
    starts = [witness.reply, *islice(varied_replies(problem), 0 if convex else _FURTHER_STARTS)]
    for row in dict.fromkeys(rows):
        estimate = family.tight_tubes[family.owners[limit][row]].estimate
        heading = heading_for(discretisation, limit, row, estimate, concave=False)
        mesh = discretisation.grid.mesh
        if not problem.rules and problem.x.numel() * len(mesh) > _LARGE:
            mesh = np.union1d(mesh[: heading.element + 2], [1.0])  # later inputs have no effect
        replies = workspace.replies(mesh)
        for start in starts:
            if play := replies.search(witness.strategy, start, heading, legal=witness):
                yield play
