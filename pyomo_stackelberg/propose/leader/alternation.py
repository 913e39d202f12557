"""Alternates between finding the tubes of a strategy, and a step of the leader against them.

This is a trust-region method with an exact penalty on the limits, and a bundle of cuts for the
payoff's back-off.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...problem import Array
from .. import pieces
from ..estimates.estimator import Estimator
from ..evidence import Reply
from ..grid import StrategyBasis
from ..multipliers.family import TubeFamily, tube_family
from ..multipliers.shaping import OVERALL_SIZE
from ..multipliers.tight_tubes import TightTube
from ..rows import SLACK_PRICE, Margins
from ..scenarios.planner import MARGIN
from ..workspace import Discretisation
from .back_offs import BackOffs, linearised, payoff_cut
from .bundle import Bundle, Cut
from .iterate import SHORTFALL_PRICE, Iterate
from .step import LeaderProblem, Step
from .trust_region import TrustRegion

# Which gain in the scaled payoff is negligible:
_SHARE_OF_WIDTH, _WIDEST = 1e-4, 0.5
"""A gain below this share of the tube's width is lost in the back-off. The width is capped."""
_RESOLUTION_DIVISOR = 100
"""A gain below a coarser mesh's gap over this would not show in the result."""
_NOISE = 1e-8
"""A gain below this is within IPOPT's tolerance."""

# When a descent ends:
_ROUNDS = 30
"""A descent takes at most this many steps, since each needs new tubes."""
_SHORTEST = 1e-7
"""A scaled step shorter than this is solver noise."""
_FLAT_DIVISOR = 10
"""A step that changes the merit by less than a negligible gain over this shows that it is flat."""
_CREEP_STEPS, _CREEP_GAINS = 4, 100
"""This many steps must together gain this many negligible gains, or they only creep."""

# Getting inside the limits:
_LEAST_PRICE, _PRICE_FACTOR = 1.0, 2
"""The penalty is this factor above the multipliers, which makes it exact, and falls no faster."""
HOPELESS = 0.02
"""A strategy this far outside the scaled limits needs more than a small correction."""
_STALLED = 0.9
"""A step that leaves more than this share of the excess has found no way in."""
_PROJECTIONS = 6
"""A strategy is projected on the linearised margins at most this often. Each needs new tubes."""
_RESTORED = 1e-9
"""A scaled excess below this is too small for IPOPT to remove."""
_EASED = 1e2
"""A scaled limit that is relaxed by this much no longer binds."""


class Alternation:
    """The leader's local search on one mesh. Later descents learn from the earlier ones."""

    def __init__(
        self, discretisation: Discretisation, basis: StrategyBasis, resolution: float
    ) -> None:
        """Gains well below `resolution`, the gap on a coarser mesh, are not pursued."""
        self._discretisation, self._basis, self._resolution = discretisation, basis, resolution
        self._workspace = workspace = discretisation.workspace
        problem, certifier = workspace.problem, workspace.certifier
        conditions = problem.limits + problem.rules
        self.margins = Margins(certifier.simulator, discretisation.grid, conditions, MARGIN)
        self.solves: list[bool] = []
        """Whether IPOPT solved each of the leader's steps."""
        self.cornered = False
        """Whether the search has met strategies that leave the follower no reply."""
        self._problem: LeaderProblem | None = None
        self._visited: list[Iterate] = []
        self._steps: dict[TubeFamily, Step] = {}
        """The last step of a descent from each point."""
        self._has_solution = False
        # With convex rules the follower's own problem shows when they get hard to keep. Until
        # then the leader's step can do without a witness, which is most of its cost.
        solves_duals = workspace.has_duals and not certifier.support_bound(workspace.payoff).certain
        warned = solves_duals and workspace.convex_follower
        self._with_witness = problem.rules_read_leader() and not warned

    def need_witness(self) -> None:
        """Note that the follower is cornered, and make all further steps keep a legal reply."""
        self.cornered = True
        if not self._with_witness:
            self._with_witness, self._problem = True, None

    def iterate_at(
        self, theta: Array, witness: Reply, inherited: Sequence[TightTube]
    ) -> Iterate | None:
        """Return the iterate for this very strategy, or None if its tubes diverge."""
        return self._iterate_after(self._null_step(theta, witness), inherited)

    def begin(
        self, theta: Array, witness: Reply, inherited: Sequence[TightTube] = ()
    ) -> Iterate | None:
        """Return a first iterate, or None if its tubes diverge.

        A start is moved first if it leaves the follower no reply, or if its own tubes diverge.
        """
        step = self._null_step(theta, witness)
        states, flat = step.nominal, BackOffs([Cut(0.0, np.zeros(self._basis.size))])
        if self._with_witness:
            eased = {limit: np.full((1, 1), -_EASED) for limit in self._workspace.problem.limits}
            step = self._solve(theta, replace(flat, offsets=eased), None, states, witness)
        iterate = self._iterate_after(step, inherited)
        if self._noticed_trap():
            return self.begin(theta, witness)
        if iterate is None:
            step = self._solve(theta, flat, np.inf, np.zeros_like(states), witness)
            iterate = self._iterate_after(step, ())
        return iterate

    def descend(self, iterate: Iterate, floor: float) -> Iterator[Iterate]:
        """Yield ever better iterates, up to a local optimum or a point of an earlier descent.

        No strategy nearby has a payoff below `floor`. The last iterate is restored to the margins.
        """
        workspace, margins = self._workspace, self.margins
        exact = all(map(workspace.separable, (workspace.payoff, *workspace.problem.limits)))
        region, bundle, price = TrustRegion(iterate.theta, exact), Bundle(), _LEAST_PRICE
        path, model = list[Iterate](), None
        for _ in range(_ROUNDS):
            if self._is_final(iterate, floor):
                break
            if iterate not in path:
                path.append(iterate)

            # Solve the linearised problem within the trust region.
            model = model or self._linearised(iterate)
            model = replace(model, cuts=bundle.cuts_at(iterate.theta, model.cuts[0]))
            step = self._steps[iterate.family] = self._step_from(iterate, model, region.radius)
            length, price = np.abs(step.theta - iterate.theta).max(), _next_price(price, step)
            predicted = self._predicted_gain(iterate, step, model, price)
            stationary = predicted < self._negligible(iterate) or length < _SHORTEST
            if (step.solved and stationary) or self._is_hopeless(iterate, step):
                break

            # Find the tubes of the new strategy.
            trial = self._iterate_after(step, iterate.family.tight_tubes) if length > 0 else None
            if self._noticed_trap():
                continue
            gain = iterate.merit(margins, price) - trial.merit(margins, price) if trial else -np.inf

            # Accept or reject it. The point that is left behind gives a cut.
            if trial and gain > 0:
                bundle.add(iterate.theta, model.cuts[0])
                iterate, model = trial, None
                yield iterate
                if self._creeps(iterate, path, price):
                    break
            elif trial and trial.family.strength == 1:
                bundle.add(trial.theta, payoff_cut(trial.family, self._basis))
            region.update(length, gain, predicted)
            if region.collapsed or abs(gain) < self._negligible(iterate) / _FLAT_DIVISOR:
                break
        self._visited += path
        self._has_solution |= iterate.feasible(margins)
        yield self.restore(iterate)

    def restore(self, iterate: Iterate, force: bool = False) -> Iterate:
        """Return the nearest iterate that keeps the margins, or the best found on the way there.

        With `force`, the first projection is taken whatever the excess and the merit.
        """
        margins = self.margins
        for _ in range(_PROJECTIONS):
            excess = iterate.family.excess(margins)
            if not force and (excess < _RESTORED or excess > HOPELESS):
                break
            step = self._step_from(iterate, self._linearised(iterate), None)
            trial = self._iterate_after(step, iterate.family.tight_tubes)
            if trial is None or not (force or trial.merit(margins) < iterate.merit(margins)):
                break
            iterate, force = trial, False
            if iterate.family.excess(margins) > _STALLED * excess > 0:
                break
        return iterate

    def splitting_savings(self, iterate: Iterate) -> Array:
        """Estimate what splitting each of the leader's pieces would save, from the nearest step."""
        discretisation, basis, workspace = self._discretisation, self._basis, self._workspace
        steps = [pair for pair in self._steps.items() if pair[1].solved]
        if not (steps and iterate.feasible(self.margins)):
            return np.zeros(len(basis.breaks) - 1)
        family, step = min(steps, key=lambda pair: np.abs(pair[1].theta - iterate.theta).max())
        assert step.switching is not None
        times, switching = [discretisation.grid.times(discretisation.grid.nodes)], [step.switching]
        if not (workspace.separable(workspace.payoff) and workspace.steps_need_dynamics):
            times.append(discretisation.stepper.within)
            switching.append(family.back_off_slope(workspace.payoff, discretisation.last_row)[0])
        flat = np.vstack([each.reshape(-1, len(basis.constant)) for each in switching])
        return pieces.splitting_savings(
            basis, basis.strategy(step.theta), np.concatenate(times, None), flat, pressing=False
        )

    def _negligible(self, iterate: Iterate) -> float:
        """Return the largest gain in the scaled payoff that is not worth a step."""
        tube = iterate.family.tight_tubes[0].estimate
        width = min(OVERALL_SIZE.score(tube, self._workspace.equations), _WIDEST)
        return max(_SHARE_OF_WIDTH * width, self._resolution / _RESOLUTION_DIVISOR) + _NOISE

    def _is_final(self, iterate: Iterate, floor: float) -> bool:
        """Return whether an earlier descent passed this point, or its payoff is at the floor."""
        if any(map(iterate.resembles, self._visited)):
            return True
        value = iterate.family.value
        return iterate.feasible(self.margins) and value < floor + self._negligible(iterate)

    def _is_hopeless(self, iterate: Iterate, step: Step) -> bool:
        """Return whether the step shows no way into the limits, where an earlier start had one."""
        excess = iterate.family.excess(self.margins)
        return self._has_solution and step.excess > max(HOPELESS, _STALLED * excess)

    def _creeps(self, iterate: Iterate, path: Sequence[Iterate], price: float) -> bool:
        """Return whether the last steps came to little. Along a kink, that can go on for long."""
        if len(path) < _CREEP_STEPS:
            return False
        gain = path[-_CREEP_STEPS].merit(self.margins, price) - iterate.merit(self.margins, price)
        return gain < _CREEP_GAINS * self._negligible(iterate)

    def _noticed_trap(self) -> bool:
        """Return whether a step without a witness left the follower no reply. If so, add one."""
        unguarded = bool(self._workspace.problem.rules) and not self._with_witness
        trapped = unguarded and self._discretisation.duals.strained
        if trapped:
            self.need_witness()
        return trapped

    def _predicted_gain(self, iterate: Iterate, step: Step, model: BackOffs, price: float) -> float:
        """Return the fall in merit that the model predicts, or a whole unit if it is undefined."""
        family = iterate.family
        after = replace(family, estimator=self._estimator(step.theta))
        value = after.nominal(self._workspace.payoff, step.nominal - iterate.defect)[-1]
        in_payoff = family.value - value - model.payoff_at(step.theta - iterate.theta)
        in_limits = price * (family.excess(self.margins) - step.excess)
        in_rules = SHORTFALL_PRICE * (iterate.shortfall - step.shortfall)
        return float(np.nan_to_num(in_payoff + in_limits + in_rules, nan=1.0))

    def _estimator(self, theta: Array) -> Estimator:
        return Estimator(self._discretisation.stepper, self._basis.strategy(theta))

    def _linearised(self, iterate: Iterate) -> BackOffs:
        return linearised(iterate.family, self._basis, self.margins, iterate.defect)

    def _null_step(self, theta: Array, witness: Reply) -> Step:
        """Return a step that stays at `theta`, and takes the witness to be legal."""
        return Step(theta, witness, 0.0, 0.0, self._estimator(theta).nominal, 0.0, True)

    def _iterate_after(self, step: Step, inherited: Sequence[TightTube]) -> Iterate | None:
        """Return the step's strategy with its tubes, or None if they diverge."""
        strategy = self._basis.strategy(step.theta)
        family = tube_family(self._discretisation, strategy, self.margins, inherited, movable=True)
        if family is None:
            return None
        defect = np.nan_to_num(step.nominal - family.estimator.nominal) * step.solved
        shortfall = step.shortfall if step.solved or not self._with_witness else 1.0
        return Iterate(step.theta, step.witness, shortfall, family, defect)

    def _step_from(self, iterate: Iterate, model: BackOffs, radius: float | None) -> Step:
        states = iterate.family.estimator.nominal
        return self._solve(iterate.theta, model, radius, states, iterate.witness)

    def _solve(
        self, theta: Array, model: BackOffs, radius: float | None, states: Array, witness: Reply
    ) -> Step:
        """Solve the leader's problem, which is built anew if further limits have come close."""
        problem = self._problem
        watched, near = (problem.watched, problem.near) if problem else (set(), set())
        if problem is None or not (watched.issuperset(model.slopes) and near >= model.near):
            watched, near = watched.union(model.slopes), near | model.near
            problem = self._problem = LeaderProblem(
                self._discretisation, self._basis, watched, near, self._with_witness
            )
        step = problem.solve(theta, model, self.margins, radius, states, witness)
        self.solves.append(step.solved)
        return step


def _next_price(price: float, step: Step) -> float:
    """Return the penalty on a unit of excess in the limits, given the step's multipliers."""
    wanted = max(price / _PRICE_FACTOR, _PRICE_FACTOR * step.price, _LEAST_PRICE)
    return min(wanted, _PRICE_FACTOR * SLACK_PRICE)
