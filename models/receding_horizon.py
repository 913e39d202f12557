"""Receding-horizon control of a cart: solve, apply the first input, and solve again.

Each solve starts from the one before. Run it with
`python -m pyomo_stackelberg.models.receding_horizon`.
"""

from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

STEP = 0.2


def build() -> ps.Game:
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 4))
    m.measured = pyo.Param(["p", "v"], initialize={"p": 1.0, "v": 0.0}, mutable=True)
    m.p, m.v = pyo.Var(m.t), pyo.Var(m.t, bounds=(-0.5, 0.5))
    m.dp, m.dv = dae.DerivativeVar(m.p), dae.DerivativeVar(m.v)
    m.force, m.wind = pyo.Var(m.t, bounds=(-1, 1)), pyo.Var(m.t, bounds=(-0.05, 0.05))
    m.roll = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.force[t] + m.wind[t] - m.v[t])
    m.start_p = pyo.Constraint(expr=m.p[0] == m.measured["p"])
    m.start_v = pyo.Constraint(expr=m.v[0] == m.measured["v"])
    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.force[t] ** 2 * (1 + t) / 20)
    m.cost = pyo.Objective(expr=m.p[4] ** 2 + m.effort)
    return ps.Game(m, leader=[m.force], follower=[m.wind])


def run(steps: int = 10) -> Iterator[tuple[np.ndarray, ps.Result]]:
    """Yields the state at each step, and the result there."""
    game, result = build(), None
    m = game.model
    for step in range(steps):
        result = ps.solve(game, warm_start=result)
        if not result.certified:
            raise RuntimeError(result.message)
        yield np.array([m.measured["p"].value, m.measured["v"].value]), result
        (plant,) = result.sample(1, seed=step)  # stands in for the real cart
        m.measured["p"], m.measured["v"] = plant.states(STEP).tolist()


if __name__ == "__main__":
    for (position, speed), plan in run():
        print(f"position {position:6.3f}   speed {speed:6.3f}   cost at most {plan.value:.4f}")
