"""The collocated models of the search."""

import numpy as np
import pytest

from pyomo_stackelberg.deadline import Deadline, OutOfTime
from pyomo_stackelberg.ipopt import find_ipopt
from pyomo_stackelberg.propose.collocation import Collocation, Solver
from pyomo_stackelberg.propose.grid import SCHEMES, Grid


@pytest.mark.parametrize("scheme", SCHEMES)
def test_pyomos_discretisation_stops_quietly_at_the_time_limit(scheme, caplog):
    grid = Grid(np.linspace(0, 1, 5), scheme)
    with pytest.raises(OutOfTime):
        Collocation(grid, 2, "x", deadline=Deadline.after(-1))
    assert not caplog.records
    assert Collocation(grid, 2, "x", deadline=Deadline.after(600)).model.dx_disc_eq


def test_handing_a_model_to_ipopt_stops_at_the_time_limit(monkeypatch):
    model = Collocation(Grid(np.linspace(0, 1, 3)), 1, "x", deadline=Deadline.after(600))
    model.impose("x", [1.0], lambda element, node, x: [-x[0]])
    real = Solver.load

    def late(*arguments, **options):
        monkeypatch.setattr(Deadline, "passed", True)
        return real(*arguments, **options)

    monkeypatch.setattr(Solver, "load", late)
    with pytest.raises(OutOfTime):
        model.minimise(0.0, Solver(find_ipopt("casadi"), {}))
