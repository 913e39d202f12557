"""Searches for a strategy, multipliers and a witness. Nothing here is a guarantee."""

TINY = 1e-300
"""This guards a division by zero, or a logarithm of it."""
