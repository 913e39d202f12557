"""From the dynamics to a draft of the game: its start, its payoff, and its requirements."""
