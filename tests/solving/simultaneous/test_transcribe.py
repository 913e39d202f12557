import io

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.core.expr.visitor import sizeof_expression
from pyomo.repn.plugins.nl_writer import NLWriter

import pyomo_stackelberg as ps
from benchmarks.ruled_games import dense_game, ruled_game
from pyomo_stackelberg.models import paper, pendulum
from tests import games


def collocate(model, **options):
    pyo.TransformationFactory("dae.collocation").apply_to(model, **{"nfe": 20, "ncp": 3, **options})


@pytest.mark.parametrize("options", [{}, {"scheme": "LAGRANGE-LEGENDRE", "nfe": 30}])
def test_the_user_discretises_solves_and_certifies(options):
    game = paper.build()
    model = ps.transcribe(game)
    assert len(model.t) == 21
    tubes = {each.name for each in model.component_objects(dae.DerivativeVar)}
    assert tubes == {"dq_F", "dSigma_F", "drho_F", "dP_B", "dp_B", "dr_B", "dx"}
    collocate(model, **options)
    assert pyo.check_optimal_termination(ps.solve_nlp(model))
    assert pyo.value(model.objective) == pytest.approx(-3.47, abs=0.03)
    assert -3.4851 <= ps.evaluate(game, model).value <= -3.45


def test_an_added_constraint_shapes_the_strategy_even_in_a_clone():
    game = games.speed_limit(False)
    model = ps.transcribe(game).clone()
    model.gentle = pyo.Constraint(model.t, rule=lambda m, t: m.strategy["u", t] >= -0.25)
    collocate(model)
    ps.solve_nlp(model)
    assert (pyo.value(model.low["p", 1]), pyo.value(model.high["p", 1])) == pytest.approx(
        (-2.5, 1.5), abs=0.02
    )
    assert pyo.value(model.time[1]) == 2
    result = ps.evaluate(game, model)
    assert result.strategy["u"](1.0) == pytest.approx(-0.25, abs=1e-4)
    assert 1.5 - 1e-6 <= result.value <= 1.51


def test_a_models_own_objective_is_not_trusted():
    game = pendulum.build()
    model = ps.transcribe(game, nfe=10)
    for variable in (*model.Sigma_F.values(), *model.rho_F.values(), *model.final_tube.values()):
        variable.value = 0
    assert ps.evaluate(game, model).value >= -1.4557
    with pytest.raises(ValueError, match="other variables"):
        ps.evaluate(games.trap(), model)


def test_the_transformation_creates_a_new_model():
    m, transformation = games.trap().model, pyo.TransformationFactory("stackelberg.transcribe")
    model = transformation.create_using(
        m, leader=[m.u], follower=[m.w], follower_constraints=[m.pen], nfe=5
    )
    assert (len(model.t), len(m.t)) == (6, 2)
    with pytest.raises(ValueError, match="create_using"):
        transformation.apply_to(m)


def ellipsoid(model, tube, t):
    """The centre and the shape in the user's units, as the manual gives them."""
    names = list(model.state_unit)
    offset, unit = (
        np.array([each[i] for i in names]) for each in (model.state_offset, model.state_unit)
    )
    q = [pyo.value(model.component(f"q_{tube}")[i, t]) for i in names]
    Q = [[pyo.value(model.component(f"Q_{tube}")[i, j, t]) for j in names] for i in names]
    return offset + unit * q, np.outer(unit, unit) * Q


def rates(model, tube, t, horizon):
    """Of that centre and shape in the user's time, when the variables follow the model's ODEs."""
    motion = []
    for row in (*model.forward_ode[:, t], *model.backward_ode[:, t]):
        owner, _, key = row.index()[0].rstrip("]").partition("[")
        index = (*key.split(", "), t) if key else t
        rate = model.component(f"d{owner}")[index].value - pyo.value(row.body)
        motion.append((model.component(owner)[index], rate))
    step, ends = 1e-6, []
    for share in (1, -2, 1):
        for variable, rate in motion:
            variable.value += share * step * rate
        ends.append(ellipsoid(model, tube, t))
    return [(a - b) / (2 * step * horizon) for a, b in zip(*ends[:2], strict=True)]


def papers_X2(time):
    cos, sin = np.cos(np.pi * time / 2), np.sin(np.pi * time / 2)
    R = np.array([[1.05 * cos, -0.95 * sin], [1.05 * sin, 0.95 * cos]])
    return R @ paper.CENTRE, R @ np.array(paper.SHAPE) @ R.T


@pytest.mark.parametrize(("tube", "sign"), [("B", -1), ("F", 1)])
def test_the_ellipsoids_satisfy_the_papers_equations(tube, sign):
    """F1 to F4, for the kappa and sigma that fit best. Five equations hold those two numbers."""
    model = ps.transcribe(paper.build(), nfe=5, starts=1)
    model.beta_F.fix(0)  # the paper clips the forward tube by the backward one alone
    model.kappa_F.fix(0.7)
    A, BVB = np.array([[1, 0.5], [1.5, 1]]), np.diag([0, 1])
    for t in list(model.t)[1:]:
        (q, Q), (dq, dQ) = ellipsoid(model, tube, t), rates(model, tube, t, 1.5)
        s, S = papers_X2(1.5 * t) if tube == "B" else ellipsoid(model, "B", t)
        f = A @ q + [pyo.value(model.strategy["u1", t]), 1]
        phi3 = Q @ np.linalg.solve(S, s - q)
        Phi3 = (1 - (q - s) @ np.linalg.solve(S, q - s)) * Q - Q @ np.linalg.solve(S, Q)
        kappa = sign * (dq - f) @ phi3 / (phi3 @ phi3)
        rest = sign * (dQ - A @ Q - Q @ A.T) - kappa * Phi3
        sigma = rest[0, 0] / Q[0, 0]
        assert min(kappa, sigma) > 1e-3
        assert dq == pytest.approx(f + sign * kappa * phi3, rel=1e-5, abs=1e-6)
        assert rest == pytest.approx(sigma * Q + BVB / sigma, rel=1e-4)
    boundary = (1, papers_X2(1.5)) if tube == "B" else (0, (np.zeros(2), np.zeros((2, 2))))
    for found, given in zip(ellipsoid(model, tube, boundary[0]), boundary[1], strict=True):
        assert found == pytest.approx(given, abs=1e-6)
    assert not any(map(pyo.value, model.closure.values()))


@pytest.mark.parametrize(
    "game",
    [games.speed_limit, lambda: ruled_game(23), games.fishery],
    ids=["linear", "nonlinear", "no rule"],
)
def test_an_unbounded_backward_set_is_closed_around_the_legal_trajectories(game):
    model = ps.transcribe(game := game(), nfe=10, starts=1)
    collocate(model, nfe=10)
    assert pyo.check_optimal_termination(ps.solve_nlp(model))
    samples = ps.evaluate(game, model, nfe=10).sample(30)
    for t in model.t.get_finite_elements()[1:]:
        q, Q = ellipsoid(model, "B", t)
        offsets = np.array([each.states(pyo.value(model.time[t])) for each in samples]) - q
        assert pyo.value(model.closure[t]) > 0 or t < 1
        assert np.linalg.eigvalsh(Q)[0] > 0
        assert (offsets @ np.linalg.inv(Q) * offsets).sum(1).max() <= 1.001


def test_the_ellipsoids_serve_in_a_users_own_constraints():
    model = ps.transcribe(games.trap(), nfe=10)
    offset, unit = model.state_offset["x"], model.state_unit["x"]
    model.centred = pyo.Constraint(expr=offset + unit * model.q_B["x", 0.5] <= 0.3)
    model.narrow = pyo.Constraint(expr=unit**2 * model.Q_F["x", "x", 1] <= 0.5)
    assert max(row.slack() for row in (model.centred, model.narrow)) < 0
    collocate(model, nfe=10)
    assert pyo.check_optimal_termination(ps.solve_nlp(model))
    assert ellipsoid(model, "B", 0.5)[0] <= 0.3 + 1e-5
    assert ellipsoid(model, "F", 1)[1] <= 0.5 + 1e-5


def test_the_size_of_the_model_is_polynomial_in_the_states():
    """Pyomo evaluates trees, so those are counted. Matrix products alone make n**4 nodes."""
    sizes = []
    for states in (3, 6):
        model = ps.transcribe(dense_game(states), nfe=2, starts=1).clone()
        collocate(model, nfe=2, ncp=1)
        terms = [*getattr(model, "ellipsoid_definitions", {}).values()]
        trees = [*model.Q_B.values(), *(row.body for row in terms)]
        assert max(map(sizeof_expression, trees)) < 1e5
        rows = set(model.component_data_objects(pyo.Constraint)) - set(terms)
        NLWriter().write(model, file := io.StringIO(), linear_presolve=False)
        sizes.append([sum(sizeof_expression(row.body) for row in rows), len(file.getvalue())])
        Q = ellipsoid(model, "B", 0.5)[1]
        names, unit = list(model.state_unit), np.array([*model.state_unit.values()])
        P = [[model.P_B[min(i, j), max(i, j), 0.5].value for j in names] for i in names]
        product = P @ (Q / np.outer(unit, unit))
        assert product == pytest.approx(product[0, 0] * np.eye(states), abs=1e-8)
    assert (np.divide(sizes[1], sizes[0]) < 2**5).all()
