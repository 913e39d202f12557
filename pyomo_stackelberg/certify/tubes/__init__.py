"""Ellipsoidal tubes, and the proofs that they hold every legal trajectory."""
