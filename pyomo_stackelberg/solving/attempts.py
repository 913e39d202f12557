"""Decides what the solve loop attempts, and in which order.

1. A search by scenarios gives the units, the mesh and an optimistic design.
2. The alternation backs that design off until its tubes keep the limits.
3. Where tubes are too wide, cells prove the design itself, with a small back-off.
4. If a limit breaks where the mesh has no sample, that time joins the mesh, and 1 follows again.

A reply that is legal under one strategy and not under another is no use as a scenario. If the
follower has such rules, the alternation does the whole search.

The generators here read `job.progress` when they resume, to see how the last attempt went.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..problem import Array, Piecewise
from ..propose import meshes
from ..propose.evidence import Proposal
from ..propose.grid import SAMPLES, Spacing, inside
from ..propose.leader.appraisal import appraised
from ..propose.leader.searches import WarmStart
from ..propose.scenarios.planner import Planner
from ..propose.scenarios.problem import Design
from ..propose.scenarios.resolution import refined
from ..propose.scenarios.starts import first_guess
from .job import Job
from .progress import NOISE
from .stages.feedback import close_loop
from .stages.planning import mesh_for, nominal_design, robust_design
from .stages.unopposed import certify_unopposed

logger = logging.getLogger(__name__)

_CAUTIOUS = 0.1
"""Back-offs that cost this share of the follower's range are worth an attempt in cells."""
_ROOM_FOR_CELLS = (0.03, 0.15)
"""Cells get these shares of the follower's range in a limit as room, in turn."""
_UNSEEN_BREACHES = 3
"""The search starts again at most this often for a narrow breach, whose time may move."""
_MILD_GROWTH = 3.0
"""Up to this growth per horizon, the leader's whole range gives good units for a linear game."""


@dataclass(frozen=True, eq=False)
class Attempt:
    """Where one pass of the solve loop starts."""

    spacing: Spacing
    mesh: Array
    strategy: Piecewise | None
    """The strategy to certify, or None if the alternation is to find one."""
    warm: WarmStart | None


def attempts(job: Job, strategy: Piecewise | None, offered: Proposal | None) -> Iterator[Attempt]:
    """Yield attempts until one has given a result that no other is likely to better."""
    if job.stopped:
        return
    if job.loop:
        with job.progress.timed("feedback"):
            close_loop(job, job.loop)
    if not job.problem.leader.names:
        strategy = Piecewise.constant([])
    spacing = job.spacing(strategy)
    if strategy is not None:
        warm = WarmStart(offered.strategy, offered.witness) if offered else job.warm
        yield Attempt(spacing, mesh_for(job, spacing, strategy), strategy, warm)
        return
    if job.problem.rules_read_leader():
        yield _by_alternation(job, spacing)
        return
    if quick := _without_scenarios(job, spacing):
        yield quick
        if job.progress.certified:
            return
    for _ in range(1 + _UNSEEN_BREACHES):
        with job.progress.timed("scenarios"):
            planner, design = robust_design(job, spacing)
        job.progress.scenarios = [each.reply for each in design.scenarios[1:]]
        yield from _from_design(job, planner, design)
        if not spacing.adaptive or (time := _unseen_breach(job, design)) is None:
            return
        logger.info("A limit breaks between the samples. Adding that time to the mesh.")
        spacing = replace(spacing, points=meshes.with_points(spacing.points, np.array([time])))


def _unseen_breach(job: Job, design: Design) -> float | None:
    """Return the time at which the counterexample breaks a limit, if no sample shows that."""
    best, workspace = job.progress.best, job.workspace
    if not (best and best.counterexample and best.breach and design.feasible):
        return None
    grid, limit = design.grid, best.breach.condition
    if limit.when != "path" or workspace.hurry.passed:
        return None
    times = grid.times(SAMPLES).ravel(), grid.times(inside(SAMPLES)).ravel()
    seen = workspace.certifier.simulator.values(best.counterexample, limit, *times).max() > 0
    return None if seen else best.breach.worst[0]


def _without_scenarios(job: Job, spacing: Spacing) -> Attempt | None:
    """Return an attempt that may make the search by scenarios needless, if there is one."""
    problem, warm = job.workspace.problem, job.warm
    if problem.payoff.is_constant() and not problem.limits:
        # Every strategy whose trajectories exist is then optimal.
        guess = warm.strategy if warm else Piecewise.constant(first_guess(problem.leader))
        basis = spacing.basis(problem.leader, mesh := mesh_for(job, spacing, guess))
        return Attempt(spacing, mesh, basis.strategy(basis.nearest(guess)), None)
    if job.problem.feedback and job.problem.follower_acts and warm:
        # The gains came with a design that is backed off already.
        mesh = mesh_for(job, spacing, warm.strategy)
        return Attempt(spacing, mesh, None, replace(warm, scenarios=[warm.witness]))
    return None


def _by_alternation(job: Job, spacing: Spacing) -> Attempt:
    """Unless the game is linear and mild, the nominal optimum gives the units and the mesh."""
    mesh, first, modes = job.chosen_mesh(spacing), None, job.workspace.modes
    stiff = modes.fastest >= 2 * modes.lasting + 1
    if stiff or modes.growth >= _MILD_GROWTH or not job.workspace.linear:
        with job.progress.timed("scenarios"):
            planner, design = nominal_design(job, spacing)
            finer = refined(planner, design)[0].grid.mesh
        mesh = meshes.with_last_layer(finer, job.workspace.modes) if mesh is None else mesh
        if job.scaling is not job.magnitudes.general and design.feasible:
            first = replace(WarmStart.at(design), alone=False)
    mesh = meshes.even(spacing.points, modes) if mesh is None else mesh
    return Attempt(spacing, mesh, None, job.warm or first)


def _from_design(job: Job, planner: Planner, design: Design) -> Iterator[Attempt]:
    """Yield the alternation and the attempts in cells, the likelier of the two first."""
    workspace, progress = job.workspace, job.progress
    spacing, mesh = planner.spacing, design.grid.mesh
    needs_tubes = job.options.method == "simultaneous"
    if not design.solved:  # the alternation's trust region may get where IPOPT alone did not
        yield Attempt(spacing, mesh, None, WarmStart.at(design))
        return
    if not (workspace.problem.follower_acts or needs_tubes):
        certify_unopposed(planner, design, progress)
        return
    with progress.timed("alternating"):
        warm, tubes_suit = appraised(workspace.on(design.grid), design, planner.attack)
    if needs_tubes or (tubes_suit and design.feasible):
        yield Attempt(spacing, mesh, None, warm)
        if not needs_tubes and _is_cautious(job, design):
            yield from _in_cells(job, planner, design, warm)
        return
    yield from _in_cells(job, planner, design, warm)
    hopeless = progress.best and progress.best.counterexample and not design.feasible
    if not (progress.certified or hopeless):
        yield Attempt(spacing, mesh, None, replace(warm, settled=False))


def _is_cautious(job: Job, design: Design) -> bool:
    """Return whether the tubes' back-off has cost so much that cells may do better."""
    workspace, best = job.workspace, job.progress.best
    if workspace.equations.exact or not (best and design.feasible and workspace.problem.limits):
        return False
    if not (best.certificate.certified and best.response):
        return True
    lost = workspace.certifier.simulator.payoff_of(best.response) - design.value
    return bool(workspace.problem.sense) and lost > _CAUTIOUS * best.spread + NOISE


def _in_cells(job: Job, planner: Planner, design: Design, warm: WarmStart) -> Iterator[Attempt]:
    """Yield the design with more and more back-off. A counterexample becomes a scenario."""
    progress, earlier = job.progress, None
    for share in _ROOM_FOR_CELLS:
        with progress.timed("scenarios"):
            bold = planner.backed_off(design, share) if design.feasible else design
        if bold is earlier or (progress.best and progress.best.rank <= (0, bold.value)):
            return
        logger.info("Proving the design against %d scenarios.", len(bold.scenarios))
        yield Attempt(planner.spacing, design.grid.mesh, bold.strategy, warm)
        found, earlier = progress.last, bold
        if found is None or found.certificate.certified or not design.feasible:
            return
        if found.counterexample:
            with progress.timed("scenarios"):
                design = planner.against(bold, [found.counterexample])
