"""Finds units, a mesh and a first design from the nominal optimum and the worst replies."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from ...problem import Array, Piecewise
from ...problem.integration import Diverged
from ...propose import meshes
from ...propose.evidence import Reply
from ...propose.follower.replies import varied_replies
from ...propose.grid import Spacing
from ...propose.scenarios.first_designs import best_start, first_design
from ...propose.scenarios.planner import Planner
from ...propose.scenarios.problem import Design, Scenario
from ...propose.scenarios.resolution import refined
from ..job import Job

logger = logging.getLogger(__name__)

_RESCALINGS = 3
"""The units are renewed at most this often, since each new optimum may outgrow them again."""


def mesh_for(job: Job, spacing: Spacing, strategy: Piecewise) -> Array:
    """Return the first mesh for a given strategy, fine enough for a few simulated replies."""
    workspace, plays = job.workspace, []
    others = islice(varied_replies(workspace.problem), 2 * workspace.problem.follower_acts)
    for reply in (Reply.idle(workspace.problem), *others):
        with suppress(Diverged):
            plays.append(workspace.rough.play(strategy, reply, workspace.deadline))
    if plays:
        workspace.follow(strategy, [play.states for play in plays])
    if (mesh := job.chosen_mesh(spacing)) is None:
        mesh = meshes.even(spacing.points, workspace.modes)
    if not (spacing.adaptive and plays and workspace.problem.follower_acts):
        return mesh
    for _ in range(meshes.PASSES):
        mesh = meshes.following(workspace.problem, mesh, workspace.modes, plays)
    return meshes.with_last_layer(mesh, workspace.modes)


def _in_fitting_units(job: Job, planner: Planner, design: Design) -> tuple[Planner, Design]:
    """Solve the design again in new units, for as long as the present ones do not suit it."""
    for _ in range(_RESCALINGS):
        old, paths = job.scaling, [each.states for each in design.scenarios]
        strategy, paths = old.user_strategy(design.strategy), [*map(old.user_states, paths)]
        if (new := job.magnitudes.following(old, strategy, paths[0])) is old:
            break
        logger.info("Changing to the units of this strategy.")
        job.rescale(new)
        scenarios = [
            Scenario(each.reply, new.scaled_states(path))
            for each, path in zip(design.scenarios, paths, strict=True)
        ]
        planner = planner.with_workspace(job.workspace)
        design = replace(design, strategy=new.scaled_strategy(strategy), scenarios=scenarios)
        design = best_start(planner, planner.again(design), until_feasible=True)
    return planner, design


def nominal_design(job: Job, spacing: Spacing) -> tuple[Planner, Design]:
    """Return the optimum against one reply. The job's units may change to suit it."""
    logger.info("Solving the nominal problem.")
    planner, warm, mesh = Planner(job.workspace, spacing, job.options.starts), job.warm, None
    if (chosen := job.chosen_mesh(spacing)) is not None and len(chosen) <= meshes.VERY_FINE:
        mesh = chosen
    known = (warm.known or [warm.response]) if warm and warm.response and not job.loop else []
    design = first_design(planner, warm.strategy if warm else None, mesh, known)
    return _in_fitting_units(job, planner, best_start(planner, design, until_feasible=True))


def robust_design(job: Job, spacing: Spacing) -> tuple[Planner, Design]:
    """Return the optimum against the worst replies that can be found."""
    planner, nominal = nominal_design(job, spacing)
    design = planner.against_worst(nominal)
    # If the nominal design is not feasible, it has been through the starts already.
    if nominal.feasible and not job.warm and (best := best_start(planner, design)) is not design:
        design = planner.against_worst(best)
    attacked = design
    if design is not nominal:
        planner, design = _in_fitting_units(job, planner, design)
    if (chosen := job.chosen_mesh(spacing)) is not None and len(chosen) > meshes.VERY_FINE:
        design = planner.again(design, chosen)
    design, job.progress.unused_saving = refined(planner, design)
    return planner, design if design is attacked else planner.against_worst(design)
