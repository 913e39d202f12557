"""Ways to use the solver from outside: checking saved results, sweeps, and Pyomo's factory."""

from . import plugin
from .sweep import sweep
from .verification import verify

__all__ = ["plugin", "sweep", "verify"]
