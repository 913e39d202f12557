"""Solving the paper's problem (26), started from the alternation's answer."""

from __future__ import annotations

import logging
import math
import time

import pyomo.environ as pyo

from ...deadline import Deadline
from ...problem import Piecewise
from ..collocation import as_array, assign, values_of
from ..evidence import Proposal
from ..grid import Grid, StrategyBasis
from ..workspace import Discretisation, Workspace
from .builder import CollocatedBuilder
from .guess import make_guess
from .transcription import Transcription

logger = logging.getLogger(__name__)

IPOPT_OPTIONS = {
    "tol": 1e-6,
    # The start is good and nearly feasible, so IPOPT is kept from pushing it away.
    "mu_init": 1e-6,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    # Far from the differential equations the objective means nothing, so IPOPT's filter is kept
    # from accepting steps that break them by much.
    "theta_max_fact": 30,
    # This is METIS. Each time point has a dense block, on which other orderings can take 20 times
    # as long.
    "mumps_pivot_order": 5,
}
_MOST_ITERATIONS = 200
"""The start is nearly optimal, so a solve that takes more iterations counts as failed."""
_ATTEMPTS, _TIGHTER = 3, 30
"""The solves that `persist` allows, and the factor by which each failure ties the multipliers more
strongly to their start."""
_ERROR = 0.2
"""A solution is rejected if its worst case, once integrated, exceeds both the start's and its own
collocated one by this share of the tube's width. IPOPT has then optimised discretisation error."""

_SPEED = 2e9
"""The cube of an element's unknowns that the linear solver gets through in about a second."""
_FEWEST_ITERATIONS = 5
"""A solve is begun only if the time limit leaves room for this many iterations."""
_HANDING_OVER = 3.0
"""Handing the model to IPOPT takes about this many times as long as building it."""
_SMALL = 1500
"""`method="auto"` runs problem (26) only if it has at most this many collocated states."""


def _states(workspace: Workspace) -> int:
    """Count the entries of both tubes and of the auxiliary state."""
    equations, layout = workspace.equations, workspace.equations.layout
    states = layout.size + layout.n * bool(workspace.problem.rules)
    return states + layout.backward_size * equations.looks_ahead


def is_small(workspace: Workspace, grid: Grid) -> bool:
    """Return whether problem (26) is small enough to be solved without being asked for."""
    return _states(workspace) * grid.elements * len(grid.nodes) <= _SMALL


def _fits(deadline: Deadline, seconds: float) -> bool:
    if deadline.at is None or time.monotonic() + seconds < deadline.at:
        return True
    logger.info("Too little time is left for problem (26).")
    return False


def solve_simultaneous(
    discretisation: Discretisation,
    leader: StrategyBasis | Piecewise,
    start: Proposal,
    persist: bool,
) -> tuple[Proposal, bool] | None:
    """Return IPOPT's last iterate and whether it solves problem (26).

    The result is None if the start's tube diverges, or if too little time is left.
    With `persist`, a solve that fails, or ends well above its start, is tried again with the
    multipliers tied closer to that start.
    """
    workspace, grid = discretisation.workspace, discretisation.grid
    deadline = workspace.deadline
    # Nothing interrupts an iteration, or Pyomo's .nl writer, so there must be room for them.
    iteration = grid.elements * (len(grid.nodes) * _states(workspace)) ** 3 / _SPEED
    has_time = _fits(deadline, _FEWEST_ITERATIONS * iteration)
    guess = make_guess(workspace, start, grid.mesh) if has_time else None
    if guess is None:
        return None
    began = time.monotonic()
    transcription = Transcription(guess, leader, CollocatedBuilder(grid, deadline))
    model = transcription.model
    model.objective = pyo.Objective(expr=model.worst_case + model.penalty)
    least = _HANDING_OVER * (time.monotonic() - began) + _FEWEST_ITERATIONS * iteration
    variables = as_array(every := list(model.component_data_objects(pyo.Var)), len(every))
    initial, first, solved = values_of(variables), pyo.value(model.worst_case), None
    promised, best = pyo.value(model.objective) + _ERROR * guess.width, math.inf
    for _ in range(_ATTEMPTS if persist else 1):
        if not _fits(deadline, least):
            break
        assign(variables, initial)
        nlp = workspace.solver.load(model, (), deadline, max_iter=_MOST_ITERATIONS, **IPOPT_OPTIONS)
        outcome = nlp.solve(deadline.at and deadline.at - iteration)
        deadline.check()
        logger.info("IPOPT: %s after %d iterations.", outcome.termination.value, outcome.iterations)
        proposal = transcription.decisions.proposal(model)
        converged = outcome.converged and (
            guess.integrated_worst_case(proposal, deadline)
            <= max(pyo.value(model.worst_case), first) + _ERROR * guess.width
        )
        reached = pyo.value(model.objective) if converged else math.inf
        if reached <= best:
            solved, best = (proposal, converged), reached
        if converged and not reached > promised:
            break
        model.anchor.value *= _TIGHTER
    return solved
