import cvxpy as cp
import numpy as np
import pytest

from pyomo_stackelberg.tubes.support import Quadratic, maximise


def one(value, gradient, hessian=None):
    hessian = None if hessian is None else np.array([hessian], float)
    return Quadratic(np.array([value], float), np.array([gradient], float), hessian)


@pytest.mark.parametrize("seed", range(10))
def test_a_quadratic_is_bounded_exactly(seed):
    random = np.random.default_rng(seed)
    factor, hessian = random.normal(size=(2, 2, 2))
    objective = one(1, random.normal(size=2) * (seed % 3), hessian + hessian.T)
    angles, radii = np.meshgrid(np.linspace(0, 2 * np.pi, 2000), np.linspace(0, 1, 200))
    points = (radii * [np.cos(angles), np.sin(angles)]).reshape(2, -1).T @ factor.T
    sampled = objective.at(points).max()
    assert (
        sampled - 1e-12 <= maximise(objective, (factor @ factor.T)[None]).value[0] <= sampled + 1e-3
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_cut_ellipsoid_agrees_with_a_convex_programme(seed):
    random = np.random.default_rng(seed)
    factor, rows = random.normal(size=(3, 3)), random.normal(size=(3, 3))
    rows[seed % 4 :] = 0  # a half-space, slabs, and an ellipsoid
    direction, slope = random.normal(size=(2, 3))
    point = factor @ (ball := cp.Variable(3))
    inside = [cp.norm(ball) <= 1, cp.sum_squares(rows @ point) / 2 + slope @ point <= 0.3]
    exact = cp.Problem(cp.Maximize(direction @ point), inside).solve(cp.CLARABEL)
    peak = maximise(one(0, direction), (factor @ factor.T)[None], [one(-0.3, slope, rows.T @ rows)])
    assert exact - 1e-6 <= peak.value[0] <= exact + 1e-4


def test_a_cut_that_is_undefined_is_ignored_and_such_an_objective_is_unbounded():
    disc = np.eye(2)[None]
    assert maximise(one(0, [1, 0]), disc, [one(np.nan, [1, 0])]).value == pytest.approx(1)
    assert maximise(one(np.nan, [1, 0]), disc).value == np.inf


@pytest.mark.parametrize("far", [1e3, 1e9, 1e16, 1e23])
def test_a_far_centre_does_not_round_a_bound_away(far):
    """The set is x <= 1.4 within a huge interval about -far, and the objective is x - 0.6."""
    objective, cut = one(-far - 0.6, [1]), one(-far - 1.4, [1])
    assert maximise(objective, np.array([[[4 * far**2]]]), [cut]).value >= 0.8
    assert not objective.follows_from(cut)
    assert one(-2, [2]).follows_from(one(-1, [1]))
