"""A Pyomo model handed over to IPOPT once, and solved any number of times."""

from __future__ import annotations

from pyomo.environ import Objective

from pyomo_stackelberg.ipopt.in_process import InProcessIpopt


class Nlp:
    def __init__(self, model, route, *, parameters=(), options=None, tee=False):
        (objective,) = model.component_data_objects(Objective, active=True)
        options = {"honor_original_bounds": "yes", **(options or {})}
        self._solver = InProcessIpopt(model, objective, list(parameters), options, tee)

    def solve(self, deadline=None):
        return self._solver.solve(deadline)
