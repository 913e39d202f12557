"""All that a model says, as rows that hold over time or at given times."""
