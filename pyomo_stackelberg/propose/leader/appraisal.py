"""Judges whether the tubes are tight enough to back a design off from its limits."""

from __future__ import annotations

from dataclasses import replace

from ..follower.attacks import Attack
from ..grid import SAMPLES
from ..multipliers.family import tube_family
from ..rows import Margins
from ..scenarios.planner import MARGIN
from ..scenarios.problem import Design
from ..workspace import Discretisation
from .alternation import HOPELESS
from .searches import WarmStart

_LOOSE = 0.1
"""Tubes that add this share of the follower's range to the payoff are no guide to the leader."""
_LARGEST = 1e3
"""A scaled bound is clipped to this, so that an infinite one leaves the back-off's cost defined."""


def appraised(
    discretisation: Discretisation, design: Design, attack: Attack | None
) -> tuple[WarmStart, bool]:
    """Return the design as a start for the alternation, and whether that is likely to do well."""
    workspace, replies = discretisation.workspace, [each.reply for each in design.scenarios]
    warm = WarmStart(design.strategy, replies[0], floor=design.value, scenarios=replies)
    if attack and not attack.new and attack.worst.strategy is design.strategy:
        # The design is then optimal for the true payoff, unless a limit binds at further times.
        varying = workspace.problem.w.numel() and attack.spreads
        warm = replace(warm, settled=not varying)
    if workspace.equations.exact or not (attack and design.feasible):
        return warm, True
    simulator, limits = workspace.certifier.simulator, workspace.problem.limits
    margins = Margins(simulator, design.grid, limits, MARGIN)
    family = tube_family(discretisation, design.strategy, margins, (), movable=True)
    if family is None:
        return warm, False
    warm = replace(warm, tight_tubes=family.tight_tubes)
    if family.strength < 1:
        return warm, False
    if not family.value - simulator.payoff_of(attack.worst) > _LOOSE * attack.spread > 0:
        return warm, True
    # The tubes are too loose to descend on, but may still back the design off at little cost.
    cost = sum(
        design.prices[limit] @ bounds.reshape(-1, len(SAMPLES)).max(1).clip(0, _LARGEST)
        for limit, bounds in family.bounds.items()
    )
    affordable = family.excess(margins) < HOPELESS and cost < _LOOSE * attack.spread
    return replace(warm, settled=True), bool(affordable)
