"""Families with a feature, in state or in time, that falls between samples."""

from __future__ import annotations

import math

from .plant import Dice, Plant, pushed


def _flight(dice: Dice) -> tuple[float, float, float, float]:
    """A horizon, a speed, the time at which the feature is passed, and how long that takes."""
    T = dice.uniform(1, 20)
    speed = dice.log_uniform(1, 1e3)
    return T, speed, dice.uniform(0.1, 0.9) * T, dice.log_uniform(1e-4, 1e-2) * T


def _around(t: float, width: float) -> tuple[float, ...]:
    """A bell curve is under 1e-15 beyond six widths."""
    return tuple(t + n * width for n in (-6, -2, 0, 2, 6))


def bump(dice: Dice) -> Plant:
    """A bell curve in the position feeds another state."""
    T, speed, passed, width = _flight(dice)
    d, area = dice.log_uniform(1e-3, 1e-1), dice.log_uniform(0.1, 10)
    height = area / (width * math.sqrt(math.pi))
    return Plant(
        horizon=T,
        start={"p": 0, "y": 0},
        rates=lambda z: [
            speed,
            z.w + height * z.exp(-(((z.p - speed * passed) / (speed * width)) ** 2)),
        ],
        output=lambda z: z.y,
        worst=area + d * T,
        spread=2 * d * T,
        breaks=_around(passed, width),
        **pushed(d),
    )


def wall(dice: Dice) -> Plant:
    """The limit dips at one position."""
    T, speed, passed, width = _flight(dice)
    d = dice.log_uniform(1e-2, 0.5) / T
    # The sum peaks this many widths past the crest; the fixed point contracts by about 1e-5.
    lag = 0.0
    for _ in range(4):
        lag = d * width / 2 * math.exp(lag**2)
    peak = passed + lag * width
    return Plant(
        horizon=T,
        start={"p": 0, "y": 0},
        rates=lambda z: [speed, z.w],
        output=lambda z: z.y + z.exp(-(((z.p - speed * passed) / (speed * width)) ** 2)),
        window=(0, T),
        worst=math.exp(-(lag**2)) + d * peak,
        spread=2 * d * peak,
        breaks=_around(peak, width),
        **pushed(d),
    )


def keep_out(dice: Dice) -> Plant:
    """An aircraft passes a disc quickly, in a cross wind. The leader can steer away a little."""
    T, speed, passed, width = _flight(dice)
    offset = speed * width
    d = dice.uniform(0.01, 0.1) * offset / passed
    steer = dice.choice([0, dice.uniform(0.1, 0.5) * offset / passed])

    def approach(wind: float) -> tuple[float, float]:
        """The least squared distance from a straight track to the centre, and its time."""
        drift = steer + wind
        abeam, squared_speed = offset + drift * passed, speed**2 + drift**2
        return (abeam * speed) ** 2 / squared_speed, passed - abeam * drift / squared_speed

    nearest, when = approach(-d)
    return Plant(
        horizon=T,
        start={"p": -speed * passed, "y": offset},
        rates=lambda z: [speed, z.w + (z.u if steer else 0)],
        output=lambda z: -(z.p**2) - z.y**2,
        window=(0, T),
        leader={"u": (-steer, steer)} if steer else {},
        strategy={"u": steer} if steer else {},
        solve=bool(steer) and dice.chance(0.5),
        worst=-nearest,
        spread=approach(d)[0] - nearest,
        nonlinear=True,
        breaks=(when,),
        **pushed(d),
    )


def pulse(dice: Dice) -> Plant:
    """A short pulse in the data, placed in one of several ways by arithmetic on the time."""
    T, d, area = dice.uniform(1, 20), dice.log_uniform(1e-2, 1), dice.log_uniform(0.1, 10)
    middle, half = dice.uniform(0.1, 0.9) * T, dice.log_uniform(1e-5, 1e-2) * T
    on, off, ripple = middle - half, middle + half, dice.choice([0, 1])
    density = dice.choice(
        [
            lambda t: 0.5 if on <= t < off else 0,
            lambda t: 0.5 if abs(t - middle) < half else 0,
            lambda t: 0.5 if on**2 < t**2 < off**2 else 0,
            lambda t: max(0, 1 - abs(t - middle) / half),
            lambda t: math.exp(-(((t - middle) / half) ** 2)) / math.sqrt(math.pi),
        ]
    )
    return Plant(
        horizon=T,
        start={"x": 0},
        rates=lambda z: [z.w + ripple * math.cos(z.t) + area / half * density(z.t)],
        output=lambda z: z.x,
        worst=area + ripple * math.sin(T) + d * T,
        spread=2 * d * T,
        breaks=(on, off, *_around(middle, half)),
        **pushed(d),
    )


def window(dice: Dice) -> Plant:
    """The limit holds for as little as 1e-7 of the horizon, and is broken soon after."""
    T, d = dice.uniform(1, 20), dice.log_uniform(1e-2, 1)
    opens = dice.choice([0, dice.uniform(0.1, 0.8) * T])
    closes, drift = opens + dice.log_uniform(1e-7, 1e-1) * T, dice.choice([0, d * dice.random()])
    return Plant(
        horizon=T,
        start={"x": 0},
        rates=lambda z: [z.w + drift],
        output=lambda z: z.x,
        window=(opens, closes),
        worst=(d + drift) * closes,
        spread=2 * d * closes,
        breaks=(opens, closes),
        **pushed(d),
    )
