"""Pyomo's PyROS on the paper's game without the follower's state constraint.

That game is a robust linear programme, so HiGHS solves every subproblem globally.
Eliminating the states beforehand does not make it reliably faster.
"""

from __future__ import annotations

import logging
import time

import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from pyomo.contrib import pyros

from benchmarks.peers import games
from benchmarks.peers.games import LinearGame
from benchmarks.peers.report import PeerReport


def solve_paper(pieces: int, *, time_limit: float, ncp: int = 3) -> PeerReport:
    """Both inputs are constant on each of `pieces` elements; the follower's are uncertain."""
    started = time.monotonic()
    game = games.paper()
    m = _collocated(game, pieces, ncp)
    # The many state limits are separated only in rounds where the objective has no violation.
    m.pyros_separation_priority = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.pyros_separation_priority[m.x] = -1
    highs = pyo.SolverFactory("appsi_highs")
    silent = logging.Logger("pyros", logging.ERROR)
    results = pyo.SolverFactory("pyros").solve(
        m,
        first_stage_variables=list(m.u1.values()),
        second_stage_variables=[],
        uncertain_params=list(m.u2.values()),
        uncertainty_set=pyros.BoxSet([game.u2_bounds] * pieces),
        local_solver=highs,
        global_solver=highs,
        objective_focus=pyros.ObjectiveType.worst_case,
        solve_master_globally=True,
        bypass_local_separation=True,
        time_limit=time_limit,
        progress_logger=silent,
    )
    ending = results.pyros_termination_condition
    converged = ending is pyros.pyrosTerminationCondition.robust_optimal
    return PeerReport(
        value=float(results.final_objective_value) if converged else None,
        converged=converged,
        message=f"{ending.name.replace('_', ' ').capitalize()} after {results.iterations} rounds",
        seconds=time.monotonic() - started,
        breaks=np.linspace(0, game.T, pieces + 1).tolist(),
        values=[float(u.value) for u in m.u1.values()] if converged else [],
    )


def _collocated(game: LinearGame, pieces: int, ncp: int) -> pyo.ConcreteModel:
    m, states = pyo.ConcreteModel(), range(len(game.c))
    m.u1 = pyo.Var(range(pieces), bounds=game.u1_bounds, initialize=sum(game.u1_bounds) / 2)
    m.u2 = pyo.Param(range(pieces), initialize=sum(game.u2_bounds) / 2, mutable=True)
    m.t = dae.ContinuousSet(bounds=(0, game.T))
    m.x = pyo.Var(states, m.t, bounds=(-game.state_limit, game.state_limit), initialize=0)
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=pieces, ncp=ncp)
    m.ode = pyo.ConstraintList()
    for point, t in enumerate(list(m.t)[1:]):
        k = point // ncp
        for i in states:
            drift = sum(game.A[i, j] * m.x[j, t] for j in states)
            m.ode.add(m.dx[i, t] == drift + game.b1[i] * m.u1[k] + game.b2[i] * m.u2[k])
    m.x[:, 0].fix(0)
    m.payoff = pyo.Objective(expr=sum(game.c[i] * m.x[i, game.T] for i in states))
    return m
