"""Guides the cuts and cells for one strategy, where its tubes leave a gap or do not last."""

from .extremes import Extremes
from .plan import Plan, plan_of
from .refining import refine
from .replaying import replay
from .workbench import Workbench

__all__ = ["Extremes", "Plan", "Workbench", "plan_of", "refine", "replay"]
