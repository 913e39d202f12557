"""The leader's side: starts, steps, pieces and feedback gains."""
