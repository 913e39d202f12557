"""Cuts and cells for one strategy, where its tubes leave a gap or do not last."""

from .plan import Claim, Plan
from .refining import Refined, refine
from .replaying import replay

__all__ = ["Claim", "Plan", "Refined", "refine", "replay"]
