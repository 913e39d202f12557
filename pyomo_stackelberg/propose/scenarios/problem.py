"""The best strategy against a few replies: one collocated copy of the dynamics for each."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...problem import Array, Condition, Piecewise
from ..collocation import Collocation, assign, building, values_of
from ..evidence import Reply
from ..grid import Grid, StrategyBasis
from ..inputs import inputs_on
from ..pieces import splitting_savings
from ..rows import ElasticRows, Trajectory, in_full, with_rows
from ..translate import Translation
from ..workspace import Workspace

_REACH = 1e3
"""A scaled input moves at most this far in a solve. Further out, the payoff could buy a breach."""
MET = 1e-6
"""A scaled limit that fails by less than this is met, as far as IPOPT can tell."""
PROXIMITY = 1e-8
"""The weight of the distance from the start, which settles inputs that have no effect."""
IPOPT_OPTIONS: Mapping[str, Any] = {
    "tol": 1e-9,
    "mu_strategy": "adaptive",
    "nlp_scaling_method": "none",
}
"""The leader's problems are scaled already, and must be solved to well within their margins."""
_UNDEFINED, _LARGEST = 1e9, 1e30
"""An undefined payoff and an infinite one count as these, so that designs can still be ranked."""


@dataclass(frozen=True, eq=False)
class Scenario:
    """A reply of the follower, with its trajectory or a guess at that."""

    reply: Reply
    states: Piecewise


@dataclass(frozen=True, eq=False)
class Design:
    """A local optimum against some scenarios. It guarantees nothing."""

    grid: Grid
    strategy: Piecewise
    scenarios: Sequence[Scenario]
    """The scenarios with their collocated states, the nominal one first."""
    value: float
    """The largest payoff among the scenarios."""
    excess: float
    """By how much the scenarios break the limits, once the margins are given up."""
    solved: bool
    weights: Array
    """The size of each scenario's costates. It is near zero for one that does not bind."""
    prices: Mapping[Condition, Array]
    """What a unit of back-off adds to the payoff, by limit and element."""
    savings: Array
    """An estimate of what splitting each of the leader's pieces would save."""
    costates: Array
    """The first scenario's multipliers of `slope - length * rate`, by element, node and state."""

    @property
    def feasible(self) -> bool:
        return self.solved and self.excess < MET

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """A key that sorts the best design first: by payoff if feasible, and else by excess."""
        return not self.feasible, not self.solved, self.value if self.feasible else self.excess


class ScenarioProblem:
    """The collocated problem of minimising the largest payoff among some fixed replies."""

    @building()
    def __init__(
        self,
        workspace: Workspace,
        grid: Grid,
        basis: StrategyBasis,
        replies: Sequence[Reply],
        watched: Collection[Condition],
    ) -> None:
        """Impose all limits on the first reply's trajectory, and the `watched` on the others."""
        p, self._workspace, self.grid, self.basis = workspace.problem, workspace, grid, basis
        self.replies, self.watched = replies, set(watched)
        self.full = in_full(p, grid, watched)
        names = [f"x{index}" for index in range(len(replies))]
        self._model = model = Collocation(grid, p.x.numel(), *names, deadline=workspace.deadline)
        self._theta = theta = model.variables("u", basis.size)
        self._centre = model.parameters("centre", basis.size)
        leader, support_bound = inputs_on(grid, basis, theta), workspace.certifier.support_bound
        self._trajectories = [
            Trajectory(model, p, name, leader, reply, jumps=len(replies) == 1)
            for name, reply in zip(names, replies, strict=True)
        ]
        self._rows = [
            {
                limit: ElasticRows(
                    model, p, limit, trajectory, f"{name}_limit{k}", None, limit in self.full
                )
                for k, limit in enumerate(with_rows(p.limits))
                if name == names[0] or (limit in watched and not support_bound(limit).certain)
            }
            for name, trajectory in zip(names, self._trajectories, strict=True)
        ]
        payoff = Translation([p.x, p.u], p.payoff)
        ends = [
            (each.states[-1, -1], leader(grid.elements - 1, 1.0)) for each in self._trajectories
        ]
        payoffs = [payoff(*end)[0] for end in ends]
        worst, self._worst = payoffs[0], None
        if len(replies) > 1 and p.sense:
            (worst,) = self._worst = model.variables("worst", 1)
            for each in payoffs:
                model.at_most_zero(each - worst)
        distance = sum((theta - self._centre) ** 2) / basis.size
        price = sum(each.price for rows in self._rows for each in rows.values())
        model.minimise(worst + PROXIMITY * distance + price, workspace.solver, **IPOPT_OPTIONS)

    def solve(
        self,
        start: Piecewise,
        states: Sequence[Piecewise],
        margins: Mapping[Condition, Array],
        errors: Mapping[Condition, Array] | None = None,
        jumps: Array | None = None,
    ) -> Design:
        """Return the local optimum that is reached from `start` and each scenario's `states`.

        Each limit is raised by its `margins`, by element, and by its `errors`, by sample. A design
        that misses only the margins is still feasible. If there is one scenario, `jumps` are added
        to its states at the end of each element.
        """
        basis, grid, workspace = self.basis, self.grid, self._workspace
        centre = basis.nearest(start)
        lower = np.maximum(basis.lower, centre - _REACH).tolist()
        upper = np.minimum(basis.upper, centre + _REACH).tolist()
        for variable, *bounds in zip(self._theta, lower, upper, strict=True):
            variable.bounds = bounds
        assign(self._theta, centre)
        assign(self._centre, centre)
        for trajectory, path, rows in zip(self._trajectories, states, self._rows, strict=True):
            assign(trajectory.states, np.nan_to_num(grid.values(path, grid.supports)))
            trajectory.set_jumps(jumps)
            for limit, each in rows.items():
                each.set_offsets(margins[limit][:, None] + (errors[limit] if errors else 0))
                assign(each.slacks, 0.0)
        if self._worst is not None:
            assign(self._worst, self._value(start, states))
        outcome = self._model.solve(workspace.deadline)
        strategy = basis.strategy(values_of(self._theta))
        paths = [each.path() for each in self._trajectories]
        switching = [each.switching(outcome, strategy) for each in self._trajectories]
        prices = {limit: np.zeros(grid.elements) for limit in workspace.problem.limits}
        excesses = []
        for rows in self._rows:
            for limit, each in rows.items():
                prices[limit] += each.prices(outcome)
                excesses.append(each.excess(margins[limit]))
        return Design(
            grid,
            strategy,
            [Scenario(*pair) for pair in zip(self.replies, paths, strict=True)],
            self._value(strategy, paths),
            max(excesses, default=0.0),
            outcome.acceptable,
            np.array([each.weight(outcome) for each in self._trajectories]),
            prices,
            splitting_savings(basis, strategy, grid.times(grid.nodes), np.sum(switching, 0)),
            self._trajectories[0].costates(outcome),
        )

    def _value(self, strategy: Piecewise, paths: Sequence[Piecewise]) -> float:
        """Return the largest payoff among these trajectories."""
        p, simulator = self._workspace.problem, self._workspace.certifier.simulator
        x, times = np.vstack([path([1.0]) for path in paths]), np.ones(len(paths))
        idle = (np.zeros((len(paths), each.numel())) for each in (p.w, p.v))
        (values,) = simulator.evaluator(simulator.payoff)(x, strategy(times), *idle, p.data(times))
        return float(np.nan_to_num(values, nan=_UNDEFINED).clip(-_LARGEST, _LARGEST).max())
