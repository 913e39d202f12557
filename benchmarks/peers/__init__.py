"""Other ways to solve the same games. At most they borrow the package's IPOPT."""
