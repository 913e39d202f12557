"""The paper's problem (26): both tubes and both players' inputs in one pyomo.dae model."""

from .solve import is_small, solve_simultaneous

__all__ = ["is_small", "solve_simultaneous"]
