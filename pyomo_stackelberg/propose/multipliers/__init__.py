"""Chooses the multipliers that make the tubes of one strategy tight."""
