"""Inputs and states as functions of the user's time, looked up by the user's own variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import cache, cached_property, partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..problem import Array, Condition, Piecewise
from ..problem.batch import Batch
from ..problem.feedback import input_names
from ..problem.integration import Diverged
from ..problem.piecewise import merge_breaks
from ..problem.scaling import from_unit_box
from ..propose.evidence import Certifier, Reply
from ..propose.evidence.plays import Play
from ..read import name_of
from .expressions import along, output_at, with_output
from .lost_roots import Until, along_reply, always
from .moments import AtMoments, just_after
from .record import user_value

_LISTED = 20
"""An error lists all names if there are at most this many, and otherwise the nearest."""
_ROUNDING = 1e-9
"""By this share a time may lie outside the horizon, and a constant may vary."""


class Frame:
    """Translates between the scaled problem and the user's names, times and units."""

    def __init__(self, certifier: Certifier, certified: bool) -> None:
        self.certified = certified
        self.certifier, self.scaling, self.problem = certifier, certifier.scaling, certifier.problem
        self.original = p = certifier.original
        inputs, constants = from_unit_box(p.follower, p.w), from_unit_box(p.follower_constants, p.v)
        self._expressions = {
            **dict(zip(p.follower_constants.names, constants.elements(), strict=True)),
            **self.problem.outputs,
        }
        self.names = tuple(self._expressions)
        self.variable = cache(self._variable)
        self._at_moments: dict[str, ca.SX] = {}
        self.along_replies = cache(partial(AtMoments, p, arguments=[p.x, p.u, p.w, p.v]))
        self.user_reply = Batch([p.w, p.v, p.d], [inputs, constants])

    def followed(self, strategy: Piecewise, reply: Reply | None = None) -> Until:
        """Return how long the roots of implicit equations are followed under `reply`."""
        return always if self.certified else along_reply(self.certifier, strategy, reply)

    def user_states(self, play: Play, times: ArrayLike) -> Array:
        """Return all states of a play in the user's units, with those that reading added."""
        return self.scaling.state_offset + self.scaling.state_unit * play.states(times)

    def at_moment(self, name: str, moment: float) -> str:
        """Return a key under which `variable` and `output` give `name` at that instant."""
        key = f"{name} at the moment {moment!r}"
        if key not in self._at_moments:
            self._at_moments[key] = output_at(self.original, name, moment)
        return key

    def _variable(self, name: str) -> Condition:
        if name in self._expressions:
            return Condition(name, self._expressions[name])
        if name in self._at_moments:
            problem = replace(self.original, outputs={name: self._at_moments[name]})
        else:
            problem = with_output(self.original, name)
        return Condition(name, self.scaling.apply(problem).outputs[name])

    def output(self, name: str) -> ca.SX:
        """Return a variable, or an Expression without data of its own, in the user's units."""
        p = self.original
        if name in self._at_moments:
            return self._at_moments[name]
        if name in p.follower_constants.names:
            raise KeyError(f"{name} is one of the follower's constants. Ask for a state instead.")
        return (p if name in p.outputs else with_output(p, name)).outputs[name]

    def name(self, key: Any) -> str:
        """Return the name of a Var, a slice or an Expression. Raises KeyError if it is unknown."""
        name, glossary = name_of(key), self.original.glossary
        if name in self._expressions:
            return name
        if name in glossary.unread:
            raise KeyError(f"The Expression {name} could not be read. {glossary.unread[name]}")
        if name in glossary.expressions:
            for variable, _ in glossary.expressions[name].variables:
                if variable not in self._expressions:
                    raise KeyError(f"{name} uses {variable}, which is not a variable of this game.")
            return name
        known = [*self.names, *glossary.expressions]
        near = known if len(known) <= _LISTED else get_close_matches(name, known, 5, 0)
        listed = f"{'It has' if near is known else 'The nearest are'} {', '.join(near)}."
        raise KeyError(f"{name} is not a variable of this game. {listed}")

    def times(self, user_times: ArrayLike) -> Array:
        """Scale the user's times to [0, 1]. Raises ValueError if one is outside the horizon."""
        begin, end = self.problem.horizon
        times = (np.asarray(user_times, float) - begin) / (end - begin)
        if not ((times >= -_ROUNDING) & (times <= 1 + _ROUNDING)).all():
            raise ValueError(f"Time must lie in the horizon [{begin:g}, {end:g}].")
        return times.clip(0, 1)


class Signal:
    """One variable as a function of time.

    At a jump an input takes the new value, and a defined or held one what its rows give there.

    Attributes:
        name: The variable's name.
        breaks: The times between which it is smooth.

    Examples:
        >>> result.response[m.x]([0.5, 1]).round(3).tolist()
        [0.25, 0.5]
    """

    def __init__(
        self,
        name: str,
        frame: Frame,
        evaluate: Callable[[Array], Array],
        breaks: Array,
        series: Piecewise | None = None,
    ) -> None:
        self.name = name
        self.breaks = frame.problem.user_time(breaks)
        self.series, self.horizon = series, frame.problem.horizon
        """`series` is a leader's input as it was proved, which `evaluate` takes over exactly."""
        self._frame, self._evaluate = frame, evaluate

    def __call__(self, t: ArrayLike) -> Any:
        """Evaluate the variable.

        Args:
            t: A time or an array of times.

        Returns:
            A number, or an array of the shape of `t`.

        Raises:
            ValueError: A time lies outside the horizon.
        """
        times = self._frame.times(t)
        values = self._evaluate(times.ravel()).reshape(times.shape)
        return values if times.ndim else float(values)

    def __float__(self) -> float:
        """Return the value of a variable that is constant in time.

        Raises:
            TypeError: The variable varies in time.
        """
        values = self(np.union1d(self.breaks, (self.breaks[1:] + self.breaks[:-1]) / 2))
        if np.ptp(values) > _ROUNDING * np.abs(values).max():
            raise TypeError(f"{self.name} varies in time. Call it with a time.")
        return float(values[0])

    def __repr__(self) -> str:
        return f"<Signal {self.name} on [{self.breaks[0]:g}, {self.breaks[-1]:g}]>"


class Strategy(Mapping[Any, Signal]):
    """A mapping from the leader's variables to their `Signal`. `evaluate` takes it as a strategy.

    Any variable that the leader alone sets is a key too. Others raise KeyError. An input that
    feedback steers is given along the trajectory under an idle follower.

    Examples:
        >>> list(result.strategy), round(result.strategy[m.u](0.5), 3)
        (['u'], -0.5)
    """

    def __init__(self, frame: Frame, scaled: Piecewise) -> None:
        self._frame, self._scaled = frame, scaled
        self._inputs = frame.certifier.strategies.in_user_units(scaled)
        self._until = frame.followed(scaled)

    @cached_property
    def _nominal(self) -> Trajectory:
        frame = self._frame
        try:
            return Trajectory(
                frame, frame.certifier.simulator.play(self._scaled, Reply.idle(frame.problem))
            )
        except Diverged:
            raise ValueError(
                "The closed loop diverges under an idle follower. Use result.policy."
            ) from None

    def __getitem__(self, key: Any) -> Signal:
        frame, p, name = self._frame, self._frame.original, self._frame.name(key)
        if p.feedback and name in p.feedback.inputs:
            return self._nominal[name]
        if name not in p.outputs or ca.depends_on(p.outputs[name], ca.vertcat(p.x, p.w)):
            raise KeyError(
                f"{name} is not set by the leader alone. "
                "Look it up in result.response, or ask result.bounds."
            )

        output, moments = Batch([p.u, p.d], [p.outputs[name]]), AtMoments(p, name, [p.u])
        until = self._until(p.outputs[name])

        def evaluate(times: Array) -> Array:
            u, d = (each(times, just_after(times)) for each in (self._inputs, p.data))
            values = moments.corrected(output(u, d)[0][:, 0], times, u)
            return np.where(times > until, np.nan, values)

        own = self._inputs.select([p.leader.names.index(name)]) if name in p.leader.names else None
        return Signal(name, frame, evaluate, self._inputs.breaks, own)

    def __iter__(self) -> Iterator[str]:
        return iter(input_names(self._frame.problem))

    def __len__(self) -> int:
        return len(self._frame.problem.leader.names)

    def __repr__(self) -> str:
        return f"<Strategy for {', '.join(self) or 'no inputs'}>"


class Trajectory(Mapping[Any, Signal]):
    """A legal reply of the follower, as a mapping from variables to their `Signal` along it.

    Every input, state, defined variable and named Expression is a key. Others raise KeyError.

    Examples:
        >>> round(result.response[m.w](0.5), 3), round(result.response.value, 3)
        (1.0, 0.5)
    """

    def __init__(self, frame: Frame, play: Play) -> None:
        self._frame, self._play = frame, play
        self._until = frame.followed(play.strategy, play.reply)

    @cached_property
    def value(self) -> float:
        """The objective along this reply. The true worst case is at least as bad."""
        frame, play, p = self._frame, self._play, self._frame.original
        x = frame.user_states(play, [1.0])
        u = frame.certifier.strategies.in_user_units(play.strategy)([1.0])
        payoff = Batch([p.x, p.u, p.d], [p.payoff])(x, u, p.data([1.0]))[0][0, 0]
        lost = self._until(p.payoff) < 1
        return math.nan if lost else user_value(p, np.inf if np.isnan(payoff) else payoff)

    def __getitem__(self, key: Any) -> Signal:
        frame, play, name = self._frame, self._play, self._frame.name(key)
        if name in frame.names:
            return Signal(name, frame, partial(self._variable, name), play.states.breaks)
        formula = along(frame.original, name, self._variable)
        breaks = merge_breaks(
            play.states.breaks, frame.original.glossary.expressions[name].data.breaks
        )
        return Signal(name, frame, formula, breaks)

    def _variable(self, name: str, times: Array) -> Array:
        times = np.ones_like(times) if name in self._frame.original.final_outputs else times
        until = self._until(self._frame.original.outputs.get(name, ca.SX(0)))
        return np.where(times > until, np.nan, self._values(name, times))

    def _values(self, name: str, times: Array) -> Array:
        frame, play, within = self._frame, self._play, just_after(times)
        values = frame.certifier.simulator.values(play, frame.variable(name), times, within)
        if not (moments := frame.along_replies(name)).concerns(times):
            return values
        x = frame.user_states(play, times)
        strategy = frame.certifier.strategies.in_user_units(play.strategy)
        u, w, d = (s(times, within) for s in (strategy, play.reply.inputs, frame.original.data))
        v = np.tile(play.reply.constants, (len(times), 1))
        return moments.corrected(values, times, x, u, *frame.user_reply(w, v, d))

    def states(self, t: ArrayLike) -> Array:
        """Evaluate all states.

        Args:
            t: A time or an array of times.

        Returns:
            An array whose last axis holds the states, in the order of `game.states`.

        Raises:
            ValueError: A time lies outside the horizon.

        Examples:
            >>> result.response.states([0, 0.5, 1]).shape
            (3, 1)
        """
        frame = self._frame
        return frame.user_states(self._play, frame.times(t))[..., : frame.problem.user_states]

    def __iter__(self) -> Iterator[str]:
        return iter(self._frame.names)

    def __len__(self) -> int:
        return len(self._frame.names)

    def __repr__(self) -> str:
        return f"<Trajectory with value {self.value:.6g}>"
