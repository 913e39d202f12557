"""Alternating between the follower's side, which gives the tubes, and the leader's step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...problem import Array, Condition, Piecewise
from .. import pieces
from ..estimates.estimator import Estimator
from ..evidence import Proposal, Reply
from ..grid import SAMPLES, StrategyBasis
from ..multipliers.coverage import NEAR
from ..multipliers.family import TubeFamily, tube_family
from ..multipliers.shaping import OVERALL_SIZE
from ..multipliers.tight_tubes import TightTube
from ..rows import IN_SIGHT, SLACK_PRICE, Margins
from ..workspace import Discretisation
from .step import BUNDLE, BackOffs, LeaderProblem, Step

_MARGIN = 2e-5
_ROUNDS = 30
HOPELESS = 0.02
"""A descent that ends this far outside the limits has found no way in."""
_PROJECTIONS = 6
_SAME = 1e-2
_ADJOINTS = 24
"""A step takes at most about so many slopes of limits, each of which costs an adjoint."""


@dataclass(frozen=True, eq=False)
class Iterate:
    theta: Array
    witness: Reply
    shortfall: float
    family: TubeFamily
    defect: Array
    """The collocated trajectory less the estimated one, at the samples."""

    @property
    def strategy(self) -> Piecewise:
        return self.family.estimator.strategy

    def proposal(self) -> Proposal:
        return Proposal(self.strategy, self.witness, self.family.plans())


class Alternation:
    def __init__(
        self, discretisation: Discretisation, basis: StrategyBasis, resolution: float
    ) -> None:
        """Gains well below `resolution`, the gap on a coarser mesh, are not pursued."""
        self.discretisation, self.basis, self._resolution = discretisation, basis, resolution
        workspace, problem = discretisation.workspace, discretisation.workspace.problem
        conditions = problem.limits + problem.rules
        self.margins = Margins(
            workspace.certifier.simulator, discretisation.grid, conditions, _MARGIN
        )
        self.solves: list[bool] = []
        """Whether IPOPT solved each of the leader's steps."""
        self.cornered = False
        """Whether the search has met strategies that leave the follower no reply."""
        self._leader: LeaderProblem | None = None
        self._visited: list[Iterate] = []
        self._steps: dict[TubeFamily, Step] = {}
        """The last step of a descent from each point."""
        self._has_solution = False
        # With convex rules the follower's own problem shows when they get hard to keep. Until
        # then the leader's step can do without a witness, which is most of its cost.
        watchful = (
            workspace.has_duals and not workspace.certifier.support_bound(workspace.payoff).certain
        )
        self._with_witness = problem.rules_read_leader() and not (
            watchful and workspace.convex_follower
        )

    def need_witness(self) -> None:
        self.cornered = True
        if not self._with_witness:
            self._with_witness, self._leader = True, None

    def _is_trapped(self) -> bool:
        """Whether the last look, taken without a witness, left the follower no reply."""
        problem = self.discretisation.workspace.problem
        trapped = (
            bool(problem.rules) and not self._with_witness and self.discretisation.duals.strained
        )
        if trapped:
            self.need_witness()
        return trapped

    def merit(self, iterate: Iterate, price: float = SLACK_PRICE) -> float:
        family = iterate.family
        unmet = price * family.excess(self.margins) + 10 * SLACK_PRICE * iterate.shortfall
        return min(family.value, 1e9) + unmet - 1e3 * np.log(family.strength)

    def feasible(self, iterate: Iterate) -> bool:
        family = iterate.family
        return family.strength == 1 and family.excess(self.margins) + iterate.shortfall < 1e-6

    def look_at(
        self, theta: Array, witness: Reply, inherited: Sequence[TightTube]
    ) -> Iterate | None:
        states = Estimator(self.discretisation.stepper, self.basis.strategy(theta)).nominal
        return self._look(Step(theta, witness, 0.0, 0.0, states, 0.0, True), inherited)

    def begin(
        self, theta: Array, witness: Reply, inherited: Sequence[TightTube] = ()
    ) -> Iterate | None:
        """From a start that may leave the follower no reply, or whose trajectory diverges."""
        discretisation, flat = self.discretisation, BackOffs([(0.0, np.zeros(self.basis.size))])
        states = Estimator(discretisation.stepper, self.basis.strategy(theta)).nominal
        step = Step(theta, witness, 0.0, 0.0, states, 0.0, True)
        if self._with_witness:
            relaxed = {
                limit: np.full((1, 1), -1e2) for limit in discretisation.workspace.problem.limits
            }
            step = self._solve(theta, replace(flat, offsets=relaxed), None, states, witness)
        iterate = self._look(step, inherited)
        if self._is_trapped():
            return self.begin(theta, witness)
        if iterate is None:
            step = self._solve(theta, flat, np.inf, np.zeros_like(states), witness)
            iterate = self._look(step, ())
        return iterate

    def descend(self, iterate: Iterate, floor: float) -> Iterator[Iterate]:
        """Ever better points, up to a local optimum or one that an earlier descent passed.

        No strategy nearby has a payoff below `floor`.
        """
        workspace, path = self.discretisation.workspace, []
        exact = all(map(workspace.separable, (workspace.payoff, *workspace.problem.limits)))
        radius = np.inf if exact else 4.0 + np.abs(iterate.theta).max()
        bundle: list[tuple[Array, float, Array]] = []
        price, back_offs = 1.0, None
        for _ in range(_ROUNDS):
            if any(_same(iterate, other) for other in self._visited):
                break
            if self.feasible(iterate) and iterate.family.value < floor + self._negligible(iterate):
                break
            path += [iterate] * (iterate not in path)
            back_offs = back_offs or self._back_offs(iterate)
            back_offs = replace(
                back_offs, cuts=_usable_cuts(back_offs.cuts[0], bundle, iterate.theta)
            )
            step = self._step_from(iterate, back_offs, radius)
            self._steps[iterate.family] = step
            length = np.abs(step.theta - iterate.theta).max()
            price = min(max(price / 2, 2 * step.price, 1.0), 2 * SLACK_PRICE)
            hoped = self._hoped_gain(iterate, step, back_offs, price)
            if step.solved and (hoped < self._negligible(iterate) or length < 1e-7):
                break
            excess = iterate.family.excess(self.margins)
            if self._has_solution and step.excess > max(HOPELESS, 0.9 * excess):
                break  # a further start that shows no way into the limits
            trial = self._look(step, iterate.family.tight_tubes) if length > 0 else None
            if self._is_trapped():
                continue
            gain = (
                -np.inf if trial is None else self.merit(iterate, price) - self.merit(trial, price)
            )
            if trial and gain > 0:
                bundle.append((iterate.theta, *back_offs.cuts[0]))
                iterate, back_offs = trial, None
                yield iterate
                if self._creeps(iterate, path, price):
                    break
            elif trial and trial.family.strength == 1:
                bundle.append((trial.theta, *self._payoff_cut(trial.family)))
            if gain < 0.25 * hoped:
                radius = min(radius, length, 1e3) / (2 if gain > 0 else 3)
            elif gain > 0.7 * hoped:
                radius = max(radius, 2 * length)
            if radius < 1e-4 or abs(gain) < self._negligible(iterate) / 10:
                break
        self._visited += path
        self._has_solution |= self.feasible(iterate)
        yield self.restore(iterate)

    def restore(self, iterate: Iterate, force: bool = False) -> Iterate:
        """The nearest strategy that keeps the margins."""
        for _ in range(_PROJECTIONS):
            excess = iterate.family.excess(self.margins)
            if not force and (excess < 1e-9 or excess > HOPELESS):
                break
            step = self._step_from(iterate, self._back_offs(iterate), None)
            trial = self._look(step, iterate.family.tight_tubes)
            if trial is None or not (force or self.merit(trial) < self.merit(iterate)):
                break
            iterate, force = trial, False
            if iterate.family.excess(self.margins) > 0.9 * excess > 0:
                break
        return iterate

    def splitting_gains(self, iterate: Iterate) -> Array:
        """For each of the leader's pieces, as seen from the nearest step."""
        discretisation, basis, workspace = (
            self.discretisation,
            self.basis,
            self.discretisation.workspace,
        )
        steps = [pair for pair in self._steps.items() if pair[1].solved]
        if not (steps and self.feasible(iterate)):
            return np.zeros(len(basis.breaks) - 1)
        family, step = min(steps, key=lambda pair: np.abs(pair[1].theta - iterate.theta).max())
        assert step.switching is not None
        times, switching = [discretisation.grid.times(discretisation.grid.nodes)], [step.switching]
        if not (workspace.separable(workspace.payoff) and workspace.steps_need_dynamics):
            times.append(discretisation.stepper.within)
            switching.append(
                family.back_off_slope(workspace.payoff, len(discretisation.sample_times) - 1)[0]
            )
        flat = np.vstack([each.reshape(-1, len(basis.constant)) for each in switching])
        return pieces.splitting_gains(
            basis, basis.strategy(step.theta), np.concatenate(times, None), flat, pressing=False
        )

    def _creeps(self, iterate: Iterate, path: Sequence[Iterate], price: float) -> bool:
        """Along a kink, small steps can go on for long and come to little."""
        if len(path) < 4:
            return False
        return self.merit(path[-4], price) - self.merit(iterate, price) < 100 * self._negligible(
            iterate
        )

    def _negligible(self, iterate: Iterate) -> float:
        equations = self.discretisation.workspace.equations
        width = OVERALL_SIZE.score(iterate.family.tight_tubes[0].estimate, equations)
        return max(1e-4 * min(width, 0.5), self._resolution / 100) + 1e-8

    def _hoped_gain(self, iterate: Iterate, step: Step, back_offs: BackOffs, price: float) -> float:
        family, payoff = iterate.family, self.discretisation.workspace.payoff
        after = replace(
            family,
            estimator=Estimator(self.discretisation.stepper, self.basis.strategy(step.theta)),
        )
        value = after.nominal(payoff, step.nominal - iterate.defect)[-1]
        gain = family.value - value - back_offs.payoff_at(step.theta - iterate.theta)
        relief = 10 * SLACK_PRICE * (iterate.shortfall - step.shortfall)
        return float(
            np.nan_to_num(
                gain + price * (family.excess(self.margins) - step.excess) + relief, nan=1.0
            )
        )

    def _look(self, step: Step, inherited: Sequence[TightTube]) -> Iterate | None:
        strategy = self.basis.strategy(step.theta)
        family = tube_family(self.discretisation, strategy, self.margins, inherited, movable=True)
        if family is None:
            return None
        defect = np.nan_to_num(step.nominal - family.estimator.nominal) * step.solved
        shortfall = step.shortfall if step.solved or not self._with_witness else 1.0
        return Iterate(step.theta, step.witness, shortfall, family, defect)

    def _step_from(self, iterate: Iterate, back_offs: BackOffs, radius: float | None) -> Step:
        states = iterate.family.estimator.nominal
        return self._solve(iterate.theta, back_offs, radius, states, iterate.witness)

    def _solve(
        self, theta: Array, back_offs: BackOffs, radius: float | None, states: Array, witness: Reply
    ) -> Step:
        old = self._leader
        watched, near = (old.watched, old.near) if old else (set(), set())
        if old is None or not (watched.issuperset(back_offs.slopes) and near >= back_offs.near):
            watched, near = watched.union(back_offs.slopes), near | back_offs.near
            self._leader = LeaderProblem(
                self.discretisation, self.basis, watched, near, self._with_witness
            )
        assert self._leader is not None
        step = self._leader.solve(theta, back_offs, self.margins, radius, states, witness)
        self.solves.append(step.solved)
        return step

    def _slope(self, family: TubeFamily, condition: Condition, row: int) -> Array:
        discretisation, stepper = self.discretisation, self.discretisation.stepper
        if (
            discretisation.workspace.separable(condition)
            and discretisation.workspace.steps_need_dynamics
        ):
            return np.zeros(self.basis.size)
        by_steps, by_row = family.back_off_slope(condition, row)
        times = np.append(stepper.times, discretisation.sample_times[row])
        within = np.append(stepper.within, discretisation.sample_within[row])
        by_input = np.vstack([by_steps.reshape(len(times) - 1, -1), by_row])
        return np.nan_to_num(self.basis.pull_back(times, within, by_input)).clip(-1e6, 1e6)

    def _payoff_cut(self, family: TubeFamily) -> tuple[float, Array]:
        payoff, last = (
            self.discretisation.workspace.payoff,
            len(self.discretisation.sample_times) - 1,
        )
        back_off = np.nan_to_num(family.value - family.nominal(payoff)[-1]).clip(-1e6, 1e6)
        return float(back_off), self._slope(family, payoff, last)

    def _back_offs(self, iterate: Iterate) -> BackOffs:
        family, workspace = iterate.family, self.discretisation.workspace
        offsets, slopes, close, near = {}, {}, {}, set()
        for limit, flat_bounds in family.bounds.items():
            collocated = family.nominal(limit, family.estimator.nominal + iterate.defect)
            bounds = flat_bounds.reshape(-1, len(SAMPLES))
            offsets[limit] = np.nan_to_num(bounds - collocated.reshape(bounds.shape)).clip(
                -1e3, 1e3
            )
            tops = bounds.max(1) + self.margins[limit]
            near |= {limit} if tops.max() > -IN_SIGHT else set()
            if (tops > -10 * NEAR).any() and not workspace.separable(limit):
                close[limit] = np.flatnonzero(tops > -10 * NEAR)
        count = sum(map(len, close.values()))
        for limit, elements in close.items():
            share = max(_ADJOINTS * len(elements) // count, 1)
            slopes[limit] = self._slopes(family, limit, elements, share)
        return BackOffs([self._payoff_cut(family)], offsets, slopes, near)

    def _slopes(self, family: TubeFamily, limit: Condition, elements: Array, most: int) -> Array:
        """By element. Each run of close `elements` shares the slope of its highest one."""
        bounds = family.bounds[limit].reshape(-1, len(SAMPLES))
        slopes = np.zeros((len(bounds), self.basis.size))
        for run in np.array_split(elements, min(most, len(elements))):
            element, sample = divmod(int(bounds[run].argmax()), len(SAMPLES))
            slopes[run] = self._slope(family, limit, int(run[element]) * len(SAMPLES) + sample)
        return slopes


def _same(one: Iterate, other: Iterate) -> bool:
    """Inputs that have no effect may differ, so a value that agrees closely also counts."""
    distance = np.abs(one.theta - other.theta)
    tied = abs(one.family.value - other.family.value) < 1e-6 and np.median(distance) < _SAME
    return bool(tied or distance.max() < _SAME)


def _usable_cuts(
    own: tuple[float, Array], bundle: Sequence[tuple[Array, float, Array]], centre: Array
) -> list[tuple[float, Array]]:
    """Cuts from other points show a kink, unless they pass well above the back-off here."""
    cuts = [own]
    for point, value, slope in reversed(bundle):
        here = value + float(slope @ (centre - point))
        turn = float((slope - own[1]) @ (point - centre))
        if here - own[0] < 0.2 * turn:
            cuts.append((min(here, own[0]), slope))
    return cuts[:BUNDLE]
