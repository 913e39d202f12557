"""Integrates the tube equations into candidates: the polynomials that the checker is handed."""
