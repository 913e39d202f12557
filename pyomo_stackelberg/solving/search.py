"""The solve loop: for each attempt, propose and certify on finer meshes, then close the gap.

Every stage offers its solutions to `job.progress`, so a time limit loses nothing.
"""

from __future__ import annotations

import logging
import time

from ..certify import Status
from ..deadline import OutOfTime, running_until
from ..ipopt import SolverError
from ..problem import Piecewise
from ..propose.evidence import Proposal
from .attempts import Attempt, attempts
from .job import Job
from .mesh_control import MeshControl
from .stages.certifying import certified_candidate
from .stages.narrowing import narrow_gap
from .stages.responding import with_response
from .stages.tightening import tighten

logger = logging.getLogger(__name__)


def search(job: Job, strategy: Piecewise | None = None, offered: Proposal | None = None) -> None:
    """Leave the best solution in `job.progress.best`.

    A given `strategy` is only certified. `offered` is a user's solution of problem (26) for it.
    """
    try:
        with running_until(job.deadline):
            for attempt in attempts(job, strategy, offered):
                with job.progress.attempt():
                    _solve_on_finer_meshes(job, attempt, offered)
                    narrow_gap(job, attempt.spacing.adaptive)
                    tighten(job)
    except OutOfTime:
        job.stopped = job.out_of_time
    except SolverError as error:
        job.stopped = Status.SOLVER_FAILED, str(error)
    job.progress.timings["total"] = time.perf_counter() - job.began


def _solve_on_finer_meshes(job: Job, attempt: Attempt, offered: Proposal | None) -> None:
    control = MeshControl(job, attempt)
    upcoming = control.first()
    while upcoming:
        mesh, warm = upcoming
        logger.info("Solving on %d elements.", len(mesh) - 1)
        leader = control.leader_search(mesh)
        with job.progress.timed("alternating"):
            candidates = leader.candidates(job.options.starts, warm)
        solution, iterate, savings = certified_candidate(job, leader, candidates, warm, offered)
        solution = with_response(job, leader.discretisation, solution, iterate, warm)
        job.progress.offer(solution)
        logger.info(solution.summary(job.workspace))
        upcoming = control.after(solution, savings, leader.cornered)
