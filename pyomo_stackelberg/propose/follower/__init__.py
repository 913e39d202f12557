"""The follower's side: its best reply, a witness, a counterexample, and its duals."""
