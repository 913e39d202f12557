"""States at times inside the horizon: one added state for a whole sum, or else one for each.

Let s rise from 0 to 1 between one sample time and the next. Then the integral of d/dt (s g(x)) over
that interval is g(x) at the sample. So one state adds up all terms of a sum exactly, and what
differs from term to term becomes data.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import casadi as ca
import numpy as np

from ...problem.piecewise import Array, Piecewise
from ...problem.tape import SYMBOLIC, Tape, operands_of
from ..equations.symbolic import Substitution, column, symbols_in
from .draft import Draft, State

_FEW = 8
"""Up to so many states at sample times are kept, since they bound a sum more tightly."""
_CLOSEST = 1e-6
"""Between closer samples, the rounding of time would show in the weights."""
_SEVERAL = -1.0
"""Stands for the time of a step that holds states at several times."""

Shape = tuple[tuple[Any, ...], ...]
"""The steps of one term, with ("datum", k) for its numbers."""
Terms = dict[float, tuple[float, list[float]]]
"""By sample time, the sign of a term and its numbers."""


def resolve_samples(draft: Draft, span: float) -> None:
    """Give a rate to each sampled state that is still needed. `span` is the horizon's length."""
    if len(draft.samples) > _FEW:
        _Summer(draft, span).run()
        _drop_unneeded(draft)
    for copy, (state, place) in draft.samples.items():
        copy.rate, copy.start = draft.data.until(place) * state.rate, state.start


def _drop_unneeded(draft: Draft) -> None:
    """Remove the sampled states that neither the payoff nor a requirement uses.

    A few are kept for the outputs that hold them. If there are many, as with a residual Var for
    each sample, those outputs are dropped.
    """
    needed = symbols_in(column([draft.payoff, *(item.expression for item in draft.requirements)]))
    idle = {
        c.symbol.element_hash(): c for c in draft.samples if c.symbol.element_hash() not in needed
    }
    in_outputs = symbols_in(column(draft.outputs.values())) & idle.keys()
    if len(in_outputs) <= _FEW:
        idle = {key: copy for key, copy in idle.items() if key not in in_outputs}
    draft.drop_outputs(idle.keys())
    zeros = Substitution((copy.symbol, 0) for copy in idle.values())
    for copy in idle.values():
        del draft.samples[copy]
    draft.states = [state for state in draft.states if state.symbol not in zeros]
    for item in draft.requirements:
        item.allowance = zeros(item.allowance)


class _Summer:
    """Replaces each long sum over sample times by one added state."""

    def __init__(self, draft: Draft, span: float) -> None:
        self._draft, self._span = draft, span
        self._states = [state for state in draft.states if state not in draft.samples]
        self._sources: dict[int, tuple[State, float]] = {
            **{state.symbol.element_hash(): (state, 1.0) for state in self._states},
            **{copy.symbol.element_hash(): source for copy, source in draft.samples.items()},
        }
        self._points = [item for item in draft.requirements if not item.on_path]
        wanted = [
            draft.payoff,
            *(item.expression for item in self._points),
            *draft.outputs.values(),
        ]
        self._symbols = ca.symvar(column(wanted))
        self._tape = Tape.record(column(self._symbols), column(wanted))
        self._uses = Counter(
            [*self._tape.results, *(k for s in self._tape.steps for k in operands_of(s))]
        )
        self._times: list[float | None] = []
        for step in self._tape.steps:
            times = {self._times[k] for k in operands_of(step)} - {None}
            if step[0] == "input" and (source := self._source(step[1])):
                times = {source[1]}
            self._times.append(_SEVERAL if len(times) > 1 else next(iter(times), None))

    def run(self) -> None:
        steps, draft = self._tape.steps, self._draft
        inner = {k for step in steps if _is_sum(step) for k in step[1:] if self._is_inner_sum(k)}
        values: list[Any] = []
        for place, step in enumerate(steps):
            value = None
            if _is_sum(step) and self._times[place] == _SEVERAL and place not in inner:
                value = self._summed(place, values)
            values.append(_replayed(step, values, self._symbols) if value is None else value)
        results = (ca.SX(values[k]) for k in self._tape.results)
        draft.payoff = next(results)
        for item in self._points:
            item.expression = next(results)
        draft.outputs = dict(zip(draft.outputs, results, strict=True))

    def _source(self, index: int) -> tuple[State, float] | None:
        return self._sources.get(self._symbols[index].element_hash())

    def _is_inner_sum(self, place: int) -> bool:
        """Return whether a step is only a part of a longer sum."""
        return _is_sum(self._tape.steps[place]) and self._uses[place] == 1

    def _summands(self, root: int) -> list[tuple[float, int]]:
        found, waiting = [], [(1.0, root)]
        while waiting:
            sign, place = waiting.pop()
            name, *operands = self._tape.steps[place]
            if place == root or self._is_inner_sum(place):
                signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[name]
                waiting += [(sign * own, k) for own, k in zip(signs, operands, strict=True)]
            else:
                found.append((sign, place))
        return found

    def _summed(self, root: int, values: list[Any]) -> ca.SX | None:
        """Return a sum with one new state for its terms at single times.

        Returns None if those terms are few, or their times too close together.
        """
        groups: dict[tuple[Shape, int], Terms] = defaultdict(dict)
        rest, sampled = [], set()
        # The terms at the final time come last, and join only where they have earlier fellows.
        for sign, place in sorted(self._summands(root), key=lambda pair: self._times[pair[1]] == 1):
            time = self._times[place]
            if time is None or time == _SEVERAL:
                rest.append(sign * values[place])
                continue
            shape, numbers = self._shape(place)
            repeat = 0
            while time in groups.get((shape, repeat), ()):
                repeat += 1
            if time == 1 and (shape, repeat) not in groups:
                rest.append(sign * values[place])
                continue
            groups[shape, repeat][time] = sign, numbers
            sampled |= {(step[1], time) for step in shape if step[0] == "state" and time < 1}
        breaks = np.array(sorted({0.0, 1.0}.union(*groups.values())))
        if len(sampled) <= _FEW or np.diff(breaks).min() < _CLOSEST:
            return None
        rate = sum(self._rate(shape, terms, breaks) for (shape, _), terms in groups.items())
        count = sum(state.name.startswith("sum over samples") for state in self._draft.states)
        name = "sum over samples" + (f" {count + 1}" if count else "")
        return sum(rest, self._draft.add_state(name, rate, ca.SX(0)))

    def _shape(self, root: int) -> tuple[Shape, list[float]]:
        """Return a term's steps with its numbers taken out, and those numbers."""
        steps, shape, numbers = self._tape.steps, list[tuple[Any, ...]](), list[float]()
        local: dict[int, int] = {}
        waiting = [root]
        while waiting:
            step = steps[place := waiting[-1]]
            name, operands = step[0], operands_of(step)
            if new := [k for k in operands if k not in local and steps[k][0] != "number"]:
                waiting += new
                continue
            waiting.pop()
            if place in local:
                continue
            if name == "input":
                source = self._source(step[1])
                shape.append(("state", source[0]) if source else tuple(step))
            else:
                # Two numbers that happen to be equal are one step, but not in every term.
                own = []
                for position, k in enumerate(operands):
                    if k not in local:
                        is_exponent = name in ("pow", "constpow") and position == 1
                        is_anchor = name == "implicit" and position >= step[1].coefficients
                        stays = is_exponent or is_anchor
                        shape.append(tuple(steps[k]) if stays else ("datum", len(numbers)))
                        numbers.append(steps[k][1])
                    own.append(local.get(k, len(shape) - 1))
                shape.append((*step[: len(step) - len(own)], *own))
            local[place] = len(shape) - 1
        return tuple(shape), numbers

    def _rate(self, shape: Shape, terms: Terms, breaks: Array) -> ca.SX:
        """Return the rate of a state that adds up the terms of one shape."""
        times, data = np.array(sorted(terms)), self._draft.data
        # Where a term has no sample it has no weight, and keeps numbers that suit its domain.
        nearest = times[np.searchsorted(times, breaks[1:]).clip(max=len(times) - 1)]
        signs = np.array([terms[time][0] for time in nearest]) * (nearest == breaks[1:])
        numbers = np.array([terms[time][1] for time in nearest]).T
        values: list[Any] = []
        for step in shape:
            if step[0] == "datum":
                values.append(data.steps(breaks, numbers[step[1]]))
            elif step[0] == "state":
                values.append(step[1].symbol)
            else:
                values.append(_replayed(step, values, self._symbols))
        states = column(state.symbol for state in self._states)
        rates = column(state.rate for state in self._states)
        weight = data.steps(breaks, signs / (np.diff(breaks) * self._span))
        ramp = data.exact(Piecewise(breaks, np.tile(signs[:, None, None] / 2, (1, 2, 1))))
        return weight * values[-1] + ramp * ca.jtimes(values[-1], states, rates)


def _is_sum(step: Any) -> bool:
    return step[0] in ("add", "sub", "neg")


def _replayed(step: Any, values: list[Any], symbols: list[ca.SX]) -> Any:
    if step[0] in ("input", "number"):
        return symbols[step[1]] if step[0] == "input" else step[1]
    if step[0] == "implicit":
        return step[1](*(values[k] for k in operands_of(step)))[step[2]]
    return SYMBOLIC[step[0]](*(values[k] for k in step[1:]))
