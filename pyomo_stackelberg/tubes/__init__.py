"""Ellipsoidal tubes: their equations, and the bounds that they give."""
