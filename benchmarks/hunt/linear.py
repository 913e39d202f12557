"""Families whose dynamics are linear once the strategy is known."""

from __future__ import annotations

import cmath
import math
from itertools import pairwise

from .plant import Dice, Plant, pushed, step_response


def unstable(dice: Dice) -> Plant:
    """Growth by up to e^30, which the leader is too weak to stop."""
    T, d = dice.uniform(1, 10), dice.log_uniform(1e-3, 1)
    a, x0 = dice.uniform(1, 30) / T, dice.choice([0, dice.uniform(0, 1)])
    brake = dice.choice([0, dice.uniform(0.1, 0.8) * d])
    return Plant(
        horizon=T,
        start={"x": x0},
        rates=lambda z: [a * z.x + z.w + (z.u if brake else 0)],
        output=lambda z: z.x,
        window=dice.choice([None, (0, T)]),
        leader={"u": (-brake, brake)} if brake else {},
        strategy={"u": -brake} if brake else {},
        solve=bool(brake) and dice.chance(0.6),
        worst=x0 * math.exp(a * T) + (d - brake) * step_response(a, T),
        spread=2 * d * step_response(a, T),
        **pushed(d),
    )


def gain(dice: Dice) -> Plant:
    """The gain's range holds violently unstable loops, but the one that is played is not."""
    T, d = dice.uniform(1, 30), dice.log_uniform(1e-2, 10)
    a, solve = dice.uniform(3, 30) / T, dice.chance(0.35)
    k = 2 * a if solve else dice.choice([a, 2 * a, dice.uniform(a, 2 * a)])
    worst = d * step_response(a - k, T)
    return Plant(
        horizon=T,
        start={"x": 0},
        rates=lambda z: [(a - z.k) * z.x + z.w],
        output=lambda z: z.x,
        window=dice.choice([None, (0, T)]),
        leader={"k": (0, 2 * a)},
        constants=("k",),
        strategy={"k": k},
        solve=solve,
        worst=worst,
        spread=2 * worst,
        **pushed(d),
    )


def regrowth(dice: Dice) -> Plant:
    """x falls by up to e^-30, below any absolute tolerance, and returns to where it began."""
    T, depth, d = dice.uniform(1, 5), dice.uniform(5, 30), dice.log_uniform(1e-3, 1e-1)
    radius = dice.choice([0, dice.log_uniform(1e-3, 0.3)])
    pole = dice.choice(
        [
            lambda t: (-2 if t < T / 2 else 2) * depth / T,
            lambda t: -depth * math.pi / T * math.cos(math.pi * t / T),
        ]
    )
    return Plant(
        horizon=T,
        start={"x": (1 - radius, 1 + radius) if radius else 1, "y": 0},
        rates=lambda z: [pole(z.t) * z.x, z.w],
        output=lambda z: z.x + z.y,
        follower={"w": (-d, d)},
        worst=1 + radius + d * T,
        spread=2 * (radius + d * T),
        replies=[{"w": sign * d, "x": 1 + sign * radius} for sign in (1, -1)],
        breaks=(T / 2,),
    )


def far_start(dice: Dice) -> Plant:
    """The target is up to 1e7 times smaller than the distance to it."""
    T, d, distance = dice.uniform(1, 10), dice.uniform(0.1, 1), dice.log_uniform(1e2, 1e6)
    squared = dice.chance(0.6)
    return Plant(
        horizon=T,
        start={"x": distance},
        rates=lambda z: [z.u + z.w],
        output=(lambda z: z.x**2) if squared else (lambda z: z.x),
        leader={"u": (-2 * distance / T, 0)},
        strategy={"u": -distance / T},
        solve=squared and dice.chance(0.7),
        worst=(d * T) ** 2 if squared else d * T,
        spread=(d * T) ** 2 if squared else 2 * d * T,
        nonlinear=squared,
        **pushed(d),
    )


def oscillator(dice: Dice) -> Plant:
    """A spring, or an inverted pendulum under a gain. The worst push switches each half period."""
    omega, d, x0 = dice.uniform(1, 5), dice.log_uniform(1e-2, 5), dice.choice([0, 1])
    T, sigma = dice.uniform(2, 25) / omega, dice.choice([0, dice.uniform(-0.1, 0.4)]) * omega
    pole, stiffness, inverted = complex(-sigma, omega), omega**2 + sigma**2, dice.chance(0.4)

    # The impulse response is Im exp(pole s) / omega, and has one sign between these lags.
    lags = [n * math.pi / omega for n in range(math.ceil(omega * T / math.pi))] + [T]
    primitive = [(cmath.exp(pole * lag) / pole).imag / omega for lag in lags]
    reach = d * sum(abs(after - before) for before, after in pairwise(primitive))
    free = x0 * (cmath.exp(pole * T) * complex(1, -sigma / omega)).real

    def push(t: float) -> float:
        return math.copysign(d, math.sin(omega * (T - t)))

    return Plant(
        horizon=T,
        start={"x": x0, "v": 0},
        rates=lambda z: [
            z.v,
            (stiffness - z.k if inverted else -stiffness) * z.x - 2 * sigma * z.v + z.w,
        ],
        output=lambda z: z.x,
        window=None if x0 else dice.choice([None, (0, T)]),
        follower={"w": (-d, d)},
        leader={"k": (0, 2 * stiffness)} if inverted else {},
        constants=("k",),
        strategy={"k": 2 * stiffness} if inverted else {},
        worst=free + reach,
        spread=2 * reach,
        replies=[{"w": push}, {"w": lambda t: -push(t)}],
        breaks=tuple(T - lag for lag in lags),
    )


def stiff(dice: Dice) -> Plant:
    """An actuator up to 10,000 times faster than the horizon drives a slow lag."""
    T, d, x0 = dice.uniform(1, 10), dice.log_uniform(1e-2, 1), dice.choice([0, 1])
    fast, slow = dice.log_uniform(1e2, 1e4) / T, dice.uniform(0.2, 3) / T
    transient = (math.exp(-slow * T) - math.exp(-fast * T)) / (fast - slow)
    reach = d * (step_response(-slow, T) - transient)
    return Plant(
        horizon=T,
        start={"x": x0, "y": 0},
        rates=lambda z: [fast * (z.w - z.x), z.x - slow * z.y],
        output=lambda z: z.y,
        worst=x0 * transient + reach,
        spread=2 * reach,
        **pushed(d),
    )


def initial_set(dice: Dice) -> Plant:
    """A box of starts turns and grows or shrinks, under an unknown constant drift."""
    T, drift = dice.uniform(1, 5), dice.log_uniform(1e-2, 1)
    pole = complex(dice.uniform(-3, 3), dice.uniform(1, 10)) / T
    center = dice.choice([0, dice.log_uniform(1, 1e3)])
    dx, dy = dice.log_uniform(1e-2, 1), dice.log_uniform(1e-2, 1)
    flow = cmath.exp(pole * T)
    boxes = {"x": (center - dx, center + dx), "y": (-dy, dy), "c": (-drift, drift)}
    slopes = {"x": flow.real, "y": -flow.imag, "c": ((flow - 1) / pole).real}
    high, low = ({n: boxes[n][sign * slopes[n] > 0] for n in boxes} for sign in (1, -1))
    return Plant(
        horizon=T,
        start={"x": boxes["x"], "y": boxes["y"]},
        rates=lambda z: [
            pole.real * z.x - pole.imag * z.y + z.c,
            pole.imag * z.x + pole.real * z.y,
        ],
        output=lambda z: z.x,
        follower={"c": boxes["c"]},
        constants=("c",),
        worst=sum(slopes[n] * high[n] for n in boxes),
        spread=sum(slopes[n] * (high[n] - low[n]) for n in boxes),
        replies=[high, low],
    )
