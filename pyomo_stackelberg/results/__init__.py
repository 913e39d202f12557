"""`Result`: the look-ups of `lookups`, joined with plots, files and a printed summary."""

from .result import Result, load

__all__ = ["Result", "load"]
