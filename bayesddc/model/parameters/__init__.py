"""Parameters, their priors, and the restrictions on them."""
