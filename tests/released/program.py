"""A program that uses every call, option and flag in the manual of commit 08b14a0.

It passes on that commit, and must keep passing as it is. It writes into the working directory.
Its one argument is the path of an IPOPT executable.
"""

import csv
import importlib
import io
import json
import logging
import math
import pickle
import runpy
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps
from pyomo_stackelberg.ipopt import Nlp, find_ipopt, solve_nlp

QUICK = {"method": "alternating", "nfe": 4}


def build(gust=1.0, ruled=False):
    """The value is gust - 0.5, with the brake at -0.5. The follower's rule cuts it to 0.4."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.start = pyo.Param(initialize=0.0, mutable=True)
    m.x = pyo.Var([1, 2], m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.brake, m.wind = pyo.Var(m.t, bounds=(-0.5, 0.5)), pyo.Var(m.t, bounds=(-gust, gust))
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dx[1, t] == m.brake[t] + m.wind[t])
    m.clock = pyo.Constraint(m.t, rule=lambda m, t: m.dx[2, t] == 1)
    m.initial = pyo.Constraint(expr=m.x[1, 0] == m.start)
    m.x[2, 0].fix(0)
    m.wall = pyo.Constraint(m.t, rule=lambda m, t: m.x[1, t] <= 1.2)
    m.distance = pyo.Objective(expr=m.x[1, 1])
    if not ruled:
        return ps.Game(m, [m.brake], m.wind)
    m.rule = pyo.Constraint(m.t, rule=lambda m, t: (m.x[1, t] + 0.3) ** 2 <= 0.49)
    m.goal = pyo.Constraint(expr=m.x[1, 1] >= -0.9)
    return ps.Game(m, leader=[m.brake], follower=[m.wind], follower_constraints=[m.rule, m.goal])


def near(found, wanted, by=2e-3):
    return np.allclose(found, wanted, rtol=0, atol=by)


def raises(error, call, *arguments, **options):
    try:
        call(*arguments, **options)
    except error:
        return True
    return False


def look_ups(game, result):
    m, x = game.model, game.model.x[1, :]
    assert len(game.states) == 2 and "Leader chooses" in str(game)
    assert result and result.certified and result.status is ps.Status.CERTIFIED
    assert result.message and "certified" in str(result) and result.counterexample is None
    assert near(result.value, 0.5) and near(result.gap, result.value - result.response.value)
    assert result.method == "alternating" and result.converged and result.solver
    assert result.timings["total"] > 0 and near(result.mesh, np.linspace(0, 1, 5))
    assert result.state_names == ("x[1,:]", "x[2,:]")
    brake = result.strategy[m.brake]
    assert near(brake(0.5), -0.5) and near(brake([0, 1]), -0.5) and near(brake.breaks[-1], 1)
    assert near(float(result.response["wind"]), 1) and near(result.response[x](1), 0.5)
    assert near(result.response.states(1), [0.5, 1])
    assert near(result.bounds(x, 1), [-1.5, 0.5])
    assert np.shape(result.bounds("x[1,:]", [0.5, 1])) == (2, 2)
    for ellipsoid in (result.forward(1), result.backward(1)):
        assert ellipsoid.contains([each.states(1) for each in result.sample(3, seed=1)]).all()
    disc = ps.Ellipsoid(center=[1, 0], shape=np.eye(2))
    assert disc.support([1, 0]) == 2 and near(disc.support(np.eye(2)), [2, 1])
    assert disc.contains([2.01, 0], tolerance=0.1) and not disc.contains([2.01, 0])
    assert len(result.plot(states=[x], samples=2).axes) == 3
    assert result.plot(phase=(x, m.x[2, :]), samples=2).axes


def options(game, result, executable):
    m = game.model
    for chosen in (
        {"method": "auto", "nfe": 2, "ncp": 2, "scheme": "LAGRANGE-LEGENDRE", "starts": 2},
        {"method": "simultaneous", "nfe": 2, "scheme": "LAGRANGE-RADAU", "time_limit": 600},
        {"method": "alternating", "mesh": [0, 0.3, 1], "scheme": "BACKWARD", "gap_tolerance": 0.1},
        {**QUICK, "scheme": "FORWARD", "leader_inputs": "linear", "leader_pieces": 2},
        {**QUICK, "leader_inputs": "constant", "solver": "casadi", "tee": True},
        {**QUICK, "solver_options": {"OF_max_iter": 200, "max_wall_time": 600}},
    ):
        assert near(ps.solve(game, **chosen).value, 0.5, 0.05), chosen
    m.start = 0.25
    assert near(ps.solve(game, warm_start=result, **QUICK).value, 0.75)
    m.start = 0
    assert ps.solve(game, time_limit=0).status is ps.Status.OUT_OF_TIME
    assert raises(TypeError, ps.solve, game, elements=4)
    assert raises(ps.ModelError, ps.Game, m, leader=[m.brake])
    assert raises(ps.SolverError, ps.solve, game, solver="./no-such-ipopt")
    assert executable in str(find_ipopt(executable))
    for name in ("idaes", "path", "ipopt"):  # each may be missing, but the word must be known
        try:
            find_ipopt(name)
        except ps.SolverError as error:
            assert "idaes get-extensions" in str(error)
    assert set(ps.Status.__members__) >= {
        *("CERTIFIED", "CONSTRAINT_NOT_MET", "NO_LEGAL_REPLY", "TUBE_DIVERGED"),
        *("SOLVER_FAILED", "OUT_OF_TIME", "MISMATCH"),
    }


def given_strategies(game, result):
    m = game.model
    assert near(ps.evaluate(game, [(m.brake, lambda t: -t / 2)], **QUICK).value, 0.75)
    assert near(ps.evaluate(game, result.strategy, **QUICK).value, 0.5)
    bold = ps.evaluate(game, {"brake": 0.5}, **QUICK)
    assert not bold and bold.status is ps.Status.CONSTRAINT_NOT_MET and bold.value == math.inf
    assert bold.counterexample[m.x[1, :]](1) > 1.2


def problem_26():
    game = build(ruled=True)
    model = ps.transcribe(game, nfe=4)
    names = """t time strategy low high objective u1 q_F Sigma_F rho_F forward_ode forward_boundary
        P_B p_B r_B backward_ode backward_boundary x u2 u2_constant auxiliary_ode
        follower_constraints alpha_F beta_F nu_F kappa_F alpha_B beta_B nu_B alpha_0 beta_0
        nu_0 final_weight final_tube final_cut leader_constraints worst_case leader_slack
        follower_slack anchor penalty stiffness_limit normalisation"""
    assert [name for name in names.split() if model.component(name) is None] == []

    game = build()
    m = game.model
    model = pyo.TransformationFactory("stackelberg.transcribe").create_using(
        m, leader=[m.brake], follower=[m.wind], follower_constraints=[], nfe=4
    )
    model.gentle = pyo.Constraint(model.t, rule=lambda m, t: m.strategy["brake", t] >= -0.25)
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=4, ncp=3)
    assert pyo.check_optimal_termination(ps.solve_nlp(model))
    ends = model.time[1], model.low["x[1,:]", 1], model.high["x[1,:]", 1]
    assert near([pyo.value(each) for each in ends], [1, -1.25, 0.75], 0.05)
    assert near(ps.evaluate(game, model).value, 0.75, 0.05)


def files(game, result):
    result.save("cart.json")
    loaded = ps.load("cart.json")
    assert loaded.value == pickle.loads(pickle.dumps(result)).value == result.value
    assert loaded.strategy["brake"](0.5) == result.strategy["brake"](0.5)
    assert ps.verify(game, "cart.json").certified
    assert ps.verify(build(gust=1.1), loaded).status is ps.Status.MISMATCH
    Path("foreign.json").write_text("{}")
    assert raises(ps.FileFormatError, ps.load, "foreign.json")


def sweeps():
    study = ps.sweep(build, [{"gust": 0.75}, "no number"], workers=1, progress=False, **QUICK)
    solved, failed = study
    assert near(solved.value, 0.25) and failed.message and failed.traceback
    assert not failed.certified and failed.status is ps.Status.SOLVER_FAILED
    assert failed.value == math.inf
    columns = "gust case certified status value best_response gap method solver seconds message"
    study.to_csv("study.csv")
    header = next(csv.reader(Path("study.csv").read_text().splitlines()))
    assert list(study.to_rows()[0]) == list(study.to_frame()) == header == columns.split()
    with ThreadPoolExecutor(1) as executor:
        assert near(ps.sweep(build, [1.5], executor, **QUICK)[0].value, 1)


def pyomo_solver():
    m, solver = build().model, pyo.SolverFactory("stackelberg")
    solver.options["max_iter"] = 200
    roles = {"leader": [m.brake], "follower": [m.wind], "follower_constraints": [], **QUICK}
    results = solver.solve(m, **roles, load_solutions=True, timelimit=600, options={"tol": 1e-8})
    assert pyo.check_optimal_termination(results) and near(m.brake[0].value, -0.5)
    assert results.problem.upper_bound == results.result.value
    m.distance.sense = pyo.maximize
    m.wall.deactivate()
    results = solver.solve(m, **roles, load_solutions=False, tee=False, solver_options={})
    assert near(results.problem.lower_bound, -0.5) and near(m.brake[0].value, -0.5)
    ending = solver.solve(m, **roles, time_limit=0).solver.termination_condition
    assert ending == pyo.TerminationCondition.maxTimeLimit


def any_model(executable):
    m = pyo.ConcreteModel()
    m.x, m.y, m.square = pyo.Var(), pyo.Var(), pyo.Var(initialize=2)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 - m.square <= 0)
    m.cost = pyo.Objective(expr=m.x + m.y)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.square.fix()
    results = solve_nlp(
        m, solver=executable, solver_options={"tol": 1e-9}, time_limit=600, tee=False
    )
    assert pyo.check_optimal_termination(results) and near([m.x(), m.dual[m.disc]], [-1, -0.5])
    nlp = Nlp(m, find_ipopt(), parameters=[m.square])
    m.square.value = 8
    outcome = nlp.solve(time.monotonic() + 600)
    assert outcome.converged and outcome.acceptable and outcome.iterations and outcome.message
    assert not outcome.infeasible and not outcome.timed_out
    assert near(outcome.objective, -4) and near(outcome.multipliers([m.disc]), 0.25)


def run(line):
    """The exit status and the output of `python -m pyomo_stackelberg`, without a new process."""
    sys.argv[1:] = [__file__ if word == "MODEL" else word for word in line.split()]
    with redirect_stdout(io.StringIO()) as output:
        try:
            runpy.run_module("pyomo_stackelberg", run_name="__main__")
        except SystemExit as stop:
            return stop.code, output.getvalue()


def command_line():
    status, output = run(
        "solve MODEL --nfe 4 --ncp 2 --scheme LAGRANGE-RADAU --method alternating --solver casadi "
        "--gap-tolerance 0.1 --time-limit 600 --plot cart.svg --save saved.json --json"
    )
    summary = json.loads(output)
    keys = "certified status value gap best_response method solver message seconds timings"
    assert status == 0 and set(keys.split()) <= set(summary) and summary["status"] == "certified"
    assert near(summary["value"], 0.5) and Path("cart.svg").stat().st_size
    status, output = run("verify MODEL saved.json --json")
    assert status == 0 and json.loads(output)["certified"]
    assert run("verify pendulum saved.json")[0] == 1 and run("solve no_such_model")[0] == 2
    assert run("doctor")[0] == 0 and ps.__version__ in run("--version")[1]


def shipped_models():
    names = """paper seesaw race pursuit pendulum reactor feedback platoon laub_loomis spring_chain
        receding_horizon"""
    for name in names.split():
        assert callable(importlib.import_module(f"pyomo_stackelberg.models.{name}").build)


if __name__ == "__main__":
    (executable,) = sys.argv[1:]
    logging.getLogger("pyomo_stackelberg").setLevel(logging.ERROR)
    game = build()
    result = ps.solve(game, **QUICK)
    look_ups(game, result)
    options(game, result, executable)
    given_strategies(game, result)
    problem_26()
    files(game, result)
    sweeps()
    pyomo_solver()
    any_model(executable)
    shipped_models()
    command_line()
    print("All calls work.")
