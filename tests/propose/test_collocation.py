"""The collocated models of the search."""

import numpy as np
import pytest

from pyomo_stackelberg.deadline import Deadline, OutOfTime
from pyomo_stackelberg.propose.collocation import Collocation
from pyomo_stackelberg.propose.grid import SCHEMES, Grid


@pytest.mark.parametrize("scheme", SCHEMES)
def test_pyomos_discretisation_stops_quietly_at_the_time_limit(scheme, caplog):
    grid = Grid(np.linspace(0, 1, 5), scheme)
    with pytest.raises(OutOfTime):
        Collocation(grid, 2, "x", deadline=Deadline.after(-1))
    assert not caplog.records
    assert Collocation(grid, 2, "x", deadline=Deadline.after(600)).model.dx_disc_eq
