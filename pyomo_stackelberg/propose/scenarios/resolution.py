"""Solves a design again on as fine a mesh as its trajectories and the leader need."""

from __future__ import annotations

from ...problem import Array
from .. import meshes, pieces
from ..evidence.plays import Play
from .planner import Planner
from .problem import MET, Design
from .shooting import shoot

_REFINEMENTS = 5
"""The mesh is refined at most this often, since each time the problem is built and solved anew."""
_RELIEF = 2
"""An infeasible design keeps further pieces only if they divide its excess by more than this."""


def _following(planner: Planner, design: Design) -> Array:
    """Return the design's mesh, split where the nominal trajectory or the modes need it."""
    workspace, mesh, nominal = planner.workspace, design.grid.mesh, design.scenarios[0]
    shot = shoot(workspace, workspace.rough, design, None) if design.solved else None
    play = Play(design.strategy, nominal.reply, shot.path if shot else nominal.states)
    finer = meshes.following(workspace.problem, mesh, workspace.modes, [play])
    layered = finer is not mesh and workspace.problem.follower_acts
    return meshes.with_last_layer(finer, workspace.modes) if layered else finer


def _reference(planner: Planner, design: Design) -> float:
    size = abs(design.value - planner.workspace.zero_payoff)
    return pieces.reference(size, planner.attack.spread if planner.attack else 0.0)


def _pays(design: Design, finer: Design, goal: float) -> bool:
    """Return whether the design with more pieces differs enough to be kept."""
    if not design.feasible:
        return finer.solved and finer.excess < design.excess / _RELIEF
    # A value that rises shows that the coarser mesh had flattered it.
    return finer.feasible and abs(finer.value - design.value) > pieces.PAYS * goal


def refined(planner: Planner, design: Design) -> tuple[Design, float]:
    """Return the refined design, and what more pieces would still save, or zero if it is little."""
    workspace, spacing = planner.workspace, planner.spacing
    with workspace.hurried():
        for remaining in reversed(range(_REFINEMENTS * spacing.adaptive + 1)):
            workspace.follow(design.strategy, [each.states for each in design.scenarios])
            if not remaining:
                break
            if (mesh := _following(planner, design)) is not design.grid.mesh:
                finer = planner.again(design, mesh)
                if design.solved and not finer.solved:
                    break
            elif spacing.leader_breaks is None and design.solved:
                excess = design.excess if design.excess > MET else 0.0
                goal = pieces.goal(_reference(planner, design), excess)
                if (mesh := pieces.split(mesh, design.savings, goal)) is design.grid.mesh:
                    break
                if not _pays(design, finer := planner.again(design, mesh), goal):
                    return design, 0.0
            else:
                break
            design = finer
    unused = pieces.worth_a_mention(design.savings, _reference(planner, design))
    return design, unused * design.feasible
