"""The search for maxima, the samplers, and their diagnostics."""
