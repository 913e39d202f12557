import numpy as np
import pytest

from pyomo_stackelberg.options import Options
from pyomo_stackelberg.propose.evidence import Reply
from pyomo_stackelberg.propose.grid import Grid, StrategyBasis
from pyomo_stackelberg.propose.leader.alternation import Alternation
from pyomo_stackelberg.solving.job import Job
from tests import games


@pytest.mark.parametrize(("curvature", "overshoots"), [(0.0, False), (0.5, True)])
def test_a_descent_ends_on_the_kink_where_two_replies_are_equally_bad(curvature, overshoots):
    """The worst case is (|0.3 + u| + 0.2 (1 + curvature u**2))**2, with its least at u = -0.3.

    Only cuts from both sides locate that kink. With curvature, some steps overshoot it.
    """
    odes = {"x": lambda s: s.u + s.w * (1 + curvature * s.u**2)}
    game = games.make(1, odes, [0.3], {"u": (-2, 2)}, {"w": (-0.2, 0.2)}, lambda s: s.x**2)
    job, grid = Job(game, Options()), Grid(np.array([0.0, 1.0]))
    problem, scaling = job.workspace.problem, job.scaling
    basis = StrategyBasis(problem.leader, grid.mesh, linear=False)
    alternation = Alternation(job.workspace.on(grid), basis, resolution=0.0)
    first = alternation.begin(basis.lower, Reply.idle(problem))
    *accepted, last = alternation.descend(first, floor=-np.inf)
    assert scaling.user_strategy(last.strategy)(0.5) == pytest.approx([-0.3], abs=1e-4)
    value = scaling.payoff_offset + scaling.payoff_unit * last.family.value
    assert value == pytest.approx((0.2 * (1 + curvature * 0.3**2)) ** 2, abs=1e-4)
    assert (np.diff([each.family.value for each in (first, *accepted)]) < 0).all()
    rejected = len(alternation.solves) - len(accepted) - 1  # the last solve finds no step
    assert (rejected > 0) == overshoots
