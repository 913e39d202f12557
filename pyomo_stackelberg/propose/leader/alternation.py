"""Alternating between the follower's side, which gives the tubes, and the leader's step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...problem import Array, Condition
from ..evidence import Proposal, Reply
from ..grid import SAMPLES, StrategyBasis
from ..multipliers.coverage import NEAR
from ..multipliers.shaping import OVERALL_SIZE
from ..multipliers.sketch import Sketch
from ..multipliers.survey import Survey, take_survey
from ..multipliers.targets import Target
from ..rows import IN_SIGHT, SLACK_PRICE, Margins
from ..toolkit import Discretisation
from . import pieces
from .step import BUNDLE, LeaderProblem, Premiums, Step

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
    survey: Survey
    defect: Array
    """The collocated trajectory less the sketched one, at the samples."""

    def proposal(self) -> Proposal:
        return Proposal(self.survey.sketch.strategy, self.witness, self.survey.plans())


class Alternation:
    def __init__(
        self, discretisation: Discretisation, basis: StrategyBasis, resolution: float
    ) -> None:
        """Gains well below `resolution`, the gap on a coarser mesh, are not pursued."""
        self.discretisation, self.basis, self._resolution = discretisation, basis, resolution
        toolkit, problem = discretisation.toolkit, discretisation.toolkit.problem
        conditions = problem.limits + problem.rules
        self.margins = Margins(toolkit.certifier.referee, discretisation.grid, conditions, _MARGIN)
        self.solves: list[bool] = []
        """Whether IPOPT solved each of the leader's steps."""
        self.cornered = False
        """Whether the search has met strategies that leave the follower no reply."""
        self._leader: LeaderProblem | None = None
        self._visited: list[Iterate] = []
        self._steps: dict[Survey, Step] = {}
        """The last step of a descent from each point."""
        self._has_solution = False
        # With convex rules the follower's own problem shows when they get hard to keep. Until
        # then the leader's step can do without a witness, which is most of its cost.
        watchful = toolkit.has_duals and not toolkit.certifier.gauge(toolkit.payoff).certain
        self._with_witness = problem.rules_read_leader() and not (
            watchful and toolkit.convex_follower
        )

    def need_witness(self) -> None:
        self.cornered = True
        if not self._with_witness:
            self._with_witness, self._leader = True, None

    def _is_trapped(self) -> bool:
        """Whether the last look, taken without a witness, left the follower no reply."""
        problem = self.discretisation.toolkit.problem
        trapped = (
            bool(problem.rules) and not self._with_witness and self.discretisation.duals.strained
        )
        if trapped:
            self.need_witness()
        return trapped

    def merit(self, iterate: Iterate, price: float = SLACK_PRICE) -> float:
        survey = iterate.survey
        unmet = price * survey.excess(self.margins) + 10 * SLACK_PRICE * iterate.shortfall
        return min(survey.value, 1e9) + unmet - 1e3 * np.log(survey.strength)

    def feasible(self, iterate: Iterate) -> bool:
        survey = iterate.survey
        return survey.strength == 1 and survey.excess(self.margins) + iterate.shortfall < 1e-6

    def look_at(self, theta: Array, witness: Reply, inherited: Sequence[Target]) -> Iterate | None:
        states = Sketch(self.discretisation.sketcher, self.basis.strategy(theta)).nominal
        return self._look(Step(theta, witness, 0.0, 0.0, states, 0.0, True), inherited)

    def begin(
        self, theta: Array, witness: Reply, inherited: Sequence[Target] = ()
    ) -> Iterate | None:
        """From a start that may leave the follower no reply, or whose trajectory diverges."""
        discretisation, flat = self.discretisation, Premiums([(0.0, np.zeros(self.basis.size))])
        states = Sketch(discretisation.sketcher, self.basis.strategy(theta)).nominal
        step = Step(theta, witness, 0.0, 0.0, states, 0.0, True)
        if self._with_witness:
            relaxed = {
                limit: np.full((1, 1), -1e2) for limit in discretisation.toolkit.problem.limits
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
        toolkit, path = self.discretisation.toolkit, []
        exact = all(map(toolkit.separable, (toolkit.payoff, *toolkit.problem.limits)))
        radius = np.inf if exact else 4.0 + np.abs(iterate.theta).max()
        bundle: list[tuple[Array, float, Array]] = []
        price, premiums = 1.0, None
        for _ in range(_ROUNDS):
            if any(_same(iterate, other) for other in self._visited):
                break
            if self.feasible(iterate) and iterate.survey.value < floor + self._negligible(iterate):
                break
            path += [iterate] * (iterate not in path)
            premiums = premiums or self._premiums(iterate)
            premiums = replace(premiums, cuts=_usable_cuts(premiums.cuts[0], bundle, iterate.theta))
            step = self._step_from(iterate, premiums, radius)
            self._steps[iterate.survey] = step
            length = np.abs(step.theta - iterate.theta).max()
            price = min(max(price / 2, 2 * step.price, 1.0), 2 * SLACK_PRICE)
            hoped = self._hoped_gain(iterate, step, premiums, price)
            if step.solved and (hoped < self._negligible(iterate) or length < 1e-7):
                break
            excess = iterate.survey.excess(self.margins)
            if self._has_solution and step.excess > max(HOPELESS, 0.9 * excess):
                break  # a further start that shows no way into the limits
            trial = self._look(step, iterate.survey.targets) if length > 0 else None
            if self._is_trapped():
                continue
            gain = (
                -np.inf if trial is None else self.merit(iterate, price) - self.merit(trial, price)
            )
            if trial and gain > 0:
                bundle.append((iterate.theta, *premiums.cuts[0]))
                iterate, premiums = trial, None
                yield iterate
                if self._creeps(iterate, path, price):
                    break
            elif trial and trial.survey.strength == 1:
                bundle.append((trial.theta, *self._payoff_cut(trial.survey)))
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
            excess = iterate.survey.excess(self.margins)
            if not force and (excess < 1e-9 or excess > HOPELESS):
                break
            step = self._step_from(iterate, self._premiums(iterate), None)
            trial = self._look(step, iterate.survey.targets)
            if trial is None or not (force or self.merit(trial) < self.merit(iterate)):
                break
            iterate, force = trial, False
            if iterate.survey.excess(self.margins) > 0.9 * excess > 0:
                break
        return iterate

    def splitting_gains(self, iterate: Iterate) -> Array:
        """For each of the leader's pieces, as seen from the nearest step."""
        discretisation, basis, toolkit = (
            self.discretisation,
            self.basis,
            self.discretisation.toolkit,
        )
        steps = [pair for pair in self._steps.items() if pair[1].solved]
        if not (steps and self.feasible(iterate)):
            return np.zeros(len(basis.breaks) - 1)
        survey, step = min(steps, key=lambda pair: np.abs(pair[1].theta - iterate.theta).max())
        assert step.switching is not None
        times, switching = [discretisation.grid.times(discretisation.grid.nodes)], [step.switching]
        if not (toolkit.separable(toolkit.payoff) and toolkit.steps_need_dynamics):
            times.append(discretisation.sketcher.within)
            switching.append(
                survey.premium_slope(toolkit.payoff, len(discretisation.sample_times) - 1)[0]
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
        equations = self.discretisation.toolkit.equations
        width = OVERALL_SIZE.score(iterate.survey.targets[0].outline, equations)
        return max(1e-4 * min(width, 0.5), self._resolution / 100) + 1e-8

    def _hoped_gain(self, iterate: Iterate, step: Step, premiums: Premiums, price: float) -> float:
        survey, payoff = iterate.survey, self.discretisation.toolkit.payoff
        after = replace(
            survey, sketch=Sketch(self.discretisation.sketcher, self.basis.strategy(step.theta))
        )
        value = after.nominal(payoff, step.nominal - iterate.defect)[-1]
        gain = survey.value - value - premiums.payoff_at(step.theta - iterate.theta)
        relief = 10 * SLACK_PRICE * (iterate.shortfall - step.shortfall)
        return float(
            np.nan_to_num(
                gain + price * (survey.excess(self.margins) - step.excess) + relief, nan=1.0
            )
        )

    def _look(self, step: Step, inherited: Sequence[Target]) -> Iterate | None:
        strategy = self.basis.strategy(step.theta)
        survey = take_survey(self.discretisation, strategy, self.margins, inherited, movable=True)
        if survey is None:
            return None
        defect = np.nan_to_num(step.nominal - survey.sketch.nominal) * step.solved
        shortfall = step.shortfall if step.solved or not self._with_witness else 1.0
        return Iterate(step.theta, step.witness, shortfall, survey, defect)

    def _step_from(self, iterate: Iterate, premiums: Premiums, radius: float | None) -> Step:
        states = iterate.survey.sketch.nominal
        return self._solve(iterate.theta, premiums, radius, states, iterate.witness)

    def _solve(
        self, theta: Array, premiums: Premiums, radius: float | None, states: Array, witness: Reply
    ) -> Step:
        old = self._leader
        watched, near = (old.watched, old.near) if old else (set(), set())
        if old is None or not (watched.issuperset(premiums.slopes) and near >= premiums.near):
            watched, near = watched.union(premiums.slopes), near | premiums.near
            self._leader = LeaderProblem(
                self.discretisation, self.basis, watched, near, self._with_witness
            )
        assert self._leader is not None
        step = self._leader.solve(theta, premiums, self.margins, radius, states, witness)
        self.solves.append(step.solved)
        return step

    def _slope(self, survey: Survey, condition: Condition, row: int) -> Array:
        discretisation, sketcher = self.discretisation, self.discretisation.sketcher
        if (
            discretisation.toolkit.separable(condition)
            and discretisation.toolkit.steps_need_dynamics
        ):
            return np.zeros(self.basis.size)
        by_steps, by_row = survey.premium_slope(condition, row)
        times = np.append(sketcher.times, discretisation.sample_times[row])
        within = np.append(sketcher.within, discretisation.sample_within[row])
        by_input = np.vstack([by_steps.reshape(len(times) - 1, -1), by_row])
        return np.nan_to_num(self.basis.pull_back(times, within, by_input)).clip(-1e6, 1e6)

    def _payoff_cut(self, survey: Survey) -> tuple[float, Array]:
        payoff, last = self.discretisation.toolkit.payoff, len(self.discretisation.sample_times) - 1
        premium = np.nan_to_num(survey.value - survey.nominal(payoff)[-1]).clip(-1e6, 1e6)
        return float(premium), self._slope(survey, payoff, last)

    def _premiums(self, iterate: Iterate) -> Premiums:
        survey, toolkit = iterate.survey, self.discretisation.toolkit
        offsets, slopes, close, near = {}, {}, {}, set()
        for limit, flat_bounds in survey.bounds.items():
            collocated = survey.nominal(limit, survey.sketch.nominal + iterate.defect)
            bounds = flat_bounds.reshape(-1, len(SAMPLES))
            offsets[limit] = np.nan_to_num(bounds - collocated.reshape(bounds.shape)).clip(
                -1e3, 1e3
            )
            tops = bounds.max(1) + self.margins[limit]
            near |= {limit} if tops.max() > -IN_SIGHT else set()
            if (tops > -10 * NEAR).any() and not toolkit.separable(limit):
                close[limit] = np.flatnonzero(tops > -10 * NEAR)
        count = sum(map(len, close.values()))
        for limit, elements in close.items():
            share = max(_ADJOINTS * len(elements) // count, 1)
            slopes[limit] = self._slopes(survey, limit, elements, share)
        return Premiums([self._payoff_cut(survey)], offsets, slopes, near)

    def _slopes(self, survey: Survey, limit: Condition, elements: Array, most: int) -> Array:
        """By element. Each run of close `elements` shares the slope of its highest one."""
        bounds = survey.bounds[limit].reshape(-1, len(SAMPLES))
        slopes = np.zeros((len(bounds), self.basis.size))
        for run in np.array_split(elements, min(most, len(elements))):
            element, sample = divmod(int(bounds[run].argmax()), len(SAMPLES))
            slopes[run] = self._slope(survey, limit, int(run[element]) * len(SAMPLES) + sample)
        return slopes


def _same(one: Iterate, other: Iterate) -> bool:
    """Inputs that have no effect may differ, so a value that agrees closely also counts."""
    distance = np.abs(one.theta - other.theta)
    tied = abs(one.survey.value - other.survey.value) < 1e-6 and np.median(distance) < _SAME
    return bool(tied or distance.max() < _SAME)


def _usable_cuts(
    own: tuple[float, Array], bundle: Sequence[tuple[Array, float, Array]], centre: Array
) -> list[tuple[float, Array]]:
    """Cuts from other points show a kink, unless they pass well above the premium here."""
    cuts = [own]
    for point, value, slope in reversed(bundle):
        here = value + float(slope @ (centre - point))
        turn = float((slope - own[1]) @ (point - centre))
        if here - own[0] < 0.2 * turn:
            cuts.append((min(here, own[0]), slope))
    return cuts[:BUNDLE]
