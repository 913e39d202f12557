"""Pyomo's PyROS on the paper's game without the follower's state constraint.

That game is a robust linear programme, so HiGHS solves every subproblem globally.
"""

from __future__ import annotations

import logging
import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from pyomo.contrib import pyros

from benchmarks.peers import games
from benchmarks.peers.games import LinearGame
from benchmarks.peers.report import PeerReport


def solve_paper(
    pieces: int, *, time_limit: float, ncp: int = 3, eliminate_states: bool = True
) -> PeerReport:
    """Both inputs are constant on each of `pieces` elements; the follower's are uncertain.

    PyROS is fastest with the states eliminated. Without that it gets the pyomo.dae model itself.
    """
    started = time.monotonic()
    game = games.paper()
    m = (_condensed if eliminate_states else _collocated)(game, pieces, ncp)
    # The many state limits are separated only in rounds where the objective has no violation.
    m.pyros_separation_priority = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.pyros_separation_priority[m.limits if eliminate_states else m.x] = -1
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
    m, states = _inputs(game, pieces), range(len(game.c))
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


def _condensed(game: LinearGame, pieces: int, ncp: int) -> pyo.ConcreteModel:
    """The same problem, with the collocation equations solved for the states beforehand."""
    m, n = _inputs(game, pieces), len(game.c)
    inputs = [*m.u1.values(), *m.u2.values()]

    def linear(weights: np.ndarray) -> object:
        return sum(float(weight) * u for weight, u in zip(weights, inputs, strict=True) if weight)

    slopes = ca.collocation_coeff(ca.collocation_points(ncp, "radau"))[0].full().T * pieces / game.T
    system = np.kron(slopes[:, 1:], np.eye(n)) - np.kron(np.eye(ncp), game.A)
    x = np.zeros((n, len(inputs)))  # the state, as weights on the inputs
    m.limits = pyo.ConstraintList()
    for k in range(pieces):
        forcing = np.zeros_like(x)
        forcing[:, k], forcing[:, pieces + k] = game.b1, game.b2
        at_points = np.linalg.solve(system, np.tile(forcing, (ncp, 1)) - np.kron(slopes[:, :1], x))
        for weights in at_points:
            m.limits.add((-game.state_limit, linear(weights), game.state_limit))
        x = at_points[-n:]
    m.payoff = pyo.Objective(expr=linear(game.c @ x))
    return m


def _inputs(game: LinearGame, pieces: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.u1 = pyo.Var(range(pieces), bounds=game.u1_bounds, initialize=sum(game.u1_bounds) / 2)
    m.u2 = pyo.Param(range(pieces), initialize=sum(game.u2_bounds) / 2, mutable=True)
    return m
