"""Tells a fit what the formulas of traced functions show and samples cannot."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebval

from ...problem.piecewise import Array, Piecewise
from ..tracing.branches import Branches
from ..tracing.enclosures import NODES, UndecidedError, enclose, telling_samples
from ..tracing.formulas import Node
from .fit_errors import traced_errors


class Miss(NamedTuple):
    """Where a formula is furthest from its own interpolant."""

    key: Any
    time: float
    error: float
    certain: bool
    """Whether the formula is certain to be all that the function does there."""


class Guide:
    """The traces of the functions that are being fitted. All times are the user's."""

    def __init__(
        self,
        traces: Iterable[Branches],
        horizon: tuple[float, float],
        suppliers: Iterable[Branches] = (),
    ) -> None:
        """`suppliers` are the traces that may compute data for others, as a Block's rule does."""
        self._traces, self._suppliers = list(traces), set(suppliers)
        self._horizon, self._span = horizon, horizon[1] - horizon[0]
        self._abandoned: set[Branches] = set()
        self._errors: dict[tuple[Node, bytes, bytes], Array] = {}
        self._owners = {
            key: trace for trace in self._traces for each in trace.found for key in each.numbers
        }

    @property
    def switches(self) -> list[float]:
        return sorted({time for trace in self._traces for time in trace.switches})

    @property
    def is_complete(self) -> bool:
        return not any(trace.hidden_in for trace in self._traces)

    @property
    def wants_hints(self) -> bool:
        """Whether samples should look for switches and landmarks that the traces did not see."""
        return not self.is_complete and not any(trace.needs_floats for trace in self._traces)

    def has_silent_function(self, varying: Iterable[Any]) -> bool:
        """Return whether a function uses time untraced, with no branch and no `varying` key."""
        heard = {self._owners.get(key) for key in varying}
        heard |= self._suppliers if heard else set()
        return any(t.hidden_in and len(t.found) < 2 and t not in heard for t in self._traces)

    def rounding(self, key: Any, low: float, high: float) -> Array | None:
        """Return a number's rounding errors at the nodes of a piece, or None without a formula."""
        trace, middle = self._owners.get(key), (low + high) / 2
        if trace is None or trace.hidden_in:
            return None
        for branch in trace.within(middle, middle):
            if isinstance(node := branch.numbers.get(key), Node):
                return np.nan_to_num(enclose(node, *np.c_[[low, high]]).doubts[0], posinf=0.0)
        return np.zeros(NODES)

    def errors(self, key: Any, fitted: Piecewise) -> Array:
        """Bound the error of a number's fit on each piece. It is NaN where no formula is known."""
        errors, trace = np.full(len(fitted.breaks) - 1, np.nan), self._owners.get(key)
        if trace is None or trace.hidden_in:
            return errors
        spans: dict[Node, dict[int, tuple[float, float]]] = {}
        for piece, (low, high) in enumerate(
            pairwise(self._horizon[0] + self._span * fitted.breaks)
        ):
            middle = (low + high) / 2
            for branch in trace.within(middle, middle):
                node, span = branch.numbers.get(key), (max(low, branch.low), min(high, branch.high))
                if isinstance(node, Node) and span[0] < span[1]:
                    spans.setdefault(node, {})[piece] = span
        for node, own in spans.items():
            pieces, times = np.array(list(own)), np.array(list(own.values()))
            same = node, times.tobytes(), fitted.coefficients[pieces].tobytes()
            if same not in self._errors:
                self._errors[same] = traced_errors(node, fitted, pieces, times, self._horizon)
            errors[pieces] = self._errors[same]
            if np.isnan(errors[pieces]).any():
                trace.hidden_in.add("")
        return errors

    def misses(
        self, low: float, high: float, tolerance: float, floors: dict[Any, float]
    ) -> Iterator[Miss]:
        """Yield a Miss for each formula that is no polynomial on a piece, to `tolerance`."""
        middle, seen = (low + high) / 2, set()
        for trace in self._traces:
            for branch in [] if trace in self._abandoned else trace.within(middle, middle):
                span = max(low, branch.low), min(high, branch.high)
                for key, node in branch.numbers.items():
                    if not isinstance(node, Node) or node.degree < NODES:
                        continue
                    # What was shown for one function holds for the others that share the formula.
                    if (node, bool(trace.hidden_in)) in seen or span[0] >= span[1]:
                        continue
                    try:
                        worst = self._worst(node, *span, tolerance, floors.get(key, 0.0))
                    except UndecidedError:
                        trace.hidden_in.add("")
                        self._abandoned.add(trace)
                        break
                    seen.add((node, bool(trace.hidden_in)))
                    if worst:
                        yield Miss(key, *worst, certain=not trace.hidden_in)

    def _worst(
        self, node: Node, low: float, high: float, tolerance: float, floor: float
    ) -> tuple[float, float] | None:
        whole = enclose(node, np.array([low]), np.array([high]))
        allowed = tolerance * np.abs(whole.values).max() + 16 * whole.rounding[0] + floor
        if whole.error[0] <= allowed:
            return None
        times, values, doubts = telling_samples(node, low, high, allowed, self._span)
        with np.errstate(all="ignore"):
            errors = np.abs(
                chebval((2 * times - low - high) / (high - low), whole.series[0]) - values
            )
            excess = np.nan_to_num(errors - 4 * doubts, posinf=0.0)
        # A single time without a value, as in sin(t) / t, is harmless. A span without one is
        # reported, so that the rule is sampled there and raises its own error.
        if len(undefined := np.unique(times[~np.isfinite(values)])) > 2:
            return float(np.median(undefined)), np.inf
        worst = int(excess.argmax())
        return (float(times[worst]), float(errors[worst])) if excess[worst] > 2 * allowed else None
