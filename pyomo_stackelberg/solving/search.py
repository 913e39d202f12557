"""The solve loop. Each stage offers its solutions to `job.progress`, so a time limit loses nothing.

1. A search by scenarios gives the units, the mesh and an optimistic design.
2. The alternation backs that design off until its tubes keep the limits.
3. Where tubes are too wide, cells prove the design itself, with a small back-off.

Replies that are legal under one strategy and not under another are no use as scenarios. If the
follower has such rules, the alternation does the whole search.
"""

from __future__ import annotations

import logging
import time
from dataclasses import replace

from ..certify import Status
from ..deadline import OutOfTime
from ..ipopt import SolverError
from ..problem import Array, Piecewise
from ..propose import meshes
from ..propose.evidence import Proposal
from ..propose.grid import Spacing
from ..propose.leader.appraisal import appraised
from ..propose.leader.planner import Planner
from ..propose.leader.resolution import refined
from ..propose.leader.scenarios import Design
from ..propose.leader.searches import WarmStart
from .closing import close_loop
from .job import Job
from .planning import mesh_for, nominal_design, robust_design
from .progress import NOISE
from .refinement import Refinement
from .rounds import Round
from .tightening import tighten

logger = logging.getLogger(__name__)

_CAUTIOUS = 0.1
"""Back-offs that cost this share of the follower's range are worth an attempt in cells."""
_BACK_OFFS = (0.03, 0.15)
"""The shares of the follower's range in a limit that cells are given as room, in turn."""
_MILD = 3.0
"""The growth per horizon up to which the leader's whole range is a guide to a linear game."""


def search(job: Job, strategy: Piecewise | None = None, offered: Proposal | None = None) -> None:
    """Look for a strategy unless one is given. `offered` is a solution of problem (26)."""
    if not job.problem.leader.names:
        strategy = Piecewise.constant([])
    try:
        if job.loop:
            with job.progress.timed("feedback"):
                close_loop(job, job.loop)
        spacing = job.spacing(strategy)
        if strategy is not None:
            warm = WarmStart(offered.strategy, offered.witness) if offered else job.warm
            _settle(job, spacing, mesh_for(job, spacing, strategy), strategy, warm, offered)
        elif job.problem.rules_read_leader():
            _alternate_alone(job, spacing)
        elif not _tuned_design_holds(job, spacing):
            with job.progress.timed("scenarios"):
                planner, design = robust_design(job, spacing)
            _prove(job, spacing, planner, design)
    except OutOfTime:
        reason = f"The time limit of {job.options.time_limit:g} s was reached."
        job.stopped = Status.OUT_OF_TIME, reason
    except SolverError as error:
        job.stopped = Status.SOLVER_FAILED, str(error)
    job.progress.timings["total"] = time.perf_counter() - job.began


def _settle(
    job: Job,
    spacing: Spacing,
    mesh: Array,
    strategy: Piecewise | None,
    warm: WarmStart | None,
    offered: Proposal | None = None,
) -> None:
    """Tubes on ever finer meshes, and then cells. Without a strategy, the leader alternates."""
    with job.progress.attempt():
        Refinement(job, spacing, strategy).run(mesh, warm, offered)
        tighten(job.workspace, job.progress, job.options, job.gap_goal)


def _tuned_design_holds(job: Job, spacing: Spacing) -> bool:
    """Feedback comes with a design that is backed off already, so the alternation goes first."""
    if not (job.problem.feedback and job.workspace.follower_acts and (warm := job.warm)):
        return False
    _settle(
        job,
        spacing,
        mesh_for(job, spacing, warm.strategy),
        None,
        replace(warm, suspects=[warm.witness]),
    )
    return bool(job.progress.best and job.progress.best.certificate.certified)


def _alternate_alone(job: Job, spacing: Spacing) -> None:
    mesh, first, modes = job.chosen_mesh(spacing), None, job.workspace.modes
    if not (
        job.workspace.linear and modes.growth < _MILD and modes.fastest < 2 * modes.lasting + 1
    ):
        with job.progress.timed("scenarios"):
            planner, design = nominal_design(job, spacing)
            finer = refined(planner, design)[0].grid.mesh
        mesh = meshes.with_last_layer(finer, job.workspace.modes) if mesh is None else mesh
        if job.scaling is not job.magnitudes.general and design.feasible:
            first = WarmStart(design.strategy, design.scenarios[0].reply, alone=False)
    mesh = meshes.even(spacing.points, modes) if mesh is None else mesh
    _settle(job, spacing, mesh, None, job.warm or first)


def _prove(job: Job, spacing: Spacing, planner: Planner, design: Design) -> None:
    workspace, progress, mesh = job.workspace, job.progress, design.grid.mesh
    insists = job.options.method == "simultaneous"
    if not design.solved:  # the alternation's trust region may get where IPOPT alone did not
        _settle(job, spacing, mesh, None, WarmStart(design.strategy, design.scenarios[0].reply))
        return
    if not workspace.follower_acts and not insists:
        Round.alone(workspace.on(design.grid), planner, design, progress)
        return
    with progress.timed("alternating"):
        warm, tubes_suit = appraised(workspace.on(design.grid), design, planner.attack)
    cells_first = not (insists or (tubes_suit and design.feasible))
    if cells_first:
        _prove_in_cells(job, spacing, planner, design, warm)
        best = progress.best
        if best and (best.certificate.certified or (best.counterexample and not design.feasible)):
            return
    _settle(job, spacing, mesh, None, replace(warm, settled=False) if cells_first else warm)
    if not (insists or cells_first) and _is_cautious(job, design):
        _prove_in_cells(job, spacing, planner, design, warm)


def _is_cautious(job: Job, design: Design) -> bool:
    """Whether the tubes' back-off has cost so much that cells may do better."""
    workspace, best = job.workspace, job.progress.best
    if workspace.equations.exact or not (best and design.feasible and workspace.problem.limits):
        return False
    if not (best.certificate.certified and best.response):
        return True
    lost = workspace.certifier.simulator.payoff_of(best.response) - design.value
    return bool(workspace.problem.sense) and lost > _CAUTIOUS * best.spread + NOISE


def _prove_in_cells(
    job: Job, spacing: Spacing, planner: Planner, design: Design, warm: WarmStart
) -> None:
    """With more back-off if that fails, and with any counterexample as a further scenario."""
    progress, earlier = job.progress, None
    for share in _BACK_OFFS:
        with progress.timed("scenarios"):
            bold = planner.backed_off(design, share) if design.feasible else design
        if bold is earlier or (progress.best and progress.best.rank <= (0, bold.value)):
            return
        logger.info("Proving the design against %d scenarios.", len(bold.scenarios))
        _settle(job, spacing, design.grid.mesh, bold.strategy, warm)
        found, earlier = progress.last, bold
        if found is None or found.certificate.certified or not design.feasible:
            return
        if found.counterexample:
            with progress.timed("scenarios"):
                design = planner.against(bold, [found.counterexample])
