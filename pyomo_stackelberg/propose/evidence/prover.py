"""Proves the tubes of one strategy: it integrates, checks, repairs, and tries again."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import TypeVar

import numpy as np

from ...certify import Checker, Known, Unproved, Witness
from ...certify.arithmetic import Cells, Model, Path, Spline, Value
from ...certify.stages import Stage, Stages
from ...certify.tubes.backward import Backward, BackwardCandidate
from ...certify.tubes.budgets import credit, forward_stage
from ...certify.tubes.forward import Escapes, Forward, is_free
from ...certify.tubes.totals import Ledger, Total
from ...certify.tubes.tube import END, START, Cut, Tube, centred
from ...deadline import UNLIMITED
from ...problem import Array, Piecewise
from ...problem.integration import Diverged
from .candidates.error_control import THIN_HOST
from .candidates.integrator import Integrator, Leg
from .candidates.repairs import Repairs
from .candidates.weights import Converter, Weights, fitted
from .ledgers import Ledgers, eased, fits, mass, weights_on
from .plays import Simulator
from .proposal import Reply, TotalPlan, TubePlan
from .tube_flow import TubeFlow, forward_steps

_ATTEMPTS = 16
"""A tube is repaired, or its host widened, at most this many times."""
_MOST_PIECES = 20_000
"""A tube that needs more pieces than this is given up, which bounds the time of a proof."""
_PIECES = 48
"""The estimate of a remainder is followed on at least this many pieces."""
_CELLS = 400
"""A remainder is bounded on at least this many cells."""
_HOST_PAD, _MOST_HOST_PAD = 1e-5, 1e-2
"""A host first exceeds the estimate by the former share, and grows by up to the latter per try."""
_CLOSEST = 1e-9
"""Two times this close are taken for roundings of one time."""
_EASINGS = (0.0, 2e-4, 2e-3, 2e-2, 0.2, 2.0)
"""The multipliers of a total are raised by each of these shares in turn, until it is proved.

The best multipliers lie on the edge of those that work.
"""
_LEAST_LEVEL = 1e-30
"""This keeps the level of a backward tube off zero, since errors are measured against it."""

Check = TypeVar("Check", bound=Backward)


def _divided(breaks: Array, at_least: int) -> Array:
    """Divide every piece into equal parts that are no longer than 1 / `at_least`."""
    counts = np.ceil(np.diff(breaks) * at_least * (1 - _CLOSEST)).astype(int).clip(1)
    parts = (np.linspace(a, b, n + 1) for a, b, n in zip(breaks, breaks[1:], counts, strict=False))
    return np.unique(np.concatenate([*parts]))


def _joined(exact: Array, *others: Array) -> Array:
    """Return all of `exact`, and those other times that are not mere roundings of one."""
    for times in others:
        after = np.searchsorted(exact, times).clip(1, len(exact) - 1)
        apart = np.minimum(times - exact[after - 1], exact[after] - times) > _CLOSEST
        exact = np.union1d(exact, times[apart])
    return exact


class ProverTools:
    """The parts that all provers of one game share."""

    def __init__(
        self, checker: Checker, converter: Converter, tube_flow: TubeFlow, units: Array
    ) -> None:
        self.checker, self.converter, self.tube_flow = checker, converter, tube_flow
        self.stages, self.integrator = Stages(checker.game, converter.pads), Integrator(units)
        self.ledgers = Ledgers(self.stages, checker.payoff)


class Prover:
    """Proves trajectories and tubes under one strategy, or raises `Unproved` or `Diverged`."""

    def __init__(
        self, tools: ProverTools, simulator: Simulator, scaled: Piecewise, strategy: Piecewise
    ) -> None:
        """The simulator's breaks are shared, so that no integrator steps over a known feature."""
        self.tools, self.checker, self._game = tools, tools.checker, tools.checker.game
        self._simulator, self._scaled, self.deadline = simulator, scaled, UNLIMITED
        self._equations = tools.tube_flow.equations
        self.inputs = Known.under(self._game, strategy)

    @cached_property
    def known(self) -> Known:
        """The enclosure of the inputs, and of the states that the follower cannot move."""
        return self._thin(self.inputs, self._game.still)

    def witness(self, reply: Reply) -> Witness:
        """Enclose the trajectory of a reply, and check the follower's constraints along it."""
        play = self._thin(self.known.replying(reply.constants, reply.inputs), self._game.moved)
        return self.checker.witness(play, self.deadline)

    def _thin(self, known: Known, states: tuple[int, ...]) -> Known:
        """Return `known` with these states added, each enclosed in a thin tube."""
        return self._forward(known, states, None, None).as_known() if states else known

    def tube(self, plan: TubePlan) -> Tube:
        """Prove the plan's forward tube, and add its backward tube and totals where they hold."""
        if not self._game.moved:
            return Tube.of_nothing(self.known)
        tube = self._forward(self.known, self._game.moved, plan, None)
        if plan.backward and self.tools.stages.steered:
            with suppress(Diverged, Unproved):  # the forward tube is an enclosure without it
                tube = replace(tube, backward=(cut := self._backward(tube, plan)))
                if plan.clip and self._equations.exact:
                    tube = replace(self._forward(self.known, tube.states, plan, cut), backward=cut)
        return reduce(self._with_total, plan.totals, tube)

    def _estimate(self, plan: TubePlan) -> Piecewise:
        """Return the estimated forward tube, or zeros if there is no remainder to foresee."""
        if self._equations.exact:
            return Piecewise.constant(np.zeros(self._equations.layout.size))
        return self.tools.tube_flow.run(self._scaled, plan, self._simulator.breaks, self.deadline)

    def _cells(self, exact: Array, repairs: Repairs, *others: Array) -> Cells:
        """Return cells that break at `exact`, at `others`, and wherever a repair asks for it."""
        windows = [np.ravel(rule.windows or ()) for rule in repairs.stage.conditions]
        self._simulator.breaks = np.union1d(self._simulator.breaks, repairs.splits)
        breaks = _joined(
            np.unique(np.concatenate([exact, repairs.breaks, *windows])),
            *others,
            self._simulator.breaks,
        )
        if len(breaks) > _MOST_PIECES:
            raise Unproved("the dynamics change too quickly to be followed")
        return Cells.between(
            _divided(breaks, _PIECES if others and repairs.stage.needs_host else 1)
        )

    def _legs(
        self,
        exact: Array,
        first: Repairs,
        later: Repairs,
        plan: TubePlan | None,
        estimate: Piecewise | None,
    ) -> tuple[Leg, Leg]:
        """Return the weighted stages of the start and the path, on cells that break at `exact`."""
        if not (plan and estimate):
            cells = self._cells(exact, later)
            opening, weights = Weights.none(first.stage, START), Weights.none(later.stage, cells)
            return first.leg(START, opening), later.leg(cells, weights)
        signals = plan.forward, estimate, plan.clip or plan.forward
        cells = self._cells(exact, later, *(signal.breaks for signal in signals))
        convert, origin = self.tools.converter.weights, Piecewise.constant(0 * estimate(0.0))
        opening = convert(
            "start", first.stage, Piecewise.constant(plan.start), START, self._scaled, origin
        )
        steps = forward_steps(self._equations, plan)
        weights = convert("path", later.stage, steps, cells, self._scaled, estimate)
        return first.leg(START, opening), later.leg(cells, weights)

    def _forward(
        self, known: Known, states: tuple[int, ...], plan: TubePlan | None, cut: Cut | None
    ) -> Tube:
        """Prove a forward tube that is clipped by `cut`. Without a plan it is a thin tube."""
        tools, free = self.tools, is_free(known, states)
        first = Repairs(tools.stages.get("start", states, free))
        later = Repairs(forward_stage(tools.stages, states, free))
        exact = np.union1d(known.breaks, cut.level.breaks) if cut else known.breaks
        for _ in range(_ATTEMPTS):
            estimate, clip = self._estimate(plan) if plan else None, None
            opening, leg = self._legs(exact, first, later, plan, estimate)
            if cut and plan and plan.clip:
                clip = cut, np.fmax(plan.clip(leg.cells.inside(0.5))[:, 0], 0)
            spent = (leg.cells.high - leg.cells.low) @ leg.weights.alpha.sum(1)
            spent += np.fmax(credit(known, leg.stage, leg.weights.beta).mean[0], 0)
            level = float(opening.weights.alpha.sum() + spent) if plan else None
            candidate, room, rooms = tools.integrator.forward(
                known, opening, leg, level, clip, self.deadline
            )
            check = Forward(tools.stages, known, states, candidate)
            centre = partial(_about, known, states, candidate.centre)
            faults = (
                first.note(check.opening, [room], START, centre, thin=not plan),
                later.note(check.residual, rooms, check.cells, centre, thin=not plan),
            )
            if not any(faults):
                break
        if estimate and later.stage.needs_host:
            return self._hosted(check, estimate)
        costs = np.cumsum([each.cost.sum() for each in (room, *rooms)])[1:]
        return check.prove(Path(check.cells.breaks, Model.of(THIN_HOST * costs)))

    def _hosted(self, check: Forward, estimate: Piecewise) -> Tube:
        """Prove a tube on a host slightly wider than the estimate, and widen that as needed."""
        cells = Cells.between(_divided(check.cells.breaks, _CELLS))
        level = fitted(lambda *times: estimate.select([-1])(*times)[:, 0], cells)
        # The estimate knows nothing of what rounding costs, which may be all there is at first.
        lengths = np.append(1, np.diff(check.cells.breaks))
        costs = check.opening.flat_costs, check.residual.flat_costs
        spent = Path(
            check.cells.breaks, Model.of(2 * np.cumsum(np.concatenate(costs) * lengths)[1:])
        )
        pads = _HOST_PAD * (1 + 2 * cells.high)
        for remaining in reversed(range(_ATTEMPTS)):
            self.deadline.check()
            level = level.positive_part()
            padded = level * (1 + pads) + level.magnitude * _HOST_PAD + spent.on(cells)
            host = Model.exact(padded.coefficients) + padded.radius
            try:
                return check.prove(Path(cells.breaks, host))
            except Escapes as error:
                if not remaining:
                    raise
                # A wider host widens the tube in turn, so the pad must grow with time too.
                level = error.level.on(cells)
                excess = np.fmax((level - host).range.high / host.magnitude, 0)
                pads = pads + np.minimum(np.maximum.accumulate(excess), _MOST_HOST_PAD)
        raise AssertionError

    def _look_back(
        self,
        stages: Stages,
        host: Tube,
        breaks: Array,
        weights: Callable[[str, Stage, Cells], Weights],
        levels: tuple[float, float],
        checked: Callable[[BackwardCandidate], Check],
    ) -> Check:
        """Integrate a backward tube over `host`, repair it as needed, and return its check."""
        last, earlier = (
            Repairs(stages.get(when, stages.steered, True)) for when in ("end", "path")
        )
        centre = partial(_about, host.known, host.states, host.centre)
        for _ in range(_ATTEMPTS):
            cells = self._cells(host.centre.breaks, earlier, breaks)
            closing = last.leg(END, weights("end", last.stage, END))
            leg = earlier.leg(cells, weights("path", earlier.stage, cells))
            candidate, room, rooms = self.tools.integrator.backward(
                host, closing, leg, levels, self.deadline
            )
            check = checked(candidate)
            faults = (
                last.note(check.closing, [room], END, centre),
                earlier.note(check.residual, rooms, check.cells, centre),
            )
            if not any(faults):
                break
        return check

    def _backward(self, host: Tube, plan: TubePlan) -> Cut:
        """Prove the plan's backward tube, with its remainders bounded on `host`."""
        assert plan.backward is not None
        tools, estimate, breaks = self.tools, self._estimate(plan), plan.backward.breaks
        given = {"end": Piecewise.constant(plan.opening), "path": plan.backward}

        def weights(when: str, stage: Stage, cells: Cells) -> Weights:
            convert = tools.converter.weights
            return convert(when, stage, given[when], cells, self._scaled, estimate)

        slots = self._equations.path.slots
        spent = np.diff(breaks) @ np.fmax(plan.backward.coefficients[:, 0, : slots.nu.start], 0)
        level = float(spent.sum() + plan.opening.sum()) + _LEAST_LEVEL
        checked = partial(Backward, tools.stages, host)
        cut = self._look_back(tools.stages, host, breaks, weights, (level, level), checked).prove()
        if not np.isfinite(cut.level.model.magnitude).all():
            raise Unproved("the backward tube leaves the domain of the dynamics")
        return cut

    def _with_total(self, host: Tube, plan: TotalPlan) -> Tube:
        """Return `host` with the plan's total added, or unchanged if that cannot be proved."""
        ledger = self.tools.ledgers[plan.limit]
        if ledger is None or not fits(ledger, plan):
            return host
        for share in _EASINGS:
            with suppress(Diverged, Unproved):
                return self._bound(ledger, host, eased(ledger, plan, share))
        return host

    def _bound(self, ledger: Ledger, host: Tube, plan: TotalPlan) -> Tube:
        """Prove one total, and return `host` with it added."""
        weights = partial(weights_on, ledger, plan, host)
        levels = mass(ledger, plan) + _LEAST_LEVEL, float(host.level.model.magnitude.max())
        checked = partial(Total, ledger, host)
        check = self._look_back(ledger, host, plan.path.breaks, weights, levels, checked)
        opening = weights("start", ledger.get("start", ledger.steered, True), START)
        return check.bound(opening.multipliers(np.ones((1, 0))))


def _about(known: Known, states: tuple[int, ...], centre: Spline, cells: Cells) -> list[Value]:
    """Return the values of all variables on `cells`, with `states` at the tube's centre."""
    return centred(known.on(cells), states, centre.values.on(cells))
