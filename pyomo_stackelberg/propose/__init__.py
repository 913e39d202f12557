"""Searches for a strategy, multipliers and a witness. Nothing here is a guarantee."""
