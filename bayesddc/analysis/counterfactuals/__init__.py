"""Changed models, their outcomes, and the bounds on those outcomes."""
