"""The multipliers that make the tubes of one strategy tight."""
