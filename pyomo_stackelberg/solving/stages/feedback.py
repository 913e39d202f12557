"""Designs the gains for `feedback=`, and poses the job anew on the closed loop."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from ...problem import Piecewise
from ...problem.batch import Batch
from ...problem.description import Feedback
from ...problem.feedback import closed_loop, measurements
from ...problem.piecewise import chebyshev_nodes
from ...propose.scenarios.first_designs import best_start
from ...propose.scenarios.gains import Tuning, tuned
from ...propose.scenarios.resolution import refined
from ..arguments import Loop
from ..job import Job
from .planning import nominal_design

logger = logging.getLogger(__name__)


def _law(job: Job, tuning: Tuning, inputs: Sequence[str], measured: Sequence[str]) -> Feedback:
    """Return the law in the user's units. Its reference is the measurements along the design."""
    p, grid = job.workspace.problem, tuning.design.grid
    units = job.scaling.input_unit[[p.leader.names.index(name) for name in inputs]]
    gains = Piecewise.steps(grid.mesh, (tuning.gains * units[:, None]).reshape(grid.elements, -1))
    nodes = chebyshev_nodes(len(grid.supports))
    signals = tuning.design.scenarios[0].states, p.data
    points = (
        grid.values(each, nodes).reshape(len(nodes) * grid.elements, each.size) for each in signals
    )
    (values,) = Batch([p.x, p.d], [measurements(p, measured)])(*points)
    reference = Piecewise.interpolate(grid.mesh, values.reshape(grid.elements, len(nodes), -1))
    return Feedback(tuple(inputs), tuple(measured), gains, reference)


def close_loop(job: Job, loop: Loop) -> None:
    """Pose the job on the closed loop, or on the open one if no gains pay, from the new design."""
    open_loop, inputs, measured = loop.problem, loop.inputs, loop.measured
    planner, nominal = nominal_design(job, job.spacing(None))
    nominal = refined(planner, nominal if job.warm else best_start(planner, nominal))[0]
    logger.info("Designing the gains.")
    steered = [open_loop.leader.names.index(name) for name in inputs]
    tuning = tuned(planner, nominal, steered, measurements(job.workspace.problem, measured))
    strategy = job.scaling.user_strategy(tuning.design.strategy)
    if np.isfinite(tuning.gains).all() and tuning.gains.any():
        closed = closed_loop(open_loop, _law(job, tuning, inputs, measured))
        job.pose(closed, strategy)
    else:
        job.pose(open_loop, strategy)
        job.progress.notes.append("No feedback law promised to beat a fixed plan, so this is one.")
