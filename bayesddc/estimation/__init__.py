"""PyMC models for each likelihood, sampling, and maximizing."""
