"""Searching for legal replies: the best response, a witness, or a counterexample."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import casadi as ca
import numpy as np

from ..problem import Array, Piecewise
from ..problem.integration import Diverged
from .aim import Aim, Heading
from .collocation import Collocation, assign
from .evidence import Breach, Reply
from .evidence.plays import Play
from .grid import SAMPLES, Grid
from .rows import ElasticRows, Margins, Trajectory
from .toolkit import Toolkit
from .translate import Translation

_MARGIN = 1e-6
_ATTEMPTS = 6
_STARTS = 4
_AGREEING = 3
"""If the witness and both extremes lead to one payoff, the random starts are left out."""
_SAME = 1e-5
"""Scaled payoffs this close are one optimum, seen through IPOPT's tolerance and the margins."""
_SMALL_LOSS = 0.05
"""The share of the gap that a reply may give up to become legal, rather than be found again."""


def idle_reply(toolkit: Toolkit) -> Reply:
    p = toolkit.problem
    return Reply(np.zeros(p.v.numel()), Piecewise.constant(np.zeros(p.w.numel())))


def varied_replies(toolkit: Toolkit) -> Iterator[Reply]:
    """An endless, fixed sequence of starts: both extremes, then random steps."""
    p, random = toolkit.problem, np.random.default_rng(0)
    for sign in (0.9, -0.9):
        yield Reply(np.full(p.v.numel(), sign), Piecewise.constant(np.full(p.w.numel(), sign)))
    while True:
        steps = Piecewise.steps(np.linspace(0, 1, 4), random.uniform(-1, 1, (3, p.w.numel())))
        yield Reply(random.uniform(-1, 1, p.v.numel()), steps)


class ReplyProblem:
    """The follower's true problem, with its inputs constant on each element."""

    def __init__(self, toolkit: Toolkit, mesh: Array) -> None:
        p, self._toolkit = toolkit.problem, toolkit
        self.mesh = mesh
        self._grid = grid = Grid(mesh)
        self._model = model = Collocation(grid, p.x.numel(), "x")
        self._locals = np.unique([*SAMPLES, *grid.nodes])
        self._u = model.parameters("u", grid.elements, len(self._locals), p.u.numel())

        def leader(element: int, local: float) -> Array:
            return self._u[element, np.searchsorted(self._locals, local)]

        self._trajectory = trajectory = Trajectory(model, p, "x", leader, idle=False)
        self._rules = {
            rule: ElasticRows(model, p, rule, trajectory, f"rule{index}")
            for index, rule in enumerate(p.rules)
        }
        self._aim = Aim(model, p, trajectory.states, p.limits)
        self._by_input = model.parameters("by_input", *trajectory.inputs.shape)
        (self._greed,) = model.parameters("greed", 1)
        (payoff,) = Translation([p.x, p.u], p.payoff)(trajectory.states[-1, -1], self._u[-1, -1])
        gain = self._greed * payoff + self._aim.expression
        gain += sum((self._by_input * trajectory.inputs).flat)
        price = sum(rows.price for rows in self._rules.values())
        model.minimise(
            price - gain,
            toolkit.solver,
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
    ) -> Play | None:
        """A legal reply that maximises `heading`, or else `greed` times the payoff.

        A reply that breaks a rule between the samples is pulled towards `legal`, or found again
        with wider margins. `ceiling` is a bound on the payoff, and says how much loss matters.
        """
        toolkit, grid, trajectory = self._toolkit, self._grid, self._trajectory
        referee, rules = toolkit.certifier.referee, toolkit.problem.rules
        assign(self._u, grid.values(strategy, self._locals))
        self._aim.set(heading)
        self._greed.value = 0.0 if heading else greed
        assign(self._by_input, 0.0)
        if heading:
            assign(self._by_input[heading.element], heading.by_input)
        margins = Margins(referee, grid, rules, _MARGIN)
        play = legal if legal and legal.reply is start else self._play(strategy, start)
        trajectory.start_from(start, play.states if play else None)
        blends: list[Play] = []

        def gain(play: Play) -> float:
            return greed * referee.payoff_of(play)

        for attempt in range(_ATTEMPTS):
            for rule, rows in self._rules.items():
                rows.set_offsets(margins[rule][:, None])
            self._model.solve(toolkit.deadline)
            play = self._play(strategy, trajectory.reply())
            if play is None:
                break
            if not (breaches := referee.breaches(play, rules)):
                return max([play, *blends], key=gain)
            if any(
                rows.shortfall(margins[rule].max()) > 1e-4 for rule, rows in self._rules.items()
            ):
                break
            if legal:
                share = self._share(breaches, legal)
                enough = share <= 3e-4 * 3**attempt
                if greed < 0:
                    enough |= share <= _SMALL_LOSS
                elif math.isfinite(ceiling):
                    loss = share * (gain(play) - gain(legal))
                    enough |= loss <= _SMALL_LOSS * (ceiling - gain(play))
                wanted = enough or not heading or attempt == _ATTEMPTS - 1
                if wanted and share <= 1 and (blend := self._blend(play, legal, share)):
                    blends.append(blend)
                    if enough:
                        break
            for breach in breaches:
                margins.widen(breach, 1.25 + attempt / 2)
        return max(blends, key=gain, default=None)

    def _share(self, breaches: Sequence[Breach], legal: Play) -> float:
        """How much of `legal` makes a blend legal, if the rules are convex."""
        referee, share = self._toolkit.certifier.referee, 0.0
        for breach in breaches:
            room = np.maximum(-referee.values(legal, breach.condition, breach.times), 1e-12)
            share = max(share, 1.5 * float((breach.values / room).max()))
        return share

    def _blend(self, play: Play, legal: Play, share: float) -> Play | None:
        """None unless it is legal."""
        referee, middles = self._toolkit.certifier.referee, self._grid.middles
        inputs = (1 - share) * play.reply.inputs(middles) + share * legal.reply.inputs(middles)
        constants = (1 - share) * play.reply.constants + share * legal.reply.constants
        blend = self._play(play.strategy, Reply(constants, Piecewise.steps(self.mesh, inputs)))
        return blend if blend and not referee.breaches(blend, referee.problem.rules) else None

    def attempt(self) -> Reply:
        """The last reply that was tried, legal or not."""
        return self._trajectory.reply()

    def _play(self, strategy: Piecewise, reply: Reply) -> Play | None:
        try:
            return self._toolkit.certifier.referee.play(strategy, reply, self._toolkit.deadline)
        except Diverged:
            return None

    def witness(self, strategy: Piecewise, start: Reply) -> Play | None:
        """A legal reply that stays well clear of the rules."""
        others = islice(
            varied_replies(self._toolkit), 0 if self._toolkit.convex_follower else _STARTS
        )
        return next(
            filter(None, (self.search(strategy, each, greed=0) for each in (start, *others))), None
        )

    def best(self, witness: Play, earlier: Reply | None, ceiling: float) -> Play:
        """The legal reply with the greatest payoff, from several starts unless one is enough.

        One is enough in a convex problem, if there is an `earlier` best response, or if it
        reaches `ceiling`, which bounds the payoff.
        """
        toolkit, p = self._toolkit, self._toolkit.problem
        convex = toolkit.convex_follower and ca.is_linear(p.payoff, toolkit.equations.layout.z)
        starts = [witness.reply, *islice(varied_replies(toolkit), 0 if convex else _STARTS)]
        plays, payoffs = [witness], [toolkit.certifier.referee.payoff_of(witness)]
        for count, start in enumerate([earlier] if earlier else starts, 1):
            if play := self.search(witness.strategy, start, legal=witness, ceiling=ceiling):
                plays.append(play)
                payoffs.append(toolkit.certifier.referee.payoff_of(play))
            agreed = count == len(payoffs) - 1 == _AGREEING and np.ptp(payoffs[1:]) < _SAME
            if agreed or ceiling - max(payoffs) < _SAME:
                break
        return plays[int(np.argmax(payoffs))]

    def improved(self, response: Play, witness: Play, ceiling: float) -> Play:
        """The better of `response`, which may come from a coarser mesh, and the optimum near it."""
        play = self.search(witness.strategy, response.reply, legal=witness, ceiling=ceiling)
        return max(response, play or response, key=self._toolkit.certifier.referee.payoff_of)

    def least(self, witness: Play, response: Play) -> Play:
        """A legal reply with a low payoff. The opposite of the best `response` starts the search."""
        opposite = Reply(-response.reply.constants, response.reply.inputs.affine(-1.0))
        play = self.search(witness.strategy, opposite, greed=-1.0, legal=witness)
        return min(witness, play or witness, key=self._toolkit.certifier.referee.payoff_of)
