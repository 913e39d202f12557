"""The leader's inputs as functions of time and of the states."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..problem import Piecewise
from ..problem.batch import Batch
from ..problem.feedback import input_names
from .lost_roots import Until
from .moments import AtMoments, just_after
from .trajectory import Frame


class Law:
    """One variable as a function of time and state. At a jump it behaves as a `Signal` does.

    Attributes:
        name: The variable's name.
        breaks: The times between which it is smooth.
    """

    def __init__(self, name: str, frame: Frame, inputs: Piecewise, followed: Until) -> None:
        p = frame.original
        self.name, self._frame, self._signals = name, frame, (inputs, p.data)
        self.breaks = p.user_time(np.union1d(inputs.breaks, p.knots))
        self._reads_states = bool(ca.depends_on(p.outputs[name], p.x))
        self._evaluate = Batch([p.x[: p.user_states], p.u, p.d], [p.outputs[name]])
        states = p.x[: p.user_states * self._reads_states]
        self._until = 1.0 if self._reads_states else followed(p.outputs[name])
        self._moments = AtMoments(p, name, [states, p.u])

    def __call__(self, t: ArrayLike, x: ArrayLike | None = None) -> Any:
        """Evaluate the law. Arrays of times and of states are broadcast against each other.

        Args:
            t: A time or an array of times.
            x: The states in the order of `game.states`, on the last axis. It may be left out if the
                law reads no state.

        Returns:
            A number, or an array of the broadcast shape.

        Raises:
            ValueError: A time lies outside the horizon, or `x` is missing or has the wrong length.
        """
        count = self._frame.original.user_states
        states = np.asarray(x if self._reads_states else np.zeros(count), float)
        if (x is None and self._reads_states) or np.atleast_1d(states).shape[-1] != count:
            names = ", ".join(self._frame.original.state_names[:count])
            raise ValueError(
                f"The policy for {self.name} needs the states, in this order: {names}."
            )
        states, times = np.atleast_1d(states), self._frame.times(t)
        shape = np.broadcast_shapes(times.shape, states.shape[:-1])
        times = np.broadcast_to(times, shape).ravel()
        states = np.broadcast_to(states, (*shape, count)).reshape(len(times), count)
        u, d = (each(times, just_after(times)) for each in self._signals)
        values = self._evaluate(states, u, d)[0][:, 0]
        given = states[:, : count * self._reads_states]
        values = self._moments.corrected(values, times, given, u)
        values = np.where(times > self._until, np.nan, values).reshape(shape)
        return values if shape else float(values)

    def __repr__(self) -> str:
        return f"<Law {self.name} on [{self.breaks[0]:g}, {self.breaks[-1]:g}]>"


class Policy(Mapping[Any, Law]):
    """A mapping from the leader's variables to their `Law`. `evaluate` takes it as a strategy.

    Any variable that the time and the states define is a key too. Others raise KeyError.

    Examples:
        >>> round(result.policy[m.u](0.5, [0.1]), 3)
        -0.5
    """

    def __init__(self, frame: Frame, scaled: Piecewise) -> None:
        self._frame, self.problem = frame, frame.original
        self.inputs = frame.certifier.strategies.in_user_units(scaled)
        """The leader's inputs as they were proved. Under feedback, these are the feedforwards."""
        self._laws: dict[str, Law] = {}
        self._followed = frame.followed(scaled)

    def __getitem__(self, key: Any) -> Law:
        p, name = self.problem, self._frame.name(key)
        if name not in self._laws:
            unseen = ca.vertcat(*p.x.elements()[p.user_states :], p.w)
            present = name in p.outputs and name not in p.final_outputs
            if not present or ca.jacobian_sparsity(p.outputs[name], unseen).nnz():
                raise KeyError(
                    f"{name} does not follow from the time and the states. "
                    "Look it up in result.response, or ask result.bounds."
                )
            self._laws[name] = Law(name, self._frame, self.inputs, self._followed)
        return self._laws[name]

    def __iter__(self) -> Iterator[str]:
        return iter(input_names(self.problem))

    def __len__(self) -> int:
        return len(self.problem.leader.names)

    def __repr__(self) -> str:
        law = self.problem.feedback
        measured = f", measuring {', '.join(law.measured)}" if law else ""
        return f"<Policy for {', '.join(self) or 'no inputs'}{measured}>"
