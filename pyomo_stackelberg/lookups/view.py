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
    """A strategy, and what the certificate says of it. It does not change when the model does."""

    def __init__(
        self, record: Record, certifier: Certifier | None = None, enclosure: Enclosure | None = None
    ) -> None:
        """Results come from `solve`, `evaluate`, `load` and `verify`."""
        self._record, self._certifier, self._enclosure = record, certifier, enclosure
        self._extended: dict[str, ResultView] = {}

    @property
    def status(self) -> Status:
        return self._record.status

    @property
    def certified(self) -> bool:
        return self.status is Status.CERTIFIED

    def __bool__(self) -> bool:
        return self.certified

    @property
    def message(self) -> str:
        """What failed and when, and what to try."""
        return self._record.message

    @property
    def value(self) -> float:
        """The guaranteed worst case. If not certified, it is inf, or -inf when maximising."""
        return self._record.value

    @property
    def gap(self) -> float:
        """The distance from `value` to the best response. The true worst case lies between."""
        return (
            abs(self.value - self.response.value) if self.certified and self.response else math.inf
        )

    @property
    def margins(self) -> Margins:
        """For each constraint by name, `(worst, allowance)` in its own units.

        `worst` is a proved bound on by how much it fails: over all legal replies for one of the
        leader's, and along one legal reply for one of the follower's. Below zero, it has room.
        """
        return Margins(self._record.margins)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the proof takes on trust, such as data that could only be sampled."""
        return self._record.problem.assumptions + self._record.assumptions

    @property
    def method(self) -> str:
        """The method whose strategy and tubes these are."""
        return self._record.method

    @property
    def converged(self) -> bool:
        """Whether IPOPT converged in that method. The guarantee does not depend on it."""
        return self._record.converged

    @property
    def solver(self) -> str:
        """Which IPOPT ran."""
        return self._record.solver

    @property
    def timings(self) -> Mapping[str, float]:
        """Seconds by stage, and in "total"."""
        return dict(self._record.timings)

    @property
    def mesh(self) -> Array:
        """The ends of the finite elements."""
        return self._record.problem.user_time(self._record.mesh)

    @property
    def state_names(self) -> tuple[str, ...]:
        """In the order of `game.states`."""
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
        return Strategy(self._frame, self._proposal.strategy)

    @cached_property
    def policy(self) -> Policy:
        """`policy[variable](t, x)`, with x in the order of `game.states`.

        With feedback, the guarantee holds for this law and not for `strategy`. Without, it is
        `strategy`, and ignores x.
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
        """The best legal reply that was found, or None if none was."""
        return self._trajectory(self._record.response)

    @cached_property
    def counterexample(self) -> Trajectory | None:
        """A legal reply that breaks one of the leader's constraints, if one was found."""
        return self._trajectory(self._record.counterexample)

    @cached_property
    def _reach(self) -> Reach:
        reach = Reach(self._frame, self._proposal, self._record, self._enclosure)
        if not reach.own:
            raise ValueError(f"This result has no tube. {self.message}")
        return reach

    def _holding(self, name: str) -> ResultView:
        """Itself, unless `name` is an Expression with data of its own. The tubes need those too."""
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
        """(low, high) over all legal replies: tight for one time, a band for an array of times."""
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
        """Holds every state that a legal reply can reach. It may be wide: `bounds` is tight.

        It is a section of the objective's tube, or else lies around the cells if that is smaller.
        """
        return self._reach.forward(self._instant(t))[0]

    def backward(self, t: float) -> Ellipsoid:
        """Holds the states from which the follower can keep its constraints until the end.

        Where that set is unbounded, or the game is nonlinear, it holds the part of it that the
        follower can also reach.
        """
        return self._reach.backward(self._instant(t))[0]

    def sample(self, n: int, seed: int | None = 0) -> list[Trajectory]:
        """Random legal replies. They favour the extremes, and follow no set distribution."""
        if not isinstance(n, Integral) or n < 0:
            raise ValueError(f"n must be a whole number that is not negative, not {n!r}.")
        if self._record.response is None:
            raise ValueError(f"There is no legal reply to sample around. {self.message}")
        if n == 0:
            return []
        simulator, proposal = self._frame.certifier.simulator, self._proposal
        witness = simulator.play(proposal.strategy, proposal.witness)
        plays = Sampler(simulator, witness, self._record.response, self._record.mesh, n).sample(
            seed
        )
        return [Trajectory(self._frame, play) for play in plays]
