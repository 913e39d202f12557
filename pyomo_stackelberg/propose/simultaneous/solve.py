"""Solving the paper's problem (26), started from the alternation's answer."""

from __future__ import annotations

import logging

import numpy as np
import pyomo.environ as pyo

from ...problem import Piecewise
from ..collocation import as_array, assign, discretise, values_of
from ..evidence import Proposal
from ..grid import Grid, StrategyBasis
from ..toolkit import Discretisation, Toolkit
from .guess import make_guess
from .transcription import Transcription

logger = logging.getLogger(__name__)

_OPTIONS = {
    "tol": 1e-6,
    "max_iter": 200,
    # The start is good and nearly feasible, so IPOPT is kept from pushing it away.
    "mu_init": 1e-4,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    # Far from the differential equations the objective means nothing, yet the filter would go.
    "theta_max_fact": 0.3,
}
SMALL = 1500
"""`method="auto"` runs problem (26) if it has at most this many collocated states."""


def is_small(toolkit: Toolkit, grid: Grid) -> bool:
    layout = toolkit.equations.layout
    states = layout.size + layout.n * bool(toolkit.problem.rules)
    states += layout.backward_size * toolkit.has_backward_tube
    return states * grid.elements * len(grid.nodes) <= SMALL


def solve_simultaneous(
    discretisation: Discretisation,
    leader: StrategyBasis | Piecewise,
    start: Proposal,
    persist: bool,
) -> tuple[Proposal, bool] | None:
    """The solution, and whether IPOPT converged. None if there is no tube to start from.

    With `persist`, a failed solve is tried again with the multipliers tied closer to their start.
    """
    toolkit, grid = discretisation.toolkit, discretisation.grid
    guess = make_guess(toolkit, start, grid.mesh)
    if guess is None:
        return None
    labels = np.arange(grid.elements + 1)
    transcription = Transcription(guess, grid.mesh, labels, leader, grid.scheme == "FORWARD")
    model = transcription.model
    model.objective = pyo.Objective(expr=model.worst_case + model.penalty)
    discretise(model, grid)
    variables = as_array(every := list(model.component_data_objects(pyo.Var)), len(every))
    initial = values_of(variables)
    for _ in range(3 if persist else 1):
        assign(variables, initial)
        outcome = toolkit.solver.load(model, (), **_OPTIONS).solve(toolkit.deadline.at)
        toolkit.deadline.check()
        logger.info("IPOPT: %s after %d iterations.", outcome.termination.value, outcome.iterations)
        if outcome.converged:
            break
        model.anchor.value *= 30
    return transcription.decisions.proposal(model), outcome.converged
