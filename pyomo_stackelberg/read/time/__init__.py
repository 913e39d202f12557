"""A rule at any time: builds the model's members afresh, and fits their rows over the horizon."""
