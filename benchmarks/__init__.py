"""Measurements of speed, memory and tightness. Run them all with `python -m benchmarks`."""
