"""The look-ups of a result, without its plots and its file."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..certify import Enclosure, Status
from ..errors import FileFormatError
from ..problem import Array
from ..problem.integration import Diverged
from ..propose.evidence import Certifier, Proposal, Reply
from .ellipsoid import Ellipsoid
from .expressions import with_output
from .margins import Margins
from .policy import Policy
from .reach import Reach
from .record import Record, certifier_for
from .sampling import Sampler
from .trajectory import Frame, Strategy, Trajectory

logger = logging.getLogger(__name__)


class ResultView:
    """All of a `Result` but its plots and its file, which are built on these look-ups.

    A solve hands over its `certifier` and its proved `enclosure`. Without them, as after loading,
    they are made again from the record when a look-up needs them.
    """

    def __init__(
        self, record: Record, certifier: Certifier | None = None, enclosure: Enclosure | None = None
    ) -> None:
        self._record, self._certifier, self._enclosure = record, certifier, enclosure
        self._extended: dict[str, ResultView] = {}

    @property
    def status(self) -> Status:
        """How the solve ended."""
        return self._record.status

    @property
    def certified(self) -> bool:
        """Whether the guarantee was proved. This is also the truth value of the result."""
        return self.status is Status.CERTIFIED

    def __bool__(self) -> bool:
        return self.certified

    @property
    def message(self) -> str:
        """The verdict in words. After a failure it says what failed and when, and what to try."""
        return self._record.message

    @property
    def value(self) -> float:
        """The guaranteed worst case of the objective, or 0 if the game has no objective.

        If the result is not certified, it is inf, or -inf when maximising.
        """
        return self._record.value

    @property
    def gap(self) -> float:
        """The distance from `value` to `response.value`, or inf if the result is not certified.

        The true worst case of this strategy lies between those two.
        """
        return (
            abs(self.value - self.response.value) if self.certified and self.response else math.inf
        )

    @property
    def margins(self) -> Margins:
        """The pair `(worst, allowance)` for each constraint, in the constraint's own units.

        `worst` is a proved bound on by how much it fails: over all legal replies for one of the
        leader's, and along one legal reply for one of the follower's. Below zero, it has room.
        `allowance` is by how much it was allowed to fail. The keys are names. A Constraint, or a
        Var for its bounds, also serves as a key, and gives the worst of its parts.

        Examples:
            >>> result.margins[m.wall].worst < 0
            True
        """
        return Margins(self._record.margins)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """Sentences on what the proof takes on trust, such as sampled data. Empty if nothing."""
        return self._record.problem.assumptions + self._record.assumptions

    @property
    def method(self) -> str:
        """The method that found the strategy and its tubes, such as "alternating"."""
        return self._record.method

    @property
    def converged(self) -> bool:
        """Whether IPOPT converged in that method, and no time limit cut it short.

        The guarantee does not depend on it.
        """
        return self._record.converged

    @property
    def solver(self) -> str:
        """A description of the IPOPT that ran."""
        return self._record.solver

    @property
    def timings(self) -> Mapping[str, float]:
        """The seconds that each stage took, and the whole time under "total"."""
        return dict(self._record.timings)

    @property
    def mesh(self) -> Array:
        """The ends of the finite elements, as times."""
        return self._record.problem.user_time(self._record.mesh)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, in the order of `game.states`."""
        return self._record.problem.state_names[: self._record.problem.user_states]

    @cached_property
    def _frame(self) -> Frame:
        return Frame(self._certifier or certifier_for(self._record), self.certified)

    @property
    def _proposal(self) -> Proposal:
        if self._record.proposal is None:
            raise ValueError(f"This result has no strategy. {self.message}")
        return self._record.proposal

    @cached_property
    def strategy(self) -> Strategy:
        """The leader's inputs as functions of time: `strategy[variable](t)`.

        With feedback, they are the inputs under an idle follower, and the guarantee is for
        `policy`.

        Raises:
            ValueError: The solve ended before it had a strategy.
        """
        return Strategy(self._frame, self._proposal.strategy)

    @cached_property
    def policy(self) -> Policy:
        """The leader's inputs as functions of time and state: `policy[variable](t, x)`.

        With feedback, the guarantee holds for this law and not for `strategy`. Without, it equals
        `strategy`, and ignores x.

        Raises:
            ValueError: The solve ended before it had a strategy.
        """
        return Policy(self._frame, self._proposal.strategy)

    def _trajectory(self, reply: Reply | None) -> Trajectory | None:
        if reply is None:
            return None
        try:
            play = self._frame.certifier.simulator.play(self._proposal.strategy, reply)
        except Diverged:  # a reply that was found here has been simulated before
            raise FileFormatError("The stored reply diverges under the stored strategy.") from None
        return Trajectory(self._frame, play)

    @cached_property
    def response(self) -> Trajectory | None:
        """The legal reply that was found to be worst for the leader, or None if none was found."""
        return self._trajectory(self._record.response)

    @cached_property
    def counterexample(self) -> Trajectory | None:
        """A reply that is proved to be legal and to break a leader's constraint, or None."""
        return self._trajectory(self._record.counterexample)

    @cached_property
    def _reach(self) -> Reach:
        reach = Reach(self._frame, self._proposal, self._record, self._enclosure)
        if not reach.own:
            raise ValueError(f"This result has no tube. {self.message}")
        return reach

    def _holding(self, name: str) -> ResultView:
        """Return a view that can bound `name`.

        That is this one, unless `name` is an Expression with data of its own, which must first be
        added to the game.
        """
        problem = self._record.problem
        own = problem.glossary.expressions.get(name)
        if own is None or not own.data.size:
            return self
        if name not in self._extended:
            if own.sampled:
                logger.warning(
                    "%s could only be sampled in time, and its bounds rest on that.", name
                )
            self._extended[name] = ResultView(
                replace(self._record, problem=with_output(problem, name))
            )
        return self._extended[name]

    def bounds(self, variable: Any, t: ArrayLike) -> tuple[Any, Any]:
        """Bound a variable over all legal replies to this strategy.

        The bounds are proved. They are widened by up to 1e-9 of the states' size, so that they also
        hold trajectories that you simulate.

        Args:
            variable: A Var, a slice such as `m.x[1, :]`, a named Expression, or the name of one.
            t: A time or an array of times. For one time, new tubes and cells make the bounds tight.
                An array gives a band, which may be wider.

        Returns:
            `(low, high)`, as numbers or as arrays of the shape of `t`. A side that cannot be
            proved is infinite.

        Raises:
            KeyError: The variable is not in the game, or has no bounds. The message says why.
            ValueError: A time lies outside the horizon, or the result has no tube.

        Examples:
            >>> [round(side, 3) for side in result.bounds(m.x, 1)]
            [-1.5, 0.5]
        """
        times, name = self._frame.times(t), self._frame.name(variable)
        low, high = self._holding(name)._reach.bounds(name, times)
        margins, rules = self._record.margins, self._record.problem.rules
        if self.response and any(margins.get(rule.name, (0,))[0] > 0 for rule in rules):
            # The tubes hold only replies that need no allowance, and there may be none.
            own = self.response[variable](t)
            low, high = np.fmin(low, own), np.fmax(high, own)
        return (low, high) if times.ndim else (float(low), float(high))

    def _instant(self, t: float) -> Array:
        if np.ndim(t):
            raise TypeError("Give one time. For a band over many times, use bounds().")
        return self._frame.times(t)[None]

    def forward(self, t: float) -> Ellipsoid:
        """Enclose all states that legal replies can reach at one time.

        This is a section of the objective's tube, or an ellipsoid around the cells if that is
        smaller. It may be wide in directions that the objective ignores, where `bounds` is tight.
        It is widened by up to 1e-7 of the states' size.

        Args:
            t: A time in the horizon.

        Returns:
            An ellipsoid over the states, in the order of `game.states`.

        Raises:
            TypeError: `t` is an array.
            ValueError: `t` lies outside the horizon, or the result has no tube.

        Examples:
            >>> result.forward(0.5).contains(result.response.states(0.5))
            True
        """
        return self._reach.forward(self._instant(t))[0]

    def backward(self, t: float) -> Ellipsoid:
        """Enclose the states from which the follower can keep its constraints until the end.

        Where that set is unbounded, or the game is nonlinear, only the part of it that the follower
        can also reach is enclosed.

        Args:
            t: A time in the horizon.

        Returns:
            An ellipsoid over the states, in the order of `game.states`.

        Raises:
            TypeError: `t` is an array.
            ValueError: `t` lies outside the horizon, or the result has no tube.

        Examples:
            >>> result.backward(0.5).contains(result.response.states(0.5))
            True
        """
        return self._reach.backward(self._instant(t))[0]

    def sample(self, n: int, seed: int | None = 0) -> list[Trajectory]:
        """Simulate random legal replies. They favour the extremes, and follow no set distribution.

        Args:
            n: The number of replies.
            seed: The seed of the random numbers, or None for new ones in each call.

        Returns:
            A list of `n` trajectories.

        Raises:
            ValueError: `n` is not a whole number from 0 up, or no legal reply is known.

        Examples:
            >>> all(reply.value <= result.value for reply in result.sample(5))
            True
        """
        if not isinstance(n, Integral) or n < 0:
            raise ValueError(f"n must be a whole number that is not negative, not {n!r}.")
        if self._record.response is None:
            raise ValueError(f"There is no legal reply to sample around. {self.message}")
        if n == 0:
            return []
        simulator, proposal = self._frame.certifier.simulator, self._proposal
        witness = simulator.play(proposal.strategy, proposal.witness)
        sampler = Sampler(simulator, witness, self._record.response, self._record.mesh, n)
        return [Trajectory(self._frame, play) for play in sampler.sample(seed)]
