"""Runs a function on a stand-in for time, to learn its formulas and every branch."""
