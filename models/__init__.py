"""Example games. Each module has a `build()` that returns a `Game`."""
