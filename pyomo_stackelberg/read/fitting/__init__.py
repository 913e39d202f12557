"""Piecewise polynomials for numbers that vary in time, each with its error."""
