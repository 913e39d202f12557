import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_stackelberg.options import Options
from pyomo_stackelberg.problem import Piecewise
from pyomo_stackelberg.propose.grid import Grid
from pyomo_stackelberg.propose.multipliers.family import tube_family
from pyomo_stackelberg.propose.rows import Margins
from pyomo_stackelberg.solving.job import Job
from tests import games


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("above_zero", "finite"), [(0.0, False), (0.5, True)])
def test_a_back_off_has_no_slope_at_the_root_of_zero_and_does_not_warn(above_zero, finite):
    odes = {"x": lambda s: s.u + s.w, "y": lambda s: pyo.sqrt(s.u)}
    game = games.make(1, odes, [0, 0], {"u": (0, 1)}, {"w": (-1, 1)}, lambda s: s.x**2 + s.y)
    workspace, grid = Job(game, Options()).workspace, Grid(np.linspace(0, 1, 3))
    strategy = Piecewise.constant(workspace.problem.leader.lower + above_zero)
    margins, discretisation = Margins(workspace.rough, grid, [], 0), workspace.on(grid)
    family = tube_family(discretisation, strategy, margins, [], movable=True)
    by_steps, _ = family.back_off_slope(workspace.payoff, discretisation.last_row)
    assert np.isfinite(by_steps).all() == finite
