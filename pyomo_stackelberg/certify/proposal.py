"""What an optimiser hands to the certificate. None of it is trusted. All is in scaled units."""

from __future__ import annotations

from dataclasses import dataclass

from ..problem import Array, Piecewise


@dataclass(frozen=True, eq=False)
class Reply:
    """A play of the follower."""

    constants: Array
    inputs: Piecewise


@dataclass(frozen=True, eq=False)
class TubePlan:
    """The multipliers of one forward tube, and of the backward tube that goes with it."""

    start: Array
    forward: Piecewise
    final: Array
    """A weight for each rule that holds at the final time."""
    backward: Piecewise | None = None
    backward_final: Array | None = None
    """The weights that start the backward tube, where they differ from `final`."""
    clip: Piecewise | None = None
    """The paper's kappa_F: how hard the backward tube clips the forward one."""


@dataclass(frozen=True, eq=False)
class Proposal:
    strategy: Piecewise
    witness: Reply
    """Shows that the follower is left a legal reply."""
    tubes: tuple[TubePlan, ...]
    """The first bounds the payoff. All of them serve the leader's constraints."""
