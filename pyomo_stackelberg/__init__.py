"""Stackelberg differential games with state constraints, for Pyomo."""
