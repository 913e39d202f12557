"""What every peer returns."""

from __future__ import annotations

from typing import TypedDict


class PeerReport(TypedDict):
    """The leader plays `values[k]` from `breaks[k]` to `breaks[k + 1]`.

    `value` is the worst case that the peer claims, and None unless it converged. `values` is
    empty if it gave no strategy. `seconds` includes building the problem.
    """

    value: float | None
    converged: bool
    message: str
    seconds: float
    breaks: list[float]
    values: list[float]
