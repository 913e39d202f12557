"""Families with the follower's rules, bounds on states, and terminal equalities."""

from __future__ import annotations

import math

from .plant import Dice, Plant, pushed, step_response


def follower_rule(dice: Dice) -> Plant:
    """The follower drives as far as a speed limit allows, along the path or at the end."""
    T, d, at_end = dice.uniform(1, 5), dice.uniform(0.5, 2), dice.chance(0.4)
    cap, u = dice.uniform(0.2, 0.6) * d * T, dice.uniform(-0.3, 0.3) * d
    infeasible = not dice.true and dice.chance(0.5)
    if infeasible:
        # Even full braking ends above the speed limit, so no reply is legal.
        u = d + cap * (1 + dice.miss) / T
    if at_end:
        switch, then = (cap + (d - u) * T) / (2 * d), -d
    else:
        switch, then = cap / (u + d), -u
    worst = (u + d) * T**2 / 2 + (then - d) * (T - switch) ** 2 / 2
    return Plant(
        horizon=T,
        start={"p": 0, "v": 0},
        rates=lambda z: [z.v, z.u + z.w],
        output=lambda z: z.p,
        follower={"w": (-d, d)},
        leader={"u": (-2 * d, 2 * d)},
        strategy={"u": u},
        rule=lambda z: z.v - cap,
        rule_at_end=at_end,
        worst=worst,
        spread=abs(worst - (u - d) * T**2 / 2) if not infeasible else d * T**2,
        replies=[{"w": lambda t: d if t < switch else then}, {"w": -d}],
        infeasible=infeasible,
        breaks=(switch,),
    )


def kept_bound(dice: Dice) -> Plant:
    """A product starts on its bound of 0. With a leak, the reactant ends just below its own."""
    T, rate, share = dice.uniform(0.5, 2), dice.uniform(0.5, 1.5), dice.log_uniform(2e-3, 3e-2)
    slow, fast = rate * (1 - share), rate * (1 + share)
    infeasible = not dice.true and dice.chance(0.5)
    leak = infeasible * (1 + dice.miss) * math.exp(-fast * T) / step_response(-fast, T)
    most, least = (1 - math.exp(-k * T) + leak * (step_response(-k, T) - T) for k in (fast, slow))
    return Plant(
        horizon=T,
        start={"raw": 1, "made": 0},
        rates=lambda z: [-z.k * z.raw - leak, z.k * z.raw],
        output=lambda z: -z.made,
        follower={"k": (slow, fast)},
        constants=dice.choice([(), ("k",)]),
        nonnegative=("raw", "made"),
        worst=-least,
        spread=most - least,
        replies=[{"k": slow}, {"k": fast}],
        nonlinear=True,
        infeasible=infeasible,
    )


def terminal_equality(dice: Dice) -> Plant:
    """A cart must stop at a given place, while the follower moves a load on it."""
    T, push, d = dice.uniform(1, 10), dice.uniform(0.5, 2), dice.log_uniform(1e-2, 1)
    solve, infeasible = dice.chance(0.6), not dice.true and dice.chance(0.7)
    farthest = push * T**2 / 4
    used = 1 if infeasible else 1 - dice.log_uniform(5e-3, 1e-1)
    target = farthest * (1 + dice.miss if infeasible else used)
    return Plant(
        horizon=T,
        start={"p": 0, "v": 0, "y": 0},
        rates=lambda z: [z.v, z.u, z.v + z.w],
        output=lambda z: z.y,
        leader={"u": (-push, push)},
        strategy={"u": lambda t: used * push if t < T / 2 else -used * push},
        solve=solve,
        targets={"p": target, "v": 0},
        worst=used * farthest + d * T,
        spread=2 * d * T,
        infeasible=infeasible,
        breaks=(T / 2,),
        **pushed(d),
    )


def minimum_time(dice: Dice) -> Plant:
    """Rest to rest with a free duration, which a clock reads. There is no follower."""
    distance = dice.log_uniform(1, 100)
    least = 2 * math.sqrt(distance)
    return Plant(
        horizon=1,
        start={"p": 0, "v": 0, "clock": 0},
        rates=lambda z: [z.span * z.v, z.span * z.u, z.span],
        output=lambda z: z.clock,
        leader={"u": (-1, 1), "span": (0.1 * least, dice.log_uniform(2, 100) * least)},
        constants=("span",),
        strategy={"u": lambda t: 1 if t < 0.5 else -1, "span": least},
        solve=True,
        targets={"p": distance, "v": 0},
        worst=least,
        spread=least,
        replies=[{}],
        breaks=(0.5,),
    )
