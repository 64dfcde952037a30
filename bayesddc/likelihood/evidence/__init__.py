"""Blocks of evidence: what can be observed, each as a vector of log-probabilities."""
