"""Rows into dynamics, algebraic variables and requirements, as CasADi expressions."""
