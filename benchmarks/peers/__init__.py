"""Other ways to solve the same games. They share no code with the package."""
