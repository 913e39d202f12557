"""Searches for legal replies: the best response, a witness, or a counterexample."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import casadi as ca
import numpy as np

from ...problem import Array, Condition, Piecewise, Problem
from ..collocation import Collocation, assign, building
from ..evidence import Breach, Reply
from ..evidence.plays import Play
from ..grid import SAMPLES, Grid
from ..rows import WIDENING, ElasticRows, Margins, Trajectory
from ..translate import Translation
from .context import FollowerContext
from .headings import Heading, HeadingObjective
from .legality import blended, needed_share, proved_legal

_MARGIN = 1e-6
"""A reply first keeps this share of each rule's slack, so that it is legal between the samples."""
_ATTEMPTS = 6
"""The problem is solved at most this many times, with ever wider margins."""
_STARTS = 4
"""A problem that is not convex is solved from this many further starts."""
_SMALL_LOSS = 0.05
"""Making a reply legal may cost this share of the gap, or of the range if it seeks a low payoff."""
_SMALL_SHARE = 3e-4
"""A blend with this share of a legal reply is as good as solving again. It triples each attempt."""
_INFEASIBLE = 1e-4
"""A rule whose slack exceeds its margin by this cannot be kept, so wider margins would not help."""
_NEARLY_EXTREME = 0.9
"""The extreme starts stop this far towards the bounds, since IPOPT needs an interior point."""


def varied_replies(problem: Problem) -> Iterator[Reply]:
    """Yield an endless, fixed sequence of starts: both extremes, and then random steps."""
    p, random = problem, np.random.default_rng(0)
    for sign in (_NEARLY_EXTREME, -_NEARLY_EXTREME):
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
        (self._payoff_weight,) = model.parameters("payoff_weight", 1)
        (payoff,) = Translation([p.x, p.u], p.payoff)(trajectory.states[-1, -1], self._u[-1, -1])
        gain = self._payoff_weight * payoff + self._objective.expression
        gain += sum((self._by_input * trajectory.inputs).flat)
        price = sum(rows.price for rows in self._rules.values())
        model.minimise(
            price - gain,
            context.solver,
            mu_strategy="adaptive",
            nlp_scaling_method="none",
        )

    def search(
        self,
        strategy: Piecewise,
        start: Reply,
        heading: Heading | None = None,
        payoff_weight: float = 1.0,
        legal: Play | None = None,
        ceiling: float = math.inf,
        proved: bool = False,
        rough: bool = False,
    ) -> Play | None:
        """Return a legal reply that maximises `heading`, or else the weighted payoff, or None.

        A reply that breaks a rule between the samples is pulled towards `legal`, or found again
        with wider margins. `ceiling` is a bound on the payoff, and says how much loss matters.
        Legality is simulated, unless it must be `proved`. With `rough`, a game without rules is
        simulated only roughly.
        """
        context, grid, trajectory = self.context, self.grid, self._trajectory
        simulator, rules = context.certifier.simulator, context.problem.rules
        assign(self._u, grid.values(strategy, self._locals))
        self._objective.set(heading)
        self._payoff_weight.value = 0.0 if heading else payoff_weight
        assign(self._by_input, 0.0)
        if heading:
            assign(self._by_input[heading.element], heading.by_input)
        margins = Margins(simulator, grid, rules, _MARGIN)
        play = (
            legal if legal and legal.reply is start else context.play(strategy, start, rough=True)
        )
        trajectory.start_from(start, play.states if play else None)

        def accept(play: Play) -> Play | None:
            return proved_legal(context, play) if proved else play

        refusals = 0
        for attempt in range(_ATTEMPTS):
            for rule, rows in self._rules.items():
                rows.set_offsets(margins[rule][:, None])
            self._model.solve(context.deadline)
            play = context.play(strategy, trajectory.reply(), rough and not rules)
            if play is None:
                break
            breaches = simulator.breaches(play, rules)
            if not breaches and (accepted := accept(play)):
                return accepted
            # Proofs are slow, and if a second one fails then wider margins are not the cure.
            refusals += not breaches
            if refusals > bool(rules):
                break
            if any(
                rows.shortfall(margins[rule].max()) > _INFEASIBLE
                for rule, rows in self._rules.items()
            ):
                break
            if legal and breaches and (share := needed_share(context, breaches, legal)) <= 1:
                enough = share <= (_SMALL_LOSS if payoff_weight < 0 else _SMALL_SHARE * 3**attempt)
                if math.isfinite(ceiling):
                    reached, safe = map(simulator.payoff_of, (play, legal))
                    enough |= share * (reached - safe) <= _SMALL_LOSS * (ceiling - reached)
                wanted = enough or attempt == _ATTEMPTS - 1
                blend = blended(context, grid.mesh, play.reply, legal, share) if wanted else None
                if blend and (accepted := accept(blend)):
                    return accepted
            for breach in breaches or self._unseen_breaches():
                margins.widen(breach, WIDENING + attempt / 2)
        return None

    def pushing(
        self, condition: Condition, play: Play, time: float, legal: Play, proved: bool = False
    ) -> Play | None:
        """Return a legal reply near `play` that maximises the payoff, or a limit at `time`.

        The new play is rough, unless it is `proved`. The result is None if no legal one is found.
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

    def _unseen_breaches(self) -> list[Breach]:
        """Return the largest breaches that the simulation forgives, though the checker may not."""
        simulator, times = self.context.certifier.simulator, self.grid.middles
        return [
            Breach(rule, times, np.full(len(times), simulator.allowance(rule)))
            for rule in self._rules
        ]

    def attempt(self) -> Reply:
        """Return the last reply that was tried, legal or not."""
        return self._trajectory.reply()

    def witness(self, strategy: Piecewise, start: Reply) -> Play | None:
        """Return a legal reply that stays well clear of the rules, or None if none is found."""
        others = islice(
            varied_replies(self.context.problem), 0 if self.context.convex_follower else _STARTS
        )
        return next(
            filter(
                None, (self.search(strategy, each, payoff_weight=0) for each in (start, *others))
            ),
            None,
        )

    def best(self, witness: Play, earlier: Reply | None, suspects: Sequence[Reply] = ()) -> Play:
        """Return the proved reply with the greatest payoff that is found.

        One start is enough in a convex problem, or if there is an `earlier` best response. The
        worst of the `suspects`, which come from an earlier search, takes the witness's place as a
        start. It too is enough if the follower has only constants.
        """
        context, p = self.context, self.context.problem
        convex = context.convex_follower and ca.is_linear(p.payoff, context.equations.layout.z)
        starts = [witness.reply, *islice(varied_replies(p), 0 if convex else _STARTS)]
        payoff_of = context.certifier.simulator.payoff_of
        plays = filter(
            None, (context.play(witness.strategy, each, rough=True) for each in suspects[1:])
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
        best = (context.play(best.strategy, best.reply) or witness) if rough else best
        proved = proved_legal(context, best)
        if proved is None and self._rules:  # it may only need more room
            proved = self.improved(best, witness)
        return max(witness, proved or witness, key=payoff_of)

    def improved(self, play: Play, witness: Play, ceiling: float = math.inf) -> Play | None:
        """Return the proved optimum near a play, which may come from a coarser mesh, or None."""
        return self.search(play.strategy, play.reply, legal=witness, ceiling=ceiling, proved=True)

    def least(self, witness: Play, response: Play) -> Play:
        """Return a legal reply with a low payoff, found from the opposite of `response`."""
        opposite = Reply(-response.reply.constants, response.reply.inputs.affine(-1.0))
        play = self.search(witness.strategy, opposite, payoff_weight=-1.0, legal=witness)
        return min(witness, play or witness, key=self.context.certifier.simulator.payoff_of)
