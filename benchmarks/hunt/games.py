"""One game for each seed: a plant, a limit beside its worst case, and units for all of it."""

from __future__ import annotations

from dataclasses import dataclass

from . import constrained, linear, narrow, nonlinear
from .plant import LEAST_MISS, Dice, Plant

FAMILIES = (
    linear.unstable,
    linear.gain,
    linear.regrowth,
    linear.far_start,
    linear.oscillator,
    linear.stiff,
    linear.initial_set,
    narrow.bump,
    narrow.wall,
    narrow.keep_out,
    narrow.pulse,
    narrow.window,
    nonlinear.recombination,
    nonlinear.limit_cycle,
    nonlinear.uncertain_rate,
    nonlinear.arrhenius,
    constrained.follower_rule,
    constrained.kept_bound,
    constrained.terminal_equality,
    constrained.minimum_time,
)
# The room under a true limit, as a share of the follower's range. No mesh removes a
# second-order remainder, so nonlinear games get more.
LINEAR_ROOM = (0.005, 0.1)
NONLINEAR_ROOM = (0.1, 0.5)


@dataclass(frozen=True)
class KnownGame:
    family: str
    true: bool
    """Whether a certificate would be right."""
    plant: Plant
    limit: float
    units: dict[str, float]
    """The model's number for a plain 1: by variable, and for `t`, `limit`, `rule` and `payoff`."""
    sense: int
    """1 to minimise the final output, -1 to maximise its negative, 0 for no objective."""
    probe: float | None
    """A time at which `bounds` and `forward` are checked."""


def known_game(seed: int) -> KnownGame:
    """Seeds run through the families, first with true games and then with false ones."""
    lap, index = divmod(seed, len(FAMILIES))
    dice = Dice(seed, true=lap % 2 == 0)
    plant = FAMILIES[index](dice)
    if dice.true or plant.infeasible:
        room = dice.log_uniform(*(NONLINEAR_ROOM if plant.nonlinear else LINEAR_ROOM))
        limit = plant.worst + room * plant.spread
    else:
        limit = plant.worst - max(dice.miss, LEAST_MISS * plant.sensitivity) * plant.size
    sense = 0 if plant.window else dice.choice([0, 1, 1, -1])
    probe = dice.choice([None, None, 1, dice.uniform(0.05, 1)])
    return KnownGame(
        FAMILIES[index].__name__,
        dice.true,
        plant,
        limit,
        _units(dice, plant),
        sense,
        probe and probe * plant.horizon,
    )


def _units(dice: Dice, plant: Plant) -> dict[str, float]:
    names = [*plant.start, *plant.follower, *plant.leader, "limit", "rule", "payoff"]
    if dice.chance(0.25):
        return dict.fromkeys([*names, "t"], 1.0)
    units = {name: dice.log_uniform(1e-15, 1e12) for name in names}
    return {**units, "t": dice.log_uniform(1e-5, 1e7) / plant.horizon}
