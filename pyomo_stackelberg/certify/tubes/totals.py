"""Upper bounds on conditions that hold integrals, such as a running cost.

A condition that is affine in the integrals is a function of the other states at the end, plus the
integral of an integrand. The follower's final rules split in the same way. Under weights that are
constant in time, the weighted rules less the condition are therefore one sum of final terms and
integrands. The backward proof takes these as if they were rules, so the integrands' curvature goes
into its form U, not into a remainder. Along each legal trajectory it then shows

    weight * condition <= level(0) - U(start),

and one more S-procedure bounds U below over the follower's constants.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ...problem import Condition
from ...problem.costs import integral_states
from ..arithmetic import Interval, Model
from ..expansions import Host
from ..game import Unproved, require
from ..stages import Multipliers, Residual, Stages, final_rules
from .backward import Backward, BackwardCandidate
from .budgets import rise_of
from .tube import END, START, Tube


class Ledger(Stages):
    """The stages of the total of one condition. At the end, its negative is the first rule."""

    def __init__(self, stages: Stages, condition: Condition) -> None:
        """Raise `Unproved` unless it is affine in the integrals, and greatest at the end."""
        super().__init__(game := stages.game, stages.pads)
        self.condition, self.floor = condition, 0.0
        if condition.when != "end":
            if not (rise := rise_of(game, condition)):
                raise Unproved("the condition may fall")
            self.floor = rise.floor
        self._integrals = integral_states(game.problem)
        self.steered = tuple(state for state in game.moved if state not in self._integrals)
        target = replace(condition, when="end"), -game.expression(condition)
        if not self._splits(target[1]):
            raise Unproved("the condition is not affine in the integrals")
        terms = [target, *(pair for pair in final_rules(game) if self._splits(pair[1]))]
        symbols = game.symbols(self._integrals)
        first, rates = (
            ca.vertcat(ca.SX(0, 1), *(each[k] for k in self._integrals))
            for each in (game.start, game.rate)
        )
        self._final = [(rule, ca.substitute(g, symbols, first)) for rule, g in terms]
        self.links = [k for k, (_, g) in enumerate(terms) if game.reads(g, self._integrals)]
        """The places of the final terms that have integrands.

        Those are the last rules of the path.
        """
        self._integrands = [
            (replace(rule, when="path", windows=None), ca.densify(ca.jacobian(g, symbols) @ rates))
            for rule, g in (terms[k] for k in self.links)
        ]

    def _splits(self, expression: ca.SX) -> bool:
        """Return whether an expression is affine in the integrals, with constant slopes."""
        game, slopes = self.game, ca.jacobian(expression, self.game.symbols(self._integrals))
        jumps = game.formula(expression).tape.has_kink(self._integrals)
        return not (jumps or game.reads(slopes, game.x + game.varying))

    def _rules(self, when: str, inputs: tuple[int, ...]) -> list[tuple[Condition, ca.SX]]:
        if when == "end":
            return self._final
        rules = super()._rules(when, inputs)
        rules = [pair for pair in rules if not self.game.reads(pair[1], self._integrals)]
        return rules + self._integrands if when == "path" else rules


class Total(Backward):
    """The proof of a total. Its cut holds only with the integrands, so only `bound` may use it."""

    def __init__(self, ledger: Ledger, host: Tube, candidate: BackwardCandidate) -> None:
        self._ledger = ledger
        closing, bend = ledger.get("end", ledger.steered, True), candidate.end.bend
        self._weights = closing.weights(candidate.end.beta, END)[0]
        if closing.inexact:
            # Curvature is paid for by the host's widths, which do not enclose a cost state.
            costs = np.isin(closing.rules.variables, list(ledger.game.sides))
            flat = (bend.coefficients == 0).all(-1) & (bend.radius == 0)
            require(flat | ~(costs | costs[:, None]), END, "a cost is given curvature")
        # Whatever was handed over, an integrand gets the weight of its final term, so they add up.
        beta = candidate.path.beta.copy()
        beta[:, beta.shape[1] - len(ledger.links) :] = self._weights[ledger.links]
        super().__init__(ledger, host, replace(candidate, path=replace(candidate.path, beta=beta)))

    def bound(self, given: Multipliers) -> Tube:
        """Return the host with the proved bound among its totals.

        `given` weighs the start's rules.
        """
        ledger, cut, centre = self._ledger, self.prove(), self._host.known.on(START)
        stage, n = ledger.get("start", ledger.steered, True), len(ledger.steered)
        host = Host(centre, stage.states, stage.inputs, Model.of(np.zeros((1, n, n))))
        value, slopes = stage.dynamics.linear(centre, 1)
        if curved := list(stage.dynamics.curved):
            low, high = stage.remainders(host)
            remainder = Model.of(Interval(low.range.low, high.range.high))
            value += Model.assemble((1, n), [(np.s_[:, curved], remainder)])
        parts = [
            (np.s_[:, :n, :-1], slopes[:, :, n:]),
            (np.s_[:, :n, -1], value - cut.centre.on(START)),
            (np.s_[:, n, -1], Model.of(1.0)),
        ]
        lift = Model.assemble((1, n + 1, len(stage.inputs) + 1), parts)
        form = lift.T @ cut.form.on(START) @ lift + stage.limits(centre, given, START)
        lowest = Residual.of(form, 0, np.ones((1, 0)))
        lowest.check(START)
        level = cut.level.on(START) - lowest.constant
        if stage.inexact:
            level += stage.excess(host, stage.weights(given.beta, START), given.bend)
        top = (level.range / self._weights[0] - ledger.floor).high
        require(np.isfinite(top), END, "the integral has no bound")
        return replace(self._host, totals={**self._host.totals, ledger.condition: float(top[0])})
