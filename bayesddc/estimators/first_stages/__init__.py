"""First-stage estimates of choice probabilities."""
