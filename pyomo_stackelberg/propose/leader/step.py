"""The leader's step: an optimal control problem that agrees with the bounds to first order.

It holds the trajectory under an idle follower, and the witness. Each bound is that trajectory's
own value plus a back-off, which is linearised. Without a follower this is the game itself.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ...problem import Array, Condition
from ..collocation import Collocation, assign, building, values_of, weighted_sum
from ..evidence import Reply
from ..grid import StrategyBasis
from ..inputs import inputs_on
from ..rows import ElasticRows, Margins, Trajectory, in_full, with_rows
from ..scenarios.problem import IPOPT_OPTIONS, PROXIMITY
from ..translate import Translation
from ..workspace import Discretisation
from .back_offs import BackOffs
from .bundle import MOST_CUTS

_DESCENDING = 1, PROXIMITY
"""The weights of the payoff and of the squared distance from the centre, in a descent."""
_PROJECTING = 1e-3, 1
"""The same weights in a projection on the margins, where the payoff counts for little."""
_UNIQUE_WITNESS = 1e-7
"""The weight of the witness's squared inputs. Any legal one will do, but IPOPT needs just one."""


@dataclass(frozen=True, eq=False)
class Step:
    """A solution of the leader's linearised problem."""

    theta: Array
    """The new scaled strategy, as a vector of its basis."""
    witness: Reply
    shortfall: float
    """By how much the witness breaks a rule."""
    excess: float
    """By how much the limits are expected to fail still."""
    nominal: Array
    """The collocated states at the samples."""
    price: float
    """What a unit of room in the limits is worth."""
    solved: bool
    switching: Array | None = None
    """The collocated trajectories' share in the switching function, by element, node and input."""


class LeaderProblem:
    """The collocated problem of a step. The back-offs are parameters, so it can be reused."""

    @building()
    def __init__(
        self,
        discretisation: Discretisation,
        basis: StrategyBasis,
        watched: Collection[Condition],
        near: Collection[Condition],
        witness: bool,
    ) -> None:
        """Build the problem, with a trajectory that must keep the follower's rules if `witness`.

        Only the `watched` limits get slopes, since those make dense rows. The `near` ones get a row
        at every sample.
        """
        workspace, grid = discretisation.workspace, discretisation.grid
        p = workspace.problem
        self._discretisation, self._basis, self.watched = discretisation, basis, set(watched)
        self.near = in_full(p, grid, near)
        copies = ["nominal"] * workspace.steps_need_dynamics + ["witness"] * witness
        self._model = model = Collocation(grid, p.x.numel(), *copies, deadline=workspace.deadline)
        self._theta = theta = model.variables("u", basis.size)
        self._centre = model.parameters("centre", basis.size)
        leader, replies = inputs_on(grid, basis, theta), {"nominal": Reply.idle(p), "witness": None}
        trajectories = {name: Trajectory(model, p, name, leader, replies[name]) for name in copies}
        self._nominal, self._witness = trajectories.get("nominal"), trajectories.get("witness")
        self._witness_has_states = False
        self._slopes, self._limits = {}, {}
        for index, limit in enumerate(with_rows(p.limits)):
            shifts = None
            if limit in watched:
                count = grid.elements if limit.when == "path" else 1
                slopes = self._slopes[limit] = model.parameters(f"slope{index}", count, basis.size)
                variables = model.variables(f"shift{index}", count)
                for variable, slope in zip(variables, slopes, strict=True):
                    model.model.rows.add(variable == weighted_sum(slope, theta))
                shifts = list(np.broadcast_to(variables, grid.elements))
            name, full = f"limit{index}", limit in self.near
            nominal = trajectories["nominal"]
            self._limits[limit] = ElasticRows(model, p, limit, nominal, name, shifts, full)
        self._rules = {
            rule: ElasticRows(model, p, rule, self._witness, f"rule{index}")
            for index, rule in enumerate(p.rules)
            if self._witness
        }
        cuts = 1 if workspace.separable(workspace.payoff) else MOST_CUTS
        self._cuts = model.parameters("cut", cuts, basis.size + 1)
        (back_off,) = model.variables("back_off", 1)
        for cut in self._cuts:
            model.at_most_zero(cut[-1] + weighted_sum(cut[:-1], theta) - back_off)
        payoff = 0
        if self._nominal:
            end = self._nominal.states[-1, -1], leader(grid.elements - 1, 1.0)
            (payoff,) = Translation([p.x, p.u], p.payoff)(*end)
        self._weights = model.parameters("weight", 2)
        distance = sum((theta - self._centre) ** 2) / basis.size
        objective = self._weights[0] * (payoff + back_off) + self._weights[1] * distance
        objective += sum(rows.price for rows in (*self._limits.values(), *self._rules.values()))
        if self._witness:
            objective += _UNIQUE_WITNESS * sum(each**2 for each in self._witness.inputs.flat)
        model.minimise(objective, workspace.solver, **IPOPT_OPTIONS)

    def solve(
        self,
        centre: Array,
        back_offs: BackOffs,
        margins: Margins,
        radius: float | None,
        states: Array,
        witness: Reply,
    ) -> Step:
        """Return the best step within `radius` of `centre`.

        If `radius` is None, return the shortest step that keeps the margins instead. `states`, by
        sample, and `witness` are IPOPT's start.
        """
        basis, discretisation = self._basis, self._discretisation
        reach = np.inf if radius is None else radius
        lower = np.maximum(basis.lower, centre - reach)
        upper = np.minimum(basis.upper, centre + reach)
        for variable, *bounds in zip(self._theta, lower.tolist(), upper.tolist(), strict=True):
            variable.bounds = bounds
        assign(self._theta, centre)
        assign(self._centre, centre)
        assign(self._weights, _PROJECTING if radius is None else _DESCENDING)
        for index, parameters in enumerate(self._cuts):
            value, slope = back_offs.cuts[index % len(back_offs.cuts)]
            spare = index >= len(back_offs.cuts)  # a repeated row would make the duals ambiguous
            assign(parameters, np.append(slope, value - slope @ centre - spare))
        for limit, rows in self._limits.items():
            offsets = back_offs.offsets.get(limit, 0.0) + margins[limit][:, None]
            if limit in self._slopes:
                slopes = back_offs.slopes.get(limit, np.zeros((1, basis.size)))
                slopes = slopes[-len(self._slopes[limit]) :]  # a final limit has only the last
                assign(self._slopes[limit], slopes)
                offsets = offsets - (slopes @ centre)[:, None]
            rows.set_offsets(offsets)
        for rule, rows in self._rules.items():
            rows.set_offsets(margins[rule][:, None])
        if self._nominal:
            assign(self._nominal.states, discretisation.at_supports(states))
        if self._witness:
            self._witness.start_from(witness, None)
            if not self._witness_has_states:
                assign(self._witness.states, discretisation.at_supports(states))
        outcome = self._model.solve(discretisation.workspace.deadline)
        self._witness_has_states = outcome.acceptable
        shortfalls = (rows.shortfall(margins.initial[rule]) for rule, rows in self._rules.items())
        prices = (np.abs(outcome.multipliers(rows.rows)).sum() for rows in self._limits.values())
        strategy, grid = basis.strategy(values_of(self._theta)), discretisation.grid
        shares = (
            each.switching(outcome, strategy) for each in (self._nominal, self._witness) if each
        )
        nodes = grid.elements, len(grid.nodes)
        return Step(
            values_of(self._theta).clip(basis.lower, basis.upper),
            self._witness.reply() if self._witness else witness,
            max(shortfalls, default=0.0),
            sum(rows.shortfall(margins.initial[limit]) for limit, rows in self._limits.items()),
            self._nominal.sampled_states().reshape(states.shape) if self._nominal else states,
            max(prices, default=0.0),
            outcome.acceptable,
            sum(shares, np.zeros((*nodes, len(basis.constant)))),
        )
