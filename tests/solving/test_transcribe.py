import games
import pyomo.environ as pyo
import pytest
from pyomo import dae

import pyomo_stackelberg as ps
from pyomo_stackelberg.models import paper, pendulum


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
