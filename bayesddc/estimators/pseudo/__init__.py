"""What the pseudo-likelihoods share: the NPL loop, finite dependence, and their errors."""
