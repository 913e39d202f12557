"""The search by scenarios: optimistic designs against a few replies, and feedback gains."""
