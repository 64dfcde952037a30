"""Types and hidden states: their likelihood, its maxima, its pseudo-likelihoods and the labels."""
