"""Searching for legal replies: the best response, a witness, or a counterexample."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import casadi as ca
import numpy as np

from ...problem import Array, Condition, Piecewise, Problem
from ...problem.integration import Diverged
from ..collocation import Collocation, assign, building
from ..evidence import Breach, Reply
from ..evidence.plays import Play
from ..grid import SAMPLES, Grid
from ..rows import ElasticRows, Margins, Trajectory
from ..translate import Translation
from .context import FollowerContext
from .headings import Heading, HeadingObjective

_MARGIN = 1e-6
_ATTEMPTS = 6
_STARTS = 4
_SMALL_LOSS = 0.05
"""The share of the gap, or for the worst reply of the range, that may go to make a reply legal."""
_SMALL_SHARE = 3e-4
"""A blend with this much of a legal reply is as good as solving again. It triples each attempt."""


def varied_replies(problem: Problem) -> Iterator[Reply]:
    """An endless, fixed sequence of starts: both extremes, then random steps."""
    p, random = problem, np.random.default_rng(0)
    for sign in (0.9, -0.9):
        yield Reply(np.full(p.v.numel(), sign), Piecewise.constant(np.full(p.w.numel(), sign)))
    while True:
        steps = Piecewise.steps(np.linspace(0, 1, 4), random.uniform(-1, 1, (3, p.w.numel())))
        yield Reply(random.uniform(-1, 1, p.v.numel()), steps)


class ReplyProblem:
    """The follower's true problem, with its inputs constant on each element."""

    @building()
    def __init__(self, context: FollowerContext, mesh: Array) -> None:
        p, self.context = context.problem, context
        self.grid = grid = Grid(mesh)
        self._model = model = Collocation(grid, p.x.numel(), "x", deadline=context.deadline)
        self._locals = np.unique([*SAMPLES, *grid.nodes])
        self._u = model.parameters("u", grid.elements, len(self._locals), p.u.numel())

        def leader(element: int, local: float) -> Array:
            return self._u[element, np.searchsorted(self._locals, local)]

        self._trajectory = trajectory = Trajectory(model, p, "x", leader, None)
        self._rules = {
            rule: ElasticRows(model, p, rule, trajectory, f"rule{index}")
            for index, rule in enumerate(p.rules)
        }
        self._objective = HeadingObjective(model, p, trajectory.states, p.limits)
        self._by_input = model.parameters("by_input", *trajectory.inputs.shape)
        (self._greed,) = model.parameters("greed", 1)
        (payoff,) = Translation([p.x, p.u], p.payoff)(trajectory.states[-1, -1], self._u[-1, -1])
        gain = self._greed * payoff + self._objective.expression
        gain += sum((self._by_input * trajectory.inputs).flat)
        price = sum(rows.price for rows in self._rules.values())
        model.minimise(
            price - gain,
            context.solver,
            tol=1e-8,
            mu_strategy="adaptive",
            nlp_scaling_method="none",
        )

    def search(
        self,
        strategy: Piecewise,
        start: Reply,
        heading: Heading | None = None,
        greed: float = 1.0,
        legal: Play | None = None,
        ceiling: float = math.inf,
        proved: bool = False,
        rough: bool = False,
    ) -> Play | None:
        """A legal reply that maximises `heading`, or else `greed` times the payoff.

        A reply that breaks a rule between the samples is pulled towards `legal`, or found again
        with wider margins. `ceiling` is a bound on the payoff, and says how much loss matters.
        Legality is simulated, unless it must be `proved`. If the play may be `rough`, so is its
        simulation.
        """
        context, grid, trajectory = self.context, self.grid, self._trajectory
        simulator, rules = context.certifier.simulator, context.problem.rules
        assign(self._u, grid.values(strategy, self._locals))
        self._objective.set(heading)
        self._greed.value = 0.0 if heading else greed
        assign(self._by_input, 0.0)
        if heading:
            assign(self._by_input[heading.element], heading.by_input)
        margins = Margins(simulator, grid, rules, _MARGIN)
        play = legal if legal and legal.reply is start else self.play(strategy, start, rough=True)
        trajectory.start_from(start, play.states if play else None)

        def accept(play: Play) -> Play | None:
            return self._proved(play) if proved else play

        refusals = 0
        for attempt in range(_ATTEMPTS):
            for rule, rows in self._rules.items():
                rows.set_offsets(margins[rule][:, None])
            self._model.solve(context.deadline)
            play = self.play(strategy, trajectory.reply(), rough and not rules)
            if play is None:
                break
            breaches = simulator.breaches(play, rules)
            if not breaches and (accepted := accept(play)):
                return accepted
            # A failed proof is slow, and a second one is not for want of room.
            refusals += not breaches
            if refusals > bool(rules):
                break
            if any(
                rows.shortfall(margins[rule].max()) > 1e-4 for rule, rows in self._rules.items()
            ):
                break
            if legal and breaches and (share := self._share(breaches, legal)) <= 1:
                enough = share <= (_SMALL_LOSS if greed < 0 else _SMALL_SHARE * 3**attempt)
                if math.isfinite(ceiling):
                    reached, safe = map(simulator.payoff_of, (play, legal))
                    enough |= share * (reached - safe) <= _SMALL_LOSS * (ceiling - reached)
                wanted = enough or attempt == _ATTEMPTS - 1
                blend = self._blend(play, legal, share) if wanted else None
                if blend and (accepted := accept(blend)):
                    return accepted
            for breach in breaches or self._unseen_breaches():
                margins.widen(breach, 1.25 + attempt / 2)
        return None

    def pushing(
        self, condition: Condition, play: Play, time: float, legal: Play, proved: bool = False
    ) -> Play | None:
        """A legal reply near a play, which pushes a limit at this time, or the payoff.

        The new play is rough, unless it is `proved`.
        """
        context, grid, heading = self.context, self.grid, None
        if condition is not context.payoff:
            element = int(grid.element_of(time))
            local = (time - grid.mesh[element]) / grid.lengths[element]
            signals = play.states, play.strategy, play.reply.inputs, context.problem.data
            values = (each(time, grid.middles[element]) for each in signals)
            heading = context.headings(condition).heading(element, local, False, *values)
        return self.search(
            play.strategy, play.reply, heading, legal=legal, proved=proved, rough=not proved
        )

    def _proved(self, play: Play) -> Play | None:
        """The play, or that of its rounding, if the checker proves it legal."""
        context, strategy = self.context, play.strategy
        reply = context.certifier.legal(strategy, play.reply, context.deadline)
        if reply is None:
            return None
        return play if reply is play.reply else self.play(strategy, reply)

    def _unseen_breaches(self) -> list[Breach]:
        """The most that the simulation forgives, everywhere. The checker forgives less."""
        simulator, times = self.context.certifier.simulator, self.grid.middles
        return [
            Breach(rule, times, np.full(len(times), simulator.allowance(rule)))
            for rule in self._rules
        ]

    def _share(self, breaches: Sequence[Breach], legal: Play) -> float:
        """How much of `legal` makes a blend legal, if the rules are convex."""
        simulator, share = self.context.certifier.simulator, 0.0
        for breach in breaches:
            room = np.maximum(-simulator.values(legal, breach.condition, breach.times), 1e-12)
            share = max(share, 1.5 * float((breach.values / room).max()))
        return share

    def _blend(self, play: Play, legal: Play, share: float) -> Play | None:
        """None unless it is legal."""
        simulator, middles = self.context.certifier.simulator, self.grid.middles
        inputs = (1 - share) * play.reply.inputs(middles) + share * legal.reply.inputs(middles)
        constants = (1 - share) * play.reply.constants + share * legal.reply.constants
        steps = Piecewise.steps(self.grid.mesh, inputs)
        blend = self.play(play.strategy, Reply(constants, steps))
        return blend if blend and not simulator.breaches(blend, simulator.problem.rules) else None

    def attempt(self) -> Reply:
        """The last reply that was tried, legal or not."""
        return self._trajectory.reply()

    def play(self, strategy: Piecewise, reply: Reply, rough: bool = False) -> Play | None:
        """None if the trajectory diverges."""
        simulator = self.context.rough if rough else self.context.certifier.simulator
        try:
            return simulator.play(strategy, reply, self.context.deadline)
        except Diverged:
            return None

    def witness(self, strategy: Piecewise, start: Reply) -> Play | None:
        """A legal reply that stays well clear of the rules."""
        others = islice(
            varied_replies(self.context.problem), 0 if self.context.convex_follower else _STARTS
        )
        return next(
            filter(None, (self.search(strategy, each, greed=0) for each in (start, *others))), None
        )

    def best(self, witness: Play, earlier: Reply | None, suspects: Sequence[Reply] = ()) -> Play:
        """The proved reply with the greatest payoff, from several starts unless one is enough.

        One is enough in a convex problem, or if there is an `earlier` best response. The worst
        of some `suspects`, which an earlier search from several starts has found, counts as such.
        """
        context, p = self.context, self.context.problem
        convex = context.convex_follower and ca.is_linear(p.payoff, context.equations.layout.z)
        starts = [witness.reply, *islice(varied_replies(p), 0 if convex else _STARTS)]
        payoff_of = context.certifier.simulator.payoff_of
        plays = filter(
            None, (self.play(witness.strategy, each, rough=True) for each in suspects[1:])
        )
        if worst := max(plays, key=payoff_of, default=None):
            starts = [worst.reply, *starts[1 : 1 + (_STARTS if p.w.numel() else 0)]]
        if earlier:
            starts = [earlier]
        rough = len(starts) > 1 and not p.rules
        found = (self.search(witness.strategy, s, legal=witness, rough=rough) for s in starts)
        best = max(filter(None, (witness, *found)), key=payoff_of)
        if best is witness:
            return witness
        best = (self.play(best.strategy, best.reply) or witness) if rough else best
        proved = self._proved(best)
        if proved is None and self._rules:  # it may only need more room
            proved = self.improved(best, witness)
        return max(witness, proved or witness, key=payoff_of)

    def improved(self, play: Play, witness: Play, ceiling: float = math.inf) -> Play | None:
        """The optimum near a play, which may come from a coarser mesh. It is proved legal."""
        return self.search(play.strategy, play.reply, legal=witness, ceiling=ceiling, proved=True)

    def least(self, witness: Play, response: Play) -> Play:
        """A legal reply with a low payoff, found from the opposite of the best `response`."""
        opposite = Reply(-response.reply.constants, response.reply.inputs.affine(-1.0))
        play = self.search(witness.strategy, opposite, greed=-1.0, legal=witness)
        return min(witness, play or witness, key=self.context.certifier.simulator.payoff_of)
