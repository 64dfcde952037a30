"""Pooling: how log-probabilities add up to a panel's likelihood, by counts or along histories."""
