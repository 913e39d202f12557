"""Solving the paper's problem (26), started from the alternation's answer."""

from __future__ import annotations

import logging

import numpy as np
import pyomo.environ as pyo

from ..certify import Proposal
from ..ipopt import Outcome
from ..problem import Piecewise
from ..problem.integration import Diverged
from ..tubes.equations import TubeEquations
from .collocation import discretise
from .context import Bench
from .decisions import make_guess
from .grid import Grid, StrategyBasis
from .transcription import Transcription

logger = logging.getLogger(__name__)

SMALL = 1500
"""`method="auto"` runs problem (26) if it has at most this many collocated states."""


def is_small(equations: TubeEquations, grid: Grid) -> bool:
    layout = equations.layout
    states = layout.size + layout.n * bool(equations.problem.rules)
    states += layout.backward_size * (equations.exact and equations.looks_ahead)
    return states * grid.elements * len(grid.nodes) <= SMALL


def solve_simultaneous(
    bench: Bench, leader: StrategyBasis | Piecewise, start: Proposal
) -> tuple[Proposal, Outcome] | None:
    """None if there is no tube to start from."""
    workshop, grid = bench.workshop, bench.grid
    try:
        guess = make_guess(workshop.certifier, start, workshop.deadline)
    except Diverged:
        return None
    labels = np.arange(grid.elements + 1)
    transcription = Transcription(guess, grid.mesh, labels, leader, grid.scheme == "FORWARD")
    model = transcription.model
    model.objective = pyo.Objective(expr=model.worst_case + model.penalty)
    discretise(model, grid)
    options = {"tol": 1e-6, "mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4}
    outcome = workshop.solver.load(model, **options).solve(workshop.deadline.at)
    workshop.deadline.check()
    logger.info(
        "Problem (26): %s after %d iterations.", outcome.termination.value, outcome.iterations
    )
    return transcription.decisions.proposal(model), outcome
