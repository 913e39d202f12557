"""What the user's model holds: its components, their names, and each player's variables."""
