"""One canonical form for a Pyomo expression, and whether two forms are the same function."""
