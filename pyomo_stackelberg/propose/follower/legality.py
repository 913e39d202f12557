"""Makes a reply legal without solving for it, by blending it with one that is."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...problem import Array, Piecewise
from ..evidence import Breach, Reply
from ..evidence.plays import Play
from .context import FollowerContext

_SHARE_MARGIN = 1.5
"""A blend takes this many times the share of the legal reply that convex rules would need."""
_LEAST_ROOM = 1e-12
"""The legal reply's slack counts as at least this, since it is divided by."""


def needed_share(context: FollowerContext, breaches: Sequence[Breach], legal: Play) -> float:
    """Return the share of `legal` that makes a blend legal, if the rules are convex."""
    simulator, share = context.certifier.simulator, 0.0
    for breach in breaches:
        room = np.maximum(-simulator.values(legal, breach.condition, breach.times), _LEAST_ROOM)
        share = max(share, _SHARE_MARGIN * float((breach.values / room).max()))
    return share


def blended(
    context: FollowerContext, mesh: Array, reply: Reply, legal: Play, share: float
) -> Play | None:
    """Return the blend on `mesh` with this `share` of `legal`, or None if it is illegal."""
    middles = (mesh[:-1] + mesh[1:]) / 2
    inputs = (1 - share) * reply.inputs(middles) + share * legal.reply.inputs(middles)
    constants = (1 - share) * reply.constants + share * legal.reply.constants
    blend = context.play(legal.strategy, Reply(constants, Piecewise.steps(mesh, inputs)))
    illegal = blend and context.certifier.simulator.breaches(blend, context.problem.rules)
    return None if illegal else blend


def proved_legal(context: FollowerContext, play: Play) -> Play | None:
    """Return the play, or that of its rounding, if the checker proves it legal."""
    reply = context.certifier.legal(play.strategy, play.reply, context.deadline)
    if reply is None:
        return None
    return play if reply is play.reply else context.play(play.strategy, reply)


def replayed(context: FollowerContext, mesh: Array, reply: Reply, legal: Play) -> Play | None:
    """Return the play of an earlier reply against `legal`'s strategy, made legal, or None."""
    if (play := context.play(legal.strategy, reply)) is None:
        return None
    share = needed_share(
        context, context.certifier.simulator.breaches(play, context.problem.rules), legal
    )
    return blended(context, mesh, reply, legal, share) if share <= 1 else None
