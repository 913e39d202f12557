"""Whether the tubes are tight enough to back a design off from its limits."""

from __future__ import annotations

from dataclasses import replace

from ..follower.attacks import Attack
from ..grid import SAMPLES
from ..multipliers.survey import take_survey
from ..rows import Margins
from ..toolkit import Discretisation
from .alternation import HOPELESS
from .courses import WarmStart
from .planner import MARGIN
from .scenarios import Design

_LOOSE = 0.1
"""Tubes that add this share of the follower's range to the payoff are no guide to the leader."""


def appraised(
    discretisation: Discretisation, design: Design, attack: Attack | None
) -> tuple[WarmStart, bool]:
    """The design as a start for the alternation, and whether that is likely to do well."""
    toolkit, replies = discretisation.toolkit, [each.reply for each in design.scenarios]
    warm = WarmStart(design.strategy, replies[0], floor=design.value, suspects=replies)
    if attack and not attack.new and attack.worst.strategy is design.strategy:
        # The design is then optimal for the true payoff, unless a limit binds at further times.
        varying = toolkit.problem.w.numel() and attack.spreads
        warm = replace(warm, settled=not varying)
    if toolkit.equations.exact or not (attack and design.feasible):
        return warm, True
    referee, limits = toolkit.certifier.referee, toolkit.problem.limits
    margins = Margins(referee, design.grid, limits, MARGIN)
    survey = take_survey(discretisation, design.strategy, margins, (), movable=True)
    if survey is None:
        return warm, False
    warm = replace(warm, targets=survey.targets)
    if survey.strength < 1:
        return warm, False
    if not survey.value - referee.payoff_of(attack.worst) > _LOOSE * attack.spread > 0:
        return warm, True
    cost = sum(
        design.prices[limit] @ bounds.reshape(-1, len(SAMPLES)).max(1).clip(0, 1e3)
        for limit, bounds in survey.bounds.items()
    )
    affordable = survey.excess(margins) < HOPELESS and cost < _LOOSE * attack.spread
    return replace(warm, settled=True), bool(affordable)
