"""What follows from a model at given parameters, or from a posterior."""
