"""Quick, differentiable estimates of tubes. They steer the search, and prove nothing."""
