"""Models with several ContinuousSets: a discretised coordinate, and a time set for each block."""

import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.linalg import expm

import pyomo_stackelberg as ps
from pyomo_stackelberg.errors import ModelError
from tests.read.support.model_snapshot import describe
from tests.read.support.problem_values import value_at

SKIP = pyo.Constraint.Skip


def discretise(m, wrt, method="finite_difference", **options):
    pyo.TransformationFactory(f"dae.{method}").apply_to(m, wrt=wrt, **options)


def rod(time="t"):
    """Heat flows in from the left end, whose temperature is u + w. The right end is held at 0."""
    m = pyo.ConcreteModel()
    m.add_component(time, t := dae.ContinuousSet(bounds=(0, 1)))
    m.z = dae.ContinuousSet(bounds=(0, 1))
    m.T = pyo.Var(m.z, t)
    m.rate, m.bend = dae.DerivativeVar(m.T, wrt=t), dae.DerivativeVar(m.T, wrt=(m.z, m.z))
    m.u, m.w = pyo.Var(t, bounds=(0, 1)), pyo.Var(t, bounds=(-0.1, 0.1))
    m.pde = pyo.Constraint(
        m.z, t, rule=lambda m, z, t: m.rate[z, t] == 0.1 * m.bend[z, t] if 0 < z < 1 else SKIP
    )
    m.left = pyo.Constraint(t, rule=lambda m, t: m.T[0, t] == m.u[t] + m.w[t])
    m.right = pyo.Constraint(t, rule=lambda m, t: m.T[1, t] == 0)
    m.cold = pyo.Constraint(m.z, rule=lambda m, z: m.T[z, 0] == 0 if 0 < z < 1 else SKIP)
    discretise(m, m.z, nfe=4, scheme="CENTRAL")
    m.warmth = pyo.Objective(expr=m.T[0.5, 1], sense=pyo.maximize)
    return m


LAPLACIAN = 1.6 * (np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3))


@pytest.mark.parametrize("in_time_too", [False, True])
def test_heat_equation(in_time_too):
    m = rod()
    if in_time_too:
        discretise(m, m.t, "collocation", nfe=2)
    before = describe(m)
    game = ps.Game(m, m.u, m.w)
    assert "z is not time, and keeps its discretisation at 5 points" in str(game)
    problem = game.read()
    np.testing.assert_allclose(ca.evalf(ca.jacobian(problem.rate, problem.x)), LAPLACIAN)
    assert describe(m) == before and problem.assumptions == ()


def test_heat_equation_is_certified():
    m = rod()
    result = ps.solve(game := ps.Game(m, m.u, m.w))
    truth = np.linalg.solve(LAPLACIAN, expm(LAPLACIAN) - np.eye(3))[1, 0] * 1.6 * 0.9
    assert result.certified and 0.995 * truth <= result.value <= truth
    assert result.response[m.T[0.5, :]](1) == pytest.approx(truth, rel=1e-3)
    assert result.response[game.states[1]](1) == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("factor", ["number", "variable"])
def test_pde_that_is_not_skipped_at_the_ends(factor):
    m = rod()
    m.del_component(m.pde)
    m.k = pyo.Var(bounds=(0.1, 0.1))
    k = 0.1 if factor == "number" else m.k
    m.pde = pyo.Constraint(m.z, m.t, rule=lambda m, z, t: m.rate[z, t] == k * m.bend[z, t])
    game = ps.Game(m, m.u, [m.w, m.k])
    problem = game.read()
    np.testing.assert_allclose(ca.evalf(ca.jacobian(problem.rate, problem.x)), LAPLACIAN)
    assert "pde[0,:], pde[1,:] only define derivatives" in str(game)
    assert len(problem.assumptions) == 2 * (factor == "variable")
    # With a bound on that derivative, the row says something.
    m.bend[1, :].setub(1)
    with pytest.raises(ModelError):
        game.read()


def test_time_is_not_guessed():
    m = rod("tau")
    assert ps.Game(m, m.u, m.w).read().user_states == 3
    discretise(m, m.tau, nfe=3)
    with pytest.raises(ModelError, match=r"\(tau, z\), and any of them could be time"):
        ps.Game(m, m.u, m.w)


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"])
def test_plug_flow_with_an_integral_over_the_length(scheme):
    """Collocation is exact for the profile 1 + z, which rests if the source is 2 + z."""
    m = pyo.ConcreteModel()
    m.t, m.z = dae.ContinuousSet(bounds=(0, 3)), dae.ContinuousSet(bounds=(0, 2))
    m.c = pyo.Var(m.t, m.z)
    m.rate, m.slope = dae.DerivativeVar(m.c, wrt=m.t), dae.DerivativeVar(m.c, wrt=m.z)
    discretise(m, m.z, "collocation", nfe=2, ncp=2, scheme=scheme)
    inner = [z for z in m.z if z and (scheme.endswith("RADAU") or z not in (1, 2))]
    m.pde = pyo.Constraint(
        m.t, inner, rule=lambda m, t, z: m.rate[t, z] == 2 + z - m.slope[t, z] - m.c[t, z]
    )
    m.c[:, 0].fix(1)
    m.start = pyo.Constraint(inner, rule=lambda m, z: m.c[0, z] == 1 + z)
    m.held = dae.Integral(m.t, m.z, wrt=m.z, rule=lambda m, t, z: m.c[t, z])
    m.total = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.held[t])
    m.cost = pyo.Objective(expr=m.total)
    problem = ps.Game(m).read()
    rate = value_at(problem, problem.rate, x=value_at(problem, problem.start))
    np.testing.assert_allclose(rate, [0, 0, 0, 0, 12], atol=1e-4)  # Pyomo rounds the points.


def batches():
    m = pyo.ConcreteModel()
    m.k = pyo.Var(bounds=(-1, 0))

    @m.Block([1, 2])
    def batch(b, charge):
        b.t = dae.ContinuousSet(initialize=[0, 1] if charge == 1 else [0, 0.5, 1])
        b.c = pyo.Var(b.t)
        b.dc = dae.DerivativeVar(b.c)
        b.c[0].fix(charge)
        b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dc[t] == m.k - b.c[t])

    m.left = pyo.Objective(expr=m.batch[1].c[1] + m.batch[2].c[0.5])
    return m, m.batch[1]


@pytest.mark.parametrize(("cap", "holds"), [(0.6, False), (0.61, True)])
def test_blocks_with_a_time_set_each(cap, holds):
    m, first = batches()
    # The row is at a point that only the other block's set has.
    first.cap = pyo.Constraint(first.t, rule=lambda b, t: b.c[t] <= cap if t == 0.5 else SKIP)
    result = ps.solve(ps.Game(m, follower=m.k))
    assert result.certified == holds
    if holds:
        truth = math.exp(-1) + 2 * math.exp(-0.5)
        assert truth <= result.value < 1.01 * truth


@pytest.mark.parametrize("whole", [int, np.int64])
def test_whole_numbered_point_that_only_one_block_has(whole):
    m = pyo.ConcreteModel()

    @m.Block([1, 2])
    def batch(b, sample):
        b.t = dae.ContinuousSet(initialize=list(map(whole, [0, sample, 3])))
        b.c = pyo.Var(b.t, bounds=(0, None))
        b.dc = dae.DerivativeVar(b.c)
        b.c[0].fix(1)
        b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dc[t] == -b.c[t])

    m.left = pyo.Objective(expr=m.batch[1].c[1] + m.batch[2].c[2])
    result, truth = ps.solve(ps.Game(m)), math.exp(-1) + math.exp(-2)
    assert result.certified and truth <= result.value < truth + 1e-6


def test_loop_over_one_blocks_points_is_seen():
    m, first = batches()
    m.rows = pyo.ConstraintList()
    for t in first.t:
        m.rows.add(first.c[t] <= 3)
    with pytest.raises(ModelError, match=r"rows has a row on batch\[1\].c at each point"):
        ps.Game(m, follower=m.k)


@pytest.mark.parametrize(("name", "doubted"), [("length", True), ("time", False)])
def test_a_discretised_set_that_may_not_be_time_is_named(name, doubted):
    m = pyo.ConcreteModel()
    m.t, other = dae.ContinuousSet(bounds=(0, 1)), dae.ContinuousSet(bounds=(0, 1))
    m.add_component(name, other)
    m.x, m.y = pyo.Var(m.t), pyo.Var(other)
    m.dx, m.dy = dae.DerivativeVar(m.x), dae.DerivativeVar(m.y)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 1)
    m.profile = pyo.Constraint(other, rule=lambda m, s: m.dy[s] == m.y[s])
    m.x[0].fix(0), m.y[0].fix(1)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=other, nfe=2)
    lines = ps.Game(m).read().assumptions
    assert [line.startswith("length is taken to be time") for line in lines] == [True] * doubted
